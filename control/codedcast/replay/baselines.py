"""Ordinary caches. Each miss is sent by itself, as a proxy would fetch it."""

from collections import OrderedDict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from codedcast_coding.planning.plan import running
from codedcast_coding.planning.prediction import Demanded, hpf_bytes
from codedcast_coding.stripes import Floats, Ints

from .workload import DAY, Arrival, Workload

_HALF_LIFE_DAYS = 7  # This is the same as the server's default.
_REFILL_SECONDS = 3600  # Without a link rate, a nightly refill is spread over this time.
REFILL = -1  # A refill has this in place of a cache's number.


class Miss(NamedTuple):
    request: Arrival
    # The cache lacks this many of the bytes that are read. They are taken to be the last ones.
    size: int


def lru(work: Workload) -> Iterator[Miss]:
    """Yield the misses of caches that keep what they last fetched, as nginx does.

    If a file is read in part, the cache keeps only that part.
    """
    sizes, rooms = work.sizes.tolist(), work.cache_sizes.tolist()
    held: list[OrderedDict[int, list[range]]] = [OrderedDict() for _ in rooms]
    if work.counts is not None:
        starts = running(work.sizes)
        for cache, room in enumerate(rooms):
            fitting = int(starts.searchsorted(room, "right")) - 1
            held[cache].update((file, [range(sizes[file])]) for file in reversed(range(fitting)))
            rooms[cache] -= int(starts[fitting])
    for request in work:
        files, cache, span = held[request.cache], request.cache, request.span(sizes[request.file])
        before = files.get(request.file, [])
        after = _joined(before, span)
        yield Miss(request, missed := _size(after) - _size(before))
        if _size(after) <= work.cache_sizes[cache]:
            files[request.file], rooms[cache] = after, rooms[cache] - missed
            files.move_to_end(request.file)
            while rooms[cache] < 0:
                rooms[cache] += _size(files.popitem(last=False)[1])


def hpf(work: Workload) -> Iterator[Miss]:
    popular = PopularFiles(work)
    for request in work:
        yield from popular.refills(request.time)
        yield Miss(request, popular.on_request(request))


class PopularFiles:
    """The most popular files, refilled each midnight by one multicast for all caches."""

    def __init__(self, work: Workload, share: float = 1) -> None:
        """The popular files get this `share` of each cache."""
        self._sizes, self._midnight = work.sizes, work.midnight
        self._rooms = [size - int(size * (1 - share)) for size in work.cache_sizes.tolist()]
        self._counts = np.zeros(len(work.sizes)) if work.counts is None else work.counts.copy()
        self._starts = _starts(self._counts, work.sizes)

    def refills(self, now: float) -> Iterator[Miss]:
        if now >= self._midnight:
            sizes, before = self._sizes, self._starts
            self._starts = after = _starts(self._counts, sizes)
            gains = [_held(c, after, sizes) - _held(c, before, sizes) for c in set(self._rooms)]
            size = int(np.max(gains, axis=0).clip(0).sum())
            yield Miss(Arrival(self._midnight, REFILL, 0, watched=_REFILL_SECONDS), size)
            days = (now - self._midnight) // DAY + 1
            self._counts *= 0.5 ** (days / _HALF_LIFE_DAYS)
            self._midnight += days * DAY

    def on_request(self, request: Arrival) -> int:
        """Count a request, and return the bytes that it misses."""
        self._counts[file := request.file] += not request.follows
        return self.lacking(request.cache, file, request.span(int(self._sizes[file])))

    def lacking(self, cache: int, file: int, span: range) -> int:
        start = int(self._starts[file]) + span.start
        return hpf_bytes([Demanded(file, span.stop - span.start, start, self._rooms[cache])])


def _joined(spans: list[range], new: range) -> list[range]:
    apart = [each for each in spans if each.stop < new.start or each.start > new.stop]
    met = [new, *(each for each in spans if each not in apart)]
    return [*apart, range(min(each.start for each in met), max(each.stop for each in met))]


def _size(spans: list[range]) -> int:
    return sum(each.stop - each.start for each in spans)


def _starts(counts: Floats, sizes: Ints) -> Ints:
    """Return each file's offset in a library that is laid out in order of popularity.

    A file that nobody has requested gets an offset beyond any cache.
    """
    order = np.argsort(-counts, kind="stable")
    return np.where(counts > 0, running(sizes[order])[:-1][order.argsort()], 1 << 62)


def _held(capacity: int, starts: Ints, sizes: Ints) -> Ints:
    held: Ints = (capacity - starts).clip(0, sizes)
    return held
