"""A trace as the caches meet it, and what ordinary caches miss of it."""

from collections import Counter, OrderedDict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from heapq import heappop, heappush
from typing import NamedTuple

import numpy as np

from codedcast_coding.errors import InputError
from codedcast_coding.formats import popularity
from codedcast_coding.formats.popularity import Counts, Trace
from codedcast_coding.planning.plan import running
from codedcast_coding.planning.prediction import Demanded, hpf_bytes
from codedcast_coding.policy.concurrency import setting
from codedcast_coding.stripes import CHUNK_BYTES, Floats, Ints

DAY = 86_400
_LONGEST_DAYS = 4000
_STRIPES = 100_000  # Of long files. Beyond this, a replay goes by a scale model.
_LONG_STRIPES = 64
_HALF_LIFE_DAYS = 7  # As the server's, by default.
REFILL = -1  # In place of a cache's number.


class Arrival(NamedTuple):
    time: float
    cache: int
    file: int
    seconds: float  # 0 for a download.


@dataclass(frozen=True)
class Workload:
    """Files are numbered by the given popularity, if there is one. Times count from the start."""

    times: Floats
    caches: Ints
    files: Ints
    seconds: Floats
    sizes: Ints
    counts: Floats | None  # The given popularity, as requests.
    cache_sizes: Ints
    midnight: float  # When the first day ends.

    def __iter__(self) -> Iterator[Arrival]:
        columns = self.times, self.caches, self.files, self.seconds
        for start in range(0, len(self.times), 10_000):
            yield from map(Arrival, *(each[start : start + 10_000].tolist() for each in columns))

    @property
    def end(self) -> float:
        return float((self.times + self.seconds).max())

    @cached_property
    def scale(self) -> int:
        """How many real stripes each of the replay's stands for."""
        stripes = self.sizes[self.files] // CHUNK_BYTES
        return max(1, -(-int((stripes - _LONG_STRIPES).clip(0).sum()) // _STRIPES))

    def concurrency(self, rate: float, window: float) -> tuple[float, int]:
        """`active` and `batch`, as a server would have measured them on days like this."""
        ends: list[tuple[float, int]] = []
        reading: Counter[int] = Counter()
        weights = clients = streams = 0.0
        for time, cache, file, seconds in self:
            while ends and ends[0][0] <= time:
                reading[gone := heappop(ends)[1]] -= 1
                if not reading[gone]:
                    del reading[gone]
            size = int(self.sizes[file])
            heappush(ends, (time + (seconds or window + size / rate), cache))
            reading[cache] += 1
            weights += size
            clients, streams = clients + size * len(reading), streams + size * len(ends)
        return setting(clients / weights, streams / weights, len(self.cache_sizes))


def prepare(trace: Trace, cache_sizes: Ints, given: Counts | str | None) -> Workload:
    """`given` is a table of popularity, or the name of a law."""
    order = np.argsort(trace.times, kind="stable")
    times, clients = np.array(trace.times)[order], np.array(trace.clients)[order]
    # Small numbers are seconds from the trace's own start. Others are dates.
    start = 0 if times[0] < DAY else times[0]
    if times[-1] - start > _LONGEST_DAYS * DAY:
        raise InputError(f"the trace spans over {_LONGEST_DAYS:,} days; its times must be seconds")
    _, firsts, numbers = np.unique(clients, return_index=True, return_inverse=True)
    caches = firsts.argsort().argsort()[numbers] % len(cache_sizes)
    sizes, files = np.array(trace.sizes, np.int64), np.array(trace.files, np.int64)[order]
    counts = None
    if given is not None:
        counts, sizes, names = _library(trace, given)
        ranks = np.lexsort((np.array(names), -counts))  # Ties must not favour the trace's files.
        counts, sizes, files = counts[ranks], sizes[ranks], ranks.argsort()[files]
    seconds = np.array(trace.seconds, float)[order]
    midnight = DAY - start % DAY
    return Workload(times - start, caches, files, seconds, sizes, counts, cache_sizes, midnight)


def _library(trace: Trace, given: Counts | str) -> tuple[Floats, Ints, list[str]]:
    """Counts, sizes and names: of the trace's files, and then of those that only the table has."""
    names, sizes = list(trace.names), list(trace.sizes)
    if isinstance(given, str):
        chances = popularity.law(given, len(names))[np.argsort(np.argsort(names))]
        return chances * len(trace.times), np.array(sizes, np.int64), names
    spelled = popularity.spell_as(given.counts, names)
    if not spelled:
        raise InputError(
            f"none of the popularity's names, such as {next(iter(given.counts))!r}, is in the "
            f"trace, which has names such as {names[0]!r}"
        )
    counts: list[float | None] = [None] * len(names)
    typical = int(np.median(list(given.sizes.values()) or sizes))
    for name, count in given.counts.items():
        if name in spelled:
            number = trace.names[spelled[name]]
            counts[number] = (counts[number] or 0) + count
            sizes[number] = max(sizes[number], given.sizes.get(name, 0))
        else:
            names.append(name)
            counts.append(count)
            sizes.append(given.sizes.get(name, typical))
    if unknown := counts.count(None):
        trace.notes.append(f"{unknown:,} of its files are not in the popularity, and count as new")
    # Shares or scores say nothing about how many requests they stand for.
    requests = max(sum(given.counts.values()), len(trace.times))
    return popularity.smooth(counts) * requests, np.array(sizes, np.int64), names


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
