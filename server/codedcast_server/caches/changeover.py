"""A changeover: a site keeps its old pinned files until it has all of the new ones.

Pinned files must work in an outage, and often only as a set: a repository's index and its
signature, or a page and its scripts. So while any is still changing or is not whole at a site,
that site's catalog stays as it is. It is sent only the pinned files, and then switches at once.
"""

from dataclasses import dataclass, field
from math import inf

from pyroaring import BitMap

from codedcast_coding.codes.shares import WHOLE
from codedcast_coding.holdings.desired import share_sizes
from codedcast_coding.holdings.digests import Inventory, as_bitmap, as_numbers
from codedcast_coding.holdings.ranked import Ranked

_QUIET_SECONDS = 3.0  # A publisher writes its files within this of each other.
_LONGEST_SECONDS = 60.0  # Files that never stop changing must not keep the rest old.


class PinChanges:
    """Tells whether the pinned files are in the middle of being changed."""

    def __init__(self) -> None:
        self._first = self._last = -inf

    def on_change(self, now: float) -> None:
        if now >= min(self._last, self._first + _LONGEST_SECONDS) + _QUIET_SECONDS:
            self._first = now
        self._last = now

    def going_on(self, now: float) -> bool:
        return now < min(self._last + _QUIET_SECONDS, self._first + _LONGEST_SECONDS)

    def recent(self, now: float) -> bool:
        """Whether a new file that cannot be read is still worth waiting for."""
        return now < self._last + _LONGEST_SECONDS


@dataclass
class PinnedStripes:
    """Those of one site. It outlasts the site's connection."""

    old: BitMap = field(default_factory=BitMap)  # What it serves in an outage.
    sent: dict[int, int] = field(default_factory=dict)  # In this changeover, with their sizes.


def make_room(held: Inventory, pinned: BitMap, size: int, ranked: Ranked) -> BitMap | None:
    """What to drop for `size` bytes, the least popular first. None if that cannot be had.

    Shares go last, since placing them again costs the link whole stripes.
    """
    victims = BitMap()
    for share, some in sorted(held.shares.items(), key=lambda item: item[0] != WHOLE):
        if size > 0 and len(numbers := as_numbers((some & ranked.stripes) - pinned)):
            numbers = numbers[ranked.places(numbers).argsort()[::-1]]
            freed = share_sizes(share, ranked.measure(numbers)[1]).cumsum()
            victims |= as_bitmap(taken := numbers[: int(freed.searchsorted(size)) + 1])
            size -= int(freed[len(taken) - 1])
    return victims if size <= 0 else None
