"""Prefetch's numbers, as one value that `replay` and tests can vary."""

from dataclasses import dataclass


@dataclass(frozen=True)
class PrefetchRules:
    day: float = 86_400  # All of prefetch's times are shares of this, so a test can shorten them.
    least_bytes: int = 512 << 10  # A smaller file is no title, since a miss of it costs little.
    # A title is sent if it is this likely to be watched within a day. Most are watched later. With
    # less, titles displace each other before they are watched, and the peak is no lower.
    least_chance: float = 0.08
    room: float = 1 / 8  # With more of each cache, coding would lose more than prefetch gains.
    lone_room: float = 1 / 3  # A small cache may still give this much to its likeliest title.
    holding_margin: float = 2.0  # A title must be so much better to displace one that was sent.
    # Each prefetched title that is watched pays for so many, and each site is granted a few. When
    # that is spent, prefetch pauses. The account fades within days, so it tries again.
    titles_per_use: float = 5.0
    granted_titles: float = 8.0
    account_days: float = 7.0
    level: float = 0.7  # Prefetch fills the link up to this share of the readers' peak.
    # At any hour and any load, it takes idle lanes that make a step at most so much dearer.
    cheap_lanes: float = 1.1
