"""What one cache gives up next: a short list of its least valuable files, drawn up now and then."""

from collections.abc import Callable
from heapq import heapify, heappop, heappush
from itertools import count
from math import inf
from typing import NamedTuple

import numpy as np

from ..shares import WHOLE, Share, SlotShare
from .ranked import File
from .shelf import Shelf
from .stock import as_numbers
from .worth import Worth

_SAMPLE = 20_000  # Of a cache's files. Beyond that, the least of a sample are low enough.
_LEAST_LISTED, _LISTED_SHARE = 64, 1 / 8
_FRESH_SHARE = 1 / 8  # The list lasts for this many requests for each file in the cache.
_SPARE_SHARE = 1 / 2000  # Of a large cache, freed at once, so that it is told less often.


class _Victim(NamedTuple):
    worth: float
    order: int
    serial: int
    name: int
    held: Share
    stamp: int  # A request since then may have raised its worth.


class Victims:
    def __init__(self, site: str, shelf: Shelf, share: SlotShare | None) -> None:
        self.site, self.shelf, self.share = site, shelf, share
        self._heap: list[_Victim] = []
        self._serials = count()
        self._fresh_until, self._bound = -1, inf  # No file off the list is worth less than this.

    def outdate(self) -> None:
        self._fresh_until = -1

    def least(self, worth: Worth) -> float:
        """No higher than the worth of the next to go."""
        if worth.forecast.counts.clock > self._fresh_until or (
            not self._heap and self._bound < inf
        ):
            self._draw_up(worth)
        return self._heap[0].worth if self._heap else inf

    def add(self, worth: Worth, file: File, held: Share) -> None:
        value = worth.of(self.site, file, held, self.share)
        if value < self._bound and file.name not in worth.pinned:
            stamp = worth.forecast.counts.clock
            heappush(
                self._heap, _Victim(value, -file.rank, next(self._serials), file.name, held, stamp)
            )

    def make_room(
        self, worth: Worth, size: int, limit: float, spared: Callable[[int], bool]
    ) -> bool:
        """For `size` more bytes, by giving up only what is worth less than `limit`."""
        shelf, passed = self.shelf, []
        while (lacking := shelf.lacks(size)) > 0 and self.least(worth) < limit:
            victim, heap = self._heap[0], self._heap
            file = worth.ranked.named(victim.name)
            if file is None or victim.name not in shelf.names[victim.held]:
                shelf.names[heappop(heap).held].discard(victim.name)
            elif victim.name in worth.in_use:
                heappop(heap)
            elif spared(victim.name):
                passed.append(heappop(heap))
                if len(passed) > _SAMPLE or not heap:
                    break
            elif worth.forecast.counts.stamp(victim.name) > victim.stamp:
                heappop(heap)
                self.add(worth, file, victim.held)
            else:
                left = worth.codes(file, self.share) if victim.held == WHOLE else None
                listed = left is None or file.name in shelf.names[left]
                freed = max(lacking, int(shelf.capacity * _SPARE_SHARE))
                if not shelf.give_up(file, victim.held, left, freed):
                    heappop(heap)
                if left and not listed:
                    self.add(worth, file, left)
        for victim in passed:
            heappush(self._heap, victim)
        return shelf.lacks(size) <= 0

    def _draw_up(self, worth: Worth) -> None:
        clock, files = worth.forecast.counts.clock, sum(map(len, self.shelf.names.values()))
        stride = -(-files // _SAMPLE) or 1
        kinds = []
        for held, names in self.shelf.names.items():
            if len(
                sample := as_numbers(names - worth.pinned - worth.in_use)[clock % stride :: stride]
            ):
                kinds.append((held, sample, worth.of_all(self.site, sample, held, self.share)))
        values = np.concatenate([np.zeros(0), *(each for _, _, each in kinds)])
        listed = max(_LEAST_LISTED, int(len(values) * _LISTED_SHARE))
        self._bound = float(np.partition(values, listed)[listed]) if listed < len(values) else inf
        self._heap = []
        for held, sample, each in kinds:
            # Of equals, the less popular by the plan goes first, and alike at every site.
            ranks = worth.ranked.places(sample)
            low = np.lexsort((-ranks, each))[:listed]
            low = low[each[low] <= self._bound]
            rows = zip(each[low].tolist(), ranks[low].tolist(), sample[low].tolist(), strict=True)
            self._heap += [
                _Victim(v, -rank, next(self._serials), n, held, clock) for v, rank, n in rows
            ]
        heapify(self._heap)
        self._fresh_until = clock + int(files * _FRESH_SHARE)
