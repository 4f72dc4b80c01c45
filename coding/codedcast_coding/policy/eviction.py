"""What one cache gives up next: a short list of its least valuable files, rebuilt now and then."""

from collections.abc import Callable
from heapq import heapify, heappop, heappush
from itertools import count
from math import inf
from typing import NamedTuple

import numpy as np

from ..codes.shares import WHOLE, Share, SlotShare
from ..holdings.desired import DesiredState
from ..holdings.digests import as_numbers
from ..holdings.ranked import File
from .utility import Utility

_SAMPLE = 20_000  # Of a cache's files. Beyond that, the least of a sample are low enough.
_LEAST_LISTED, _LISTED_SHARE = 64, 1 / 8  # How much of the low end is kept in order.
_FRESH_SHARE = 1 / 8  # The list lasts for this many requests for each file in the cache.
_SPARE_SHARE = 1 / 2000  # Of a large cache, freed at once, so that it is told less often.


class _Candidate(NamedTuple):
    utility: float
    order: int
    serial: int
    name: int
    held: Share
    stamp: int  # A request since then may have raised its worth.


class EvictionQueue:
    """One cache's files, the least useful first. Utilities drift, so the order is approximate."""

    def __init__(self, site: str, desired: DesiredState, share: SlotShare | None) -> None:
        self.site, self.desired, self.share = site, desired, share
        self._heap: list[_Candidate] = []
        self._serials = count()
        self._fresh_until, self._bound = -1, inf  # No file off the list is worth less than this.

    def invalidate(self) -> None:
        self._fresh_until = -1

    def least(self, utility: Utility) -> float:
        """No higher than the worth of the next to go."""
        if utility.forecast.counts.clock > self._fresh_until or (
            not self._heap and self._bound < inf
        ):
            self._rebuild(utility)
        return self._heap[0].utility if self._heap else inf

    def add(self, utility: Utility, file: File, held: Share) -> None:
        value = utility.of(self.site, file, held, self.share)
        if value < self._bound and file.name not in utility.pinned:
            stamp = utility.forecast.counts.clock
            heappush(
                self._heap,
                _Candidate(value, -file.rank, next(self._serials), file.name, held, stamp),
            )

    def make_room(
        self, utility: Utility, size: int, limit: float, spared: Callable[[int], bool]
    ) -> bool:
        """For `size` more bytes, by giving up only what is worth less than `limit`."""
        desired, passed = self.desired, []
        while (lacking := desired.lacks(size)) > 0 and self.least(utility) < limit:
            candidate, heap = self._heap[0], self._heap
            file = utility.ranked.named(candidate.name)
            if file is None or candidate.name not in desired.names[candidate.held]:
                desired.names[heappop(heap).held].discard(candidate.name)
            elif candidate.name in utility.in_use:
                heappop(heap)
            elif spared(candidate.name):
                passed.append(heappop(heap))
                if len(passed) > _SAMPLE or not heap:
                    break
            elif utility.forecast.counts.stamp(candidate.name) > candidate.stamp:
                heappop(heap)
                self.add(utility, file, candidate.held)
            else:
                left = utility.codes(file, self.share) if candidate.held == WHOLE else None
                listed = left is None or file.name in desired.names[left]
                freed = max(lacking, int(desired.capacity * _SPARE_SHARE))
                if not desired.evict(file, candidate.held, left, freed):
                    heappop(heap)
                if left and not listed:
                    self.add(utility, file, left)
        for candidate in passed:
            heappush(self._heap, candidate)
        return desired.lacks(size) <= 0

    def _rebuild(self, utility: Utility) -> None:
        clock, files = utility.forecast.counts.clock, sum(map(len, self.desired.names.values()))
        stride = -(-files // _SAMPLE) or 1
        kinds = []
        for held, names in self.desired.names.items():
            if len(
                sample := as_numbers(names - utility.pinned - utility.in_use)[
                    clock % stride :: stride
                ]
            ):
                kinds.append((held, sample, utility.of_all(self.site, sample, held, self.share)))
        values = np.concatenate([np.zeros(0), *(each for _, _, each in kinds)])
        listed = max(_LEAST_LISTED, int(len(values) * _LISTED_SHARE))
        self._bound = float(np.partition(values, listed)[listed]) if listed < len(values) else inf
        self._heap = []
        for held, sample, each in kinds:
            # Of equals, the less popular by the plan goes first, and alike at every site.
            ranks = utility.ranked.places(sample)
            low = np.lexsort((-ranks, each))[:listed]
            low = low[each[low] <= self._bound]
            rows = zip(each[low].tolist(), ranks[low].tolist(), sample[low].tolist(), strict=True)
            self._heap += [
                _Candidate(v, -rank, next(self._serials), n, held, clock) for v, rank, n in rows
            ]
        heapify(self._heap)
        self._fresh_until = clock + int(files * _FRESH_SHARE)
