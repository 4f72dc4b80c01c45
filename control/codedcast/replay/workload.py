"""A trace as the caches meet it: in order of time, dealt to them, with a library behind it."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from heapq import heappop, heappush
from typing import NamedTuple

import numpy as np

from codedcast_coding.errors import InputError
from codedcast_coding.formats import popularity
from codedcast_coding.formats.popularity import Counts, Trace
from codedcast_coding.policy.concurrency import setting
from codedcast_coding.stripes import CHUNK_BYTES, Floats, Ints

DAY = 86_400
_LONGEST_DAYS = 4000
_STRIPES = 100_000  # Of long files. Beyond this, a replay goes by a scale model.
_LONG_STRIPES = 64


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
