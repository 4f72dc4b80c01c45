"""A changeover: a site keeps the old version of a set of files until it has all of the new one.

Pinned and pushed files must work in an outage, and often work only as a set: a repository's index
and its signature, or a page and its scripts. So while a set is still changing or is incomplete at a
site, the site's catalog keeps the old files and is not told of the new ones. The site then switches
to all the new files at once. The rest of its cache works as usual.
"""

from dataclasses import dataclass, field
from math import inf
from typing import NamedTuple

from pyroaring import BitMap

from codedcast_coding.holdings.digests import as_numbers
from codedcast_coding.holdings.ranked import Ranked
from codedcast_coding.holdings.required import FileSet

from .required import SiteSets

_QUIET_SECONDS = 3.0  # A publisher is assumed to write its files within this time of each other.
# Files that never stop changing delay the rest of their set only this long.
_LONGEST_SECONDS = 60.0


class SetChanges:
    """Tells whether pinned or pushed files are in the middle of being changed."""

    def __init__(self) -> None:
        self._first = self._last = -inf

    def on_change(self, now: float) -> None:
        if now >= min(self._last, self._first + _LONGEST_SECONDS) + _QUIET_SECONDS:
            self._first = now
        self._last = now

    def going_on(self, now: float) -> bool:
        return now < min(self._last + _QUIET_SECONDS, self._first + _LONGEST_SECONDS)

    def recent(self, now: float) -> bool:
        """Return whether a new file that cannot be read is still worth waiting for."""
        return now < self._last + _LONGEST_SECONDS


@dataclass(frozen=True)
class Retained:
    """The old files that a site keeps during its changeovers."""

    sets: frozenset[str] = frozenset()
    stripes: BitMap = field(default_factory=BitMap)
    keys: BitMap = field(default_factory=BitMap)
    withheld: BitMap = field(default_factory=BitMap)  # These are the keys of the new files.
    size: int = 0  # This is the size of the retained stripes that the library no longer has.


class Holding(NamedTuple):
    """What a cache holds just now."""

    whole: BitMap
    catalog: BitMap
    # This many of its bytes are not in the library. Only the first review needs this.
    unlisted_bytes: int


class Waiting(NamedTuple):
    """What a changeover waits for just now."""

    changing: bool  # More files may be about to change.
    skipped: BitMap  # These stripes cannot be read, so the changeover no longer waits for them.

    def is_over(self, files: FileSet, whole: BitMap) -> bool:
        return not (self.changing or files.stripes - whole - self.skipped)


class _Version(NamedTuple):
    stripes: BitMap
    keys: BitMap
    size: int
    unlisted_bytes: int = 0  # After a restart, all sets share this guess in place of a size.


class Changeovers:
    """Remembers which version of each set one site serves, even while the site is disconnected."""

    def __init__(self) -> None:
        # At the first review, any outdated files that the site has count as its sets' old versions.
        self.is_new = True
        self._served: dict[str, _Version] = {}

    def forget(self, name: str) -> None:
        self._served.pop(name, None)

    def review(
        self, sets: SiteSets, held: Holding, ranked: Ranked, waiting: Waiting, capacity: int
    ) -> Retained:
        """Begin, continue or end each set's changeover, and return what the site retains.

        A set has no changeover if the cache lacks room for both versions. A job that has outgrown
        the cache cannot switch, so its old version stays.
        """
        served, retained, guessed = {}, Retained(), 0
        for name, files, *_ in (*sets.all, *sets.refused):
            old = self._served.get(name) or self._guess(files, held, ranked)
            if fits := name not in sets.shortfalls:
                served[name] = _Version(files.stripes, files.keys, files.size)
            if old is None or old.keys == files.keys or not old.keys.intersect(held.catalog):
                continue
            if fits and waiting.is_over(files, held.whole):
                continue
            gone = max(old.size - _size(ranked, old.stripes & ranked.stripes), 0)
            more = Retained(
                retained.sets | {name},
                retained.stripes | (old.stripes & held.whole),
                retained.keys | (old.keys & held.catalog),
                retained.withheld | (files.keys - old.keys),
                retained.size + gone + max(old.unlisted_bytes - guessed, 0),
            )
            beside = _size(ranked, (more.stripes & ranked.stripes) - sets.required.stripes)
            room = capacity - more.size - beside
            if room >= 0 and not sets.required.lacks(room):
                served[name], retained, guessed = old, more, max(guessed, old.unlisted_bytes)
        self._served, self.is_new = served, False
        return retained

    def _guess(self, files: FileSet, held: Holding, ranked: Ranked) -> _Version | None:
        if not (self.is_new and (outdated := held.catalog - ranked.keys)):
            return None
        stripes = (held.whole & files.stripes) | (held.whole - ranked.stripes)
        return _Version(stripes, (held.catalog & files.keys) | outdated, 0, held.unlisted_bytes)


def _size(ranked: Ranked, stripes: BitMap) -> int:
    return int(ranked.measure(as_numbers(stripes))[1].sum())
