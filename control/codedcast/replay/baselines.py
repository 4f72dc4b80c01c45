"""Ordinary caches. Each miss is sent by itself, as a proxy would fetch it."""

from collections import OrderedDict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from codedcast_coding.planning.baseline import Demanded, hpf_bytes
from codedcast_coding.planning.plan import running
from codedcast_coding.stripes import Floats, Ints

from .workload import DAY, Arrival, Workload

_HALF_LIFE_DAYS = 7  # As the server's, by default.
REFILL = -1  # In place of a cache's number.


class Miss(NamedTuple):
    request: Arrival
    size: int  # What the cache lacks, from the file's end.


def lru(work: Workload) -> Iterator[Miss]:
    """Each cache keeps what it last fetched, as nginx does."""
    sizes, rooms = work.sizes.tolist(), work.cache_sizes.tolist()
    held: list[OrderedDict[int, None]] = [OrderedDict() for _ in rooms]
    if work.counts is not None:
        starts = running(work.sizes)
        for cache, room in enumerate(rooms):
            fitting = int(starts.searchsorted(room, "right")) - 1
            held[cache] = OrderedDict.fromkeys(reversed(range(fitting)))
            rooms[cache] -= int(starts[fitting])
    for request in work:
        _, cache, file, _ = request
        files = held[cache]
        yield Miss(request, 0 if file in files else sizes[file])
        if file in files:
            files.move_to_end(file)
        elif sizes[file] <= work.cache_sizes[cache]:
            files[file] = None
            rooms[cache] -= sizes[file]
            while rooms[cache] < 0:
                rooms[cache] += sizes[files.popitem(last=False)[0]]


def hpf(work: Workload) -> Iterator[Miss]:
    """The most popular files, refilled each midnight by one multicast for all caches."""
    counts = np.zeros(len(work.sizes)) if work.counts is None else work.counts.copy()
    starts, midnight = _starts(counts, work.sizes), work.midnight
    capacities = np.unique(work.cache_sizes)
    for request in work:
        if request.time >= midnight:
            before, starts = starts, _starts(counts, work.sizes)
            gains = [
                _held(c, starts, work.sizes) - _held(c, before, work.sizes) for c in capacities
            ]
            yield Miss(Arrival(midnight, REFILL, 0, 0), int(np.max(gains, axis=0).clip(0).sum()))
            days = (request.time - midnight) // DAY + 1
            counts *= 0.5 ** (days / _HALF_LIFE_DAYS)
            midnight += days * DAY
        counts[file := request.file] += 1
        sizes = work.sizes[file], starts[file], work.cache_sizes[request.cache]
        yield Miss(request, hpf_bytes([Demanded(file, *map(int, sizes))]))


def _starts(counts: Floats, sizes: Ints) -> Ints:
    """Where each file begins, with the library laid out by rank. Far off, if nobody has asked."""
    order = np.argsort(-counts, kind="stable")
    return np.where(counts > 0, running(sizes[order])[:-1][order.argsort()], 1 << 62)


def _held(capacity: int, starts: Ints, sizes: Ints) -> Ints:
    held: Ints = (capacity - starts).clip(0, sizes)
    return held
