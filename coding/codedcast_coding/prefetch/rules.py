"""Prefetch's numbers, as one value that `replay` and tests can vary."""

from dataclasses import dataclass


@dataclass(frozen=True)
class PrefetchRules:
    day: float = 86_400  # Prefetch's times are fractions of this, so a test can shorten them.
    # A smaller file does not count as a title, since a miss on it costs little.
    least_bytes: int = 512 << 10
    # A title is sent if it is this likely to be watched within a day. Most are watched later. With
    # a lower threshold, titles displace each other before they are watched, and the peak is no
    # lower.
    least_chance: float = 0.08
    # Prefetch gets this fraction of each cache. With more, coding would lose more than prefetch
    # gains.
    room: float = 1 / 8
    lone_room: float = 1 / 3  # A small cache may still give this much to its likeliest title.
    # A title must be better by this factor to displace one that was already sent.
    holding_margin: float = 2.0
    # Each prefetched title that is watched pays for `titles_per_use` more, and each site starts
    # with `granted_titles`. When that account is spent, prefetch pauses. The account decays with a
    # half-life of `account_days`, so prefetch tries again later.
    titles_per_use: float = 5.0
    granted_titles: float = 8.0
    account_days: float = 7.0
    level: float = 0.7  # Prefetch fills the link up to this share of the readers' peak.
    # At any hour and load, prefetch takes idle lanes if the step grows by at most this factor.
    cheap_lanes: float = 1.1
