"""The eviction queue: a short list of the least useful files, rebuilt now and then."""

from collections.abc import Callable, Mapping
from heapq import heapify, heappop, heappush
from itertools import count
from math import inf
from typing import NamedTuple

import numpy as np
from pyroaring import BitMap

from ..codes.shares import Share
from ..holdings.digests import as_numbers
from ..holdings.ranked import File
from .utility import Utility

# At most this many files are scored. In a larger cache, the lowest of a sample are low enough.
_SAMPLE = 20_000
# The list has this fraction of the scored files, but at least this many.
_LEAST_LISTED, _LISTED_SHARE = 64, 1 / 8
_FRESH_SHARE = 1 / 8  # The list lasts for this many requests for each file in the cache.
# With many sites, the list lasts until each has made about this many requests, to save time.
_FRESH_REQUESTS = 4

Held = Share | None  # None stands for the coded set's shares, which differ from site to site.


class Candidate(NamedTuple):
    utility: float
    order: int  # Ties evict the file that the plan ranks lower, so that all sites agree.
    serial: int
    name: int
    held: Held
    stamp: int  # A request after this count may have raised the file's utility.


class EvictionQueue:
    """A queue of files, least useful first, for either one site's own files or the coded set.

    Utilities drift, so the order is approximate. Files in use or prefetched are never offered.
    """

    def __init__(
        self,
        utility: Utility,
        site: str | None,
        names: Callable[[], Mapping[Held, BitMap]],
        foreseen: BitMap | None = None,
    ) -> None:
        """`names` returns the files that are held now. `site` is None for the coded set."""
        self._utility, self._site, self._names = utility, site, names
        self._foreseen = BitMap() if foreseen is None else foreseen
        self._heap: list[Candidate] = []
        self._serials = count()
        # No file that is off the list is worth less than `_bound`.
        self._fresh_until, self._bound = -1, inf

    def invalidate(self) -> None:
        self._fresh_until = -1

    def first(self, spared: int = -1) -> Candidate | None:
        """Return the next candidate for eviction, other than the file `spared`."""
        utility, counts = self._utility, self._utility.forecast.counts
        if counts.clock > self._fresh_until:
            self._rebuild()
        while self._heap or (self._bound < inf and self._rebuild()):
            head = self._heap[0]
            if head.name in utility.in_use or head.name in self._foreseen:
                self.pop()
            elif counts.stamp(head.name) > head.stamp:
                self.pop()
                if file := utility.ranked.named(head.name):
                    self.add(file, head.held)
            elif head.name != spared:
                return head
            else:
                self.pop()
                following = self.first(spared) if self._heap else None
                heappush(self._heap, head)
                return following
        return None

    def least(self, spared: int = -1) -> float:
        return head.utility if (head := self.first(spared)) else inf

    def pop(self) -> None:
        heappop(self._heap)

    def remove(self, candidate: Candidate) -> None:
        if self._heap[0] is candidate:
            self.pop()
        else:
            self._heap.remove(candidate)
            heapify(self._heap)

    def add(self, file: File, held: Held) -> None:
        value, clock = self._utility.of(self._site, file, held), self._utility.forecast.counts.clock
        if value < self._bound:
            heappush(
                self._heap,
                Candidate(value, -file.rank, next(self._serials), file.name, held, clock),
            )

    def _rebuild(self) -> bool:
        """Score the files again, and return whether there is any candidate."""
        utility, kinds, named = self._utility, [], self._names()
        clock, files = utility.forecast.counts.clock, sum(map(len, named.values()))
        stride = -(-files // _SAMPLE) or 1
        for held, names in named.items():
            sample = as_numbers(names - utility.in_use - self._foreseen)[clock % stride :: stride]
            if len(sample):
                kinds.append((held, sample, utility.of_all(self._site, sample, held)))
        values = np.concatenate([np.zeros(0), *(each for _, _, each in kinds)])
        listed = max(_LEAST_LISTED, int(len(values) * _LISTED_SHARE))
        self._bound = float(np.partition(values, listed)[listed]) if listed < len(values) else inf
        self._heap = []
        for held, sample, each in kinds:
            ranks = utility.ranked.places(sample)
            low = np.lexsort((-ranks, each))[:listed]
            low = low[each[low] <= self._bound]
            rows = zip(each[low].tolist(), ranks[low].tolist(), sample[low].tolist(), strict=True)
            self._heap += [
                Candidate(v, -rank, next(self._serials), n, held, clock) for v, rank, n in rows
            ]
        heapify(self._heap)
        among_many = min(files // 2, _FRESH_REQUESTS * len(utility.forecast.sites))
        self._fresh_until = clock + max(int(files * _FRESH_SHARE), among_many)
        return bool(self._heap)
