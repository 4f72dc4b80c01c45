"""A trace prepared for replay: sorted by time, assigned to caches, and joined to a library."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from heapq import heappop, heappush
from typing import NamedTuple

import numpy as np

from codedcast_coding.errors import InputError
from codedcast_coding.formats import popularity
from codedcast_coding.formats.popularity import Counts, Trace
from codedcast_coding.policy.concurrency import Busy, setting
from codedcast_coding.stripes import CHUNK_BYTES, Floats, Ints
from codedcast_host.timetable import Hours

from .player import KEEP_SECONDS

DAY = 86_400
_LONGEST_DAYS = 4000
_FIRST_DATE = _LONGEST_DAYS * DAY  # No trace lasts this long, so a later time is a date.
_LONG_STRIPES = 64
# Each pair is a number of stripes and a size. If the long requests have more stripes than that, a
# replay uses a scale model, but shrinks them to no less than that size on average. The first model
# costs no accuracy. The second blurs the peak by a few percent, so it is only for replays that
# would take many minutes.
_MODELS = (100_000, 256 << 20), (1_000_000, 28 << 20)


class Arrival(NamedTuple):
    """One request. For a download, `seconds`, `start` and `watched` are 0."""

    time: float
    cache: int
    file: int
    seconds: float = 0  # This is the film's whole length.
    start: float = 0
    watched: float = 0
    offset: int = 0
    length: int = 0  # A download of a range has this many bytes. Any other request has 0.
    follows: int = 0  # This is 1 for a reader's later ranges, which add nothing to popularity.

    def pace(self, size: int) -> float:
        return size / self.seconds if self.seconds else 0

    def span(self, size: int) -> range:
        """Return the bytes that are read, which include the player's buffer beyond those played."""
        if self.length:
            return range(self.offset, self.offset + self.length)
        if self.start + self.watched + KEEP_SECONDS >= self.seconds:
            return range(int(self.start * self.pace(size)), size)
        times = self.start, self.start + self.watched + KEEP_SECONDS
        return range(*(int(time * self.pace(size)) for time in times))


@dataclass(frozen=True)
class Workload:
    """A trace's requests and files, as arrays.

    Files are numbered in order of the given popularity, if there is one. Times count from the
    trace's start.
    """

    times: Floats
    caches: Ints
    files: Ints
    seconds: Floats
    starts: Floats
    watched: Floats
    sizes: Ints
    counts: Floats | None  # This is the given popularity, as a number of requests for each file.
    cache_sizes: Ints
    midnight: float  # The first day ends at this time.
    given_scale: int | None = None
    names: Sequence[str] = ()
    # Each file of a popularity table appears in the library at this time. Other files are known
    # once they are requested.
    listed_at: Floats | None = None
    date: float = 0  # This is when the trace starts, or 0 if its times are not dates.
    ranges: Sequence[Ints] = ()  # If some requests have ranges, these are Arrival's last columns.

    def __iter__(self) -> Iterator[Arrival]:
        played = self.seconds, self.starts, self.watched
        columns = self.times, self.caches, self.files, *played, *self.ranges
        for start in range(0, len(self.times), 10_000):
            yield from map(Arrival, *(each[start : start + 10_000].tolist() for each in columns))

    @property
    def end(self) -> float:
        return float((self.times + self.watched).max())

    @cached_property
    def read(self) -> Ints:
        """Return the bytes that each request reads."""
        sizes = self.sizes[self.files]
        shares = (self.watched + KEEP_SECONDS).clip(max=self.seconds - self.starts)
        read = sizes * np.where(self.seconds > 0, shares / self.seconds.clip(1e-9), 1)
        lengths = self.ranges[1] if self.ranges else 0
        return np.where(lengths, lengths, read).astype(np.int64)

    @cached_property
    def scale(self) -> int:
        """Return how many real stripes each stripe of the replay stands for."""
        long = self.read[self.read > _LONG_STRIPES * CHUNK_BYTES]
        if self.given_scale or not len(long):
            return self.given_scale or 1
        stripes = int((long // CHUNK_BYTES - _LONG_STRIPES).sum())
        return max(1, *(min(-(-stripes // n), int(long.mean()) // size) for n, size in _MODELS))

    def is_within(self, hours: Hours, time: float) -> bool:
        """Return whether a time in the trace is within the hours.

        Dates are in local time, as at a server. A trace without dates begins on a Monday.
        """
        return hours.at(self.date + time) if self.date else hours.at_second(time)

    def concurrency(self, rate: float, window: float) -> Busy:
        """Return the concurrency that a server would have measured for this traffic."""
        ends: list[tuple[float, int]] = []
        reading: Counter[int] = Counter()
        weights = clients = streams = viewers = squares = 0.0
        for (time, cache, _, _, _, watched, *_), size in zip(self, self.read.tolist(), strict=True):
            while ends and ends[0][0] <= time:
                reading[gone := heappop(ends)[1]] -= 1
                if not reading[gone]:
                    del reading[gone]
            heappush(ends, (time + (watched or window + size / rate), cache))
            reading[cache] += 1
            weights += size
            clients, streams = clients + size * len(reading), streams + size * len(ends)
            if watched:
                viewers, squares = viewers + size * len(ends), squares + size * len(ends) ** 2
        peak = squares / viewers if 2 * viewers > streams else 0
        return setting(clients / weights, streams / weights, peak, len(self.cache_sizes))


def prepare(trace: Trace, cache_sizes: Ints, given: Counts | str | None) -> Workload:
    """Make a workload from a trace. `given` is a table of popularity, or the name of a law."""
    order = np.argsort(trace.times, kind="stable")
    times, clients = np.array(trace.times)[order], np.array(trace.clients)[order]
    # Small numbers are seconds from the trace's own start. Others are dates.
    start = 0 if times[0] < DAY else times[0]
    if times[-1] - start > _LONGEST_DAYS * DAY:
        raise InputError(f"the trace spans over {_LONGEST_DAYS:,} days; its times must be seconds")
    _, firsts, numbers = np.unique(clients, return_index=True, return_inverse=True)
    caches = firsts.argsort().argsort()[numbers] % len(cache_sizes)
    sizes, files = np.array(trace.sizes, np.int64), np.array(trace.files, np.int64)[order]
    counts, listed_at, names = None, None, list(trace.names)
    if given is not None:
        counts, sizes, names, listed_at = _library(trace, given)
        given_times = listed_at[(listed_at > 0) & (listed_at < np.inf)]
        if ((given_times > _FIRST_DATE) != (start > _FIRST_DATE)).any():
            trace.notes.append(
                "its times and the popularity's column released are not both dates or both "
                "seconds, so --prefetch would find files too early or never"
            )
        listed_at -= start
        ranks = np.lexsort((np.array(names), -counts))  # Ties must not favour the trace's files.
        counts, sizes, files = counts[ranks], sizes[ranks], ranks.argsort()[files]
        names, listed_at = [names[rank] for rank in ranks], listed_at[ranks]
    seconds = np.array(trace.seconds, float)[order]
    starts, watched = np.zeros(len(order)), seconds.copy()
    for place, (begin, length) in zip(
        order.argsort()[list(trace.parts)], trace.parts.values(), strict=True
    ):
        starts[place], watched[place] = begin, length
    played, midnight = (seconds, starts, watched), DAY - start % DAY
    work = Workload(times - start, caches, files, *played, sizes, counts, cache_sizes, midnight)
    ranges = _ranges(trace, order, sizes[files]) if trace.ranges.requests else ()
    return replace(work, names=names, listed_at=listed_at, date=float(start), ranges=ranges)


def _ranges(trace: Trace, order: Ints, sizes: Ints) -> list[Ints]:
    """Return each request's offset and length, and whether it continues an earlier request."""
    columns, given = np.zeros((3, len(order)), np.int64), trace.ranges
    columns[:, given.requests] = given.offsets, given.lengths, given.follows
    offsets, lengths, follows = columns[:, order]
    return [np.where(offsets < 0, sizes + offsets, offsets), lengths, follows]


def _library(trace: Trace, given: Counts | str) -> tuple[Floats, Ints, list[str], Floats]:
    """Return the library's request counts, sizes, names and release times.

    The trace's files come first, and then those that only the popularity table has.
    """
    names, sizes = list(trace.names), list(trace.sizes)
    if isinstance(given, str):
        chances = popularity.law(given, len(names))[np.argsort(np.argsort(names))]
        return chances * len(trace.times), np.array(sizes, np.int64), names, np.zeros(len(names))
    spelled = popularity.spell_as(given.counts, names)
    if not spelled:
        raise InputError(
            f"none of the popularity's names, such as {next(iter(given.counts))!r}, is in the "
            f"trace, which has names such as {names[0]!r}"
        )
    counts: list[float | None] = [None] * len(names)
    released = [np.inf] * len(names)
    typical = int(np.median(list(given.sizes.values()) or sizes))
    for name, count in given.counts.items():
        if name in spelled:
            number = trace.names[spelled[name]]
            counts[number] = (counts[number] or 0) + count
            released[number] = min(released[number], given.released.get(name, 0))
            sizes[number] = max(sizes[number], given.sizes.get(name, 0))
        else:
            names.append(name)
            counts.append(count)
            released.append(given.released.get(name, 0))
            sizes.append(given.sizes.get(name, typical))
    if unknown := counts.count(None):
        trace.notes.append(f"{unknown:,} of its files are not in the popularity, and count as new")
    # Shares or scores say nothing about how many requests they stand for.
    requests = max(sum(given.counts.values()), len(trace.times))
    return (
        popularity.smooth(counts) * requests,
        np.array(sizes, np.int64),
        names,
        np.array(released, float),
    )
