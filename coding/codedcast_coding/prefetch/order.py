"""Which title follows which."""

import re
from collections.abc import Callable, Iterable, Iterator
from enum import IntEnum
from itertools import islice, takewhile
from posixpath import splitext
from typing import NamedTuple

from cachetools import LRUCache
from sortedcontainers import SortedList

# A listing returns the titles that have a prefix, up to a given number of them.
Listing = Callable[[str, int], Iterable[str]]

MOST_TITLES = 100_000  # Each table remembers this many titles, and forgets the least recently used.
_NUMBER = re.compile(r"([0-9]{1,9})")
_NUMBERS = 6  # Only the last few numbers in a path can count episodes or seasons.
_LONGEST_GAP = 7  # Weekly episodes may be named by their dates.
# The listing is long because the next title may be hidden among all its segments.
_MOST_LISTED = 4096
_CANDIDATES = 4
# A successor needs this many votes to count as seen often, or at all. One viewer gives at most 1.
_SURE_VOTES, _LEAST_VOTES = 1.5, 0.5


class Evidence(IntEnum):
    """How it is known that one title follows another."""

    SEEN_ONCE = 0
    SEEN_OFTEN = 1
    NAMED = 2


class Successor(NamedTuple):
    title: str
    evidence: Evidence


class Order:
    """The order of titles.

    It knows the library's titles through `listing`, and an origin's once a site has asked for them.
    """

    def __init__(self, listing: Listing) -> None:
        self._listing = listing
        self.seen: dict[str, None] = {}  # The least recently seen is first.
        self._sorted = SortedList()
        self.links: LRUCache[str, str] = LRUCache(MOST_TITLES)
        self.votes: LRUCache[str, dict[str, float]] = LRUCache(MOST_TITLES)
        self._after: dict[str, Successor | None] = {}
        self._doubtful: set[str] = set()
        self.has_changed = False  # This is true if titles have come since the last `refresh`.

    def see(self, title: str) -> bool:
        """Record a request for a title, and return whether no site had asked for it before."""
        if is_new := title not in self.seen:
            self._sorted.add(title)
            self.has_changed |= title not in self._listing(title, 1)
        self.seen.pop(title, None)
        self.seen[title] = None
        if len(self.seen) > MOST_TITLES:
            del self.seen[oldest := next(iter(self.seen))]
            self._sorted.remove(oldest)
        return is_new

    def reconsider(self, title: str) -> None:
        """Look for this title's successor again, ahead of the next `refresh`."""
        self._after.pop(title, None)

    def refresh(self) -> None:
        """Take new titles into account.

        A new title can change a successor only if that successor does not have the very next
        number.
        """
        for title in self._doubtful:
            self.reconsider(title)
        self._doubtful, self.has_changed = set(), False

    def link(self, title: str, following: str) -> None:
        self.links[title] = following
        self.reconsider(title)

    def vote(self, title: str, following: str, weight: float) -> None:
        votes = self.votes.setdefault(title, {})
        if following not in votes and len(votes) >= _CANDIDATES:
            del votes[min(votes, key=votes.__getitem__)]
        votes[following] = votes.get(following, 0) + weight
        self.reconsider(title)

    def ahead(self, title: str, most: int) -> tuple[tuple[str, ...], Evidence]:
        """Return up to `most` titles that follow this one, and the evidence for the first.

        The list ends where the evidence becomes weaker than it is for the first.
        """
        titles, first = [title], self.after(title)
        following = first
        while first and following and following.evidence >= first.evidence and len(titles) <= most:
            if following.title in titles:
                break
            titles.append(following.title)
            following = self._after.get(following.title) or self.after(following.title)
        return tuple(titles[1:]), first.evidence if first else Evidence.NAMED

    def after(self, title: str) -> Successor | None:
        if title not in self._after:
            if len(self._after) >= MOST_TITLES:
                self._after, self._doubtful = {}, set()
            self._after[title] = self._find(title)
        return self._after[title]

    def _find(self, title: str) -> Successor | None:
        if linked := self.links.get(title):
            return Successor(linked, Evidence.NAMED)
        stem, extension = splitext(title)
        for place, (prefix, rest) in enumerate(_raised(stem)):
            if place:
                self._doubtful.add(title)
            # Most names differ only in the number. Trying that name first saves listing a folder of
            # segments.
            same = prefix + rest + extension
            if not _NUMBER.search(rest) and (same in self.seen or same in self._listing(same, 1)):
                return Successor(same, Evidence.NAMED)
            if found := self._first_like(title, prefix):
                return Successor(found, Evidence.NAMED)
        if votes := self.votes.get(title):
            best = max(votes, key=votes.__getitem__)
            if votes[best] >= _LEAST_VOTES:
                return Successor(best, Evidence(votes[best] >= _SURE_VOTES))
        return None

    def _first_like(self, title: str, prefix: str) -> str | None:
        """Return the first title that starts with `prefix`, with no further digit after it.

        It must have the same extension as `title`. Names that differ from `title` only in their
        numbers are preferred.
        """
        seen = takewhile(lambda each: each.startswith(prefix), self._sorted.irange(prefix))
        listed = [*self._listing(prefix, _MOST_LISTED), *islice(seen, _MOST_LISTED)]
        if not listed:
            return None
        extension, shape = splitext(title)[1], _NUMBER.sub("0", title)
        return min(
            (
                t
                for t in listed
                if splitext(t)[1] == extension and not t[len(prefix) :][:1].isdigit()
            ),
            key=lambda each: (_NUMBER.sub("0", each) != shape, _natural(each)),
            default=None,
        )


def guesses(title: str) -> list[str]:
    """Return the names that the next title may have, for a source that cannot be listed."""
    stem, extension = splitext(title)
    found = []
    for before, digits, rest in _numbers(stem):
        start = before + str(int(digits) + 1).zfill(len(digits))
        # A new season begins with its first episode.
        again = _NUMBER.sub(lambda number: "1".zfill(len(number[0])), rest, count=1)
        found += [start + again + extension, start + rest + extension]
    return list(dict.fromkeys(found))


def is_alike(one: str, other: str) -> bool:
    """Return whether two titles could be in one series, by their top folder and extension."""
    tops = (each.partition("/")[0] if "/" in each else "" for each in (one, other))
    return one != other and len(set(tops)) == 1 and splitext(one)[1] == splitext(other)[1]


def _raised(stem: str) -> Iterator[tuple[str, str]]:
    """Yield the name with each number raised a little, split in two just after that number."""
    for before, digits, rest in _numbers(stem):
        for gap in range(1, _LONGEST_GAP + 1):
            yield before + str(int(digits) + gap).zfill(len(digits)), rest


def _numbers(stem: str) -> Iterator[tuple[str, str, str]]:
    """Yield each number with the text before and after it, the last first."""
    for found in list(_NUMBER.finditer(stem))[::-1][:_NUMBERS]:
        yield stem[: found.start()], found[0], stem[found.end() :]


def _natural(text: str) -> list[str | int]:
    return [int(part) if place % 2 else part for place, part in enumerate(_NUMBER.split(text))]
