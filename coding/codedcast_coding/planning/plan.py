"""Plans: how the files, most popular first, are laid out over the caches."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..codes.arrays import Array
from ..codes.shares import (
    FRACTION_UNIT,
    WHOLE,
    Layout,
    Prefix,
    RandomShare,
    Scatter,
    Share,
    SlotShare,
    Whole,
)
from ..errors import InputError
from ..stripes import CHUNK_BYTES, Floats, Ints

MAX_PLANNED_CLIENTS = 100_000
MAX_BATCH = 1000


@dataclass(frozen=True, eq=False)
class Scenario:
    """What a plan is made for. Files are in rank order; a client's index is its number."""

    popularity: Floats  # The popularities sum to one.
    sizes: Ints
    caches: Ints
    active: float = 1.0
    batch: int = 1
    parts: Ints | None = None  # If requests are for titles, this is each title's number of files.
    rate: float | None = None  # This is the link's rate in bytes a second, if it is known.
    # If most bytes go to players, this many viewers watch at once near the peak.
    viewers: float = 0

    def __post_init__(self) -> None:
        if not 1 <= len(self.caches) <= MAX_PLANNED_CLIENTS:
            raise InputError(f"there must be from 1 to {MAX_PLANNED_CLIENTS:,} clients")
        if self.caches.min() < 0 or self.sizes.min() < 0:
            raise InputError("a cache or a file cannot have a negative size")
        if not 0 < self.active <= 1:
            raise InputError(f"the active share must be above 0 and at most 1, not {self.active}")
        if not 1 <= self.batch <= MAX_BATCH:
            raise InputError(f"a batch is from 1 to {MAX_BATCH} files, not {self.batch}")

    @property
    def askers(self) -> int:
        """Return how many clients ask in one round."""
        return max(1, round(self.active * len(self.caches)))

    @cached_property
    def file_bytes(self) -> float:
        """Return the mean size of a requested file, which is the unit of load."""
        return float((self.popularity * self.sizes).sum()) or 1.0

    @property
    def part_bytes(self) -> float:
        """Return the mean size of a file or a title's segment, which is padded to whole rows."""
        parts = 1 if self.parts is None else float((self.popularity * self.parts).sum())
        return self.file_bytes / parts

    @cached_property
    def watching(self) -> Floats:
        """Return each file's chance of being watched at a given moment. Long films count more."""
        return self.popularity * self.sizes / self.file_bytes

    def stream_bytes(self, array: Array) -> float:
        """Return the mean size of a requested file, including an array's padding."""
        return float(self.popularity @ self.widths(array)) * array.rows

    def widths(self, array: Array) -> Ints:
        widths = lane_widths(array.rows, array.stripe_bytes, self.sizes)
        return widths if self.parts is None else widths + (self.parts - 1) * (widths > 0)


@dataclass(frozen=True)
class Zone:
    """A run of files that are cached alike."""

    files: int
    layout: Whole | Layout | None


@dataclass(frozen=True)
class Plan:
    """A scheme's zones, in order of popularity."""

    scheme: str
    zones: tuple[Zone, ...] = ()  # The files after the last zone are the tail.
    member_cache: int = 0  # Clients with smaller caches stay outside and cache as HPF does.
    # Each pair is a file's rank and how many of its first bytes the members hold whole. See
    # `openings.py`.
    openings: tuple[tuple[int, int], ...] = ()

    @property
    def layouts(self) -> list[Layout]:
        return [z.layout for z in self.zones if isinstance(z.layout, Layout)]

    def layout_of(self, rank: int) -> Whole | Layout | None:
        for zone in self.zones:
            if rank < zone.files:
                return zone.layout
            rank -= zone.files
        return None

    def stripe_bytes(self, rank: int) -> int:
        layout = self.layout_of(rank)
        return layout.stripe_bytes if isinstance(layout, Layout) else CHUNK_BYTES

    def admits(self, cache: int) -> bool:
        return bool(self.layouts) and cache >= self.member_cache


HPF = Plan("hpf")


class Allotment(NamedTuple):
    """What one cache holds of each file."""

    prefix: Ints  # The cache holds this many bytes from the file's start, uncoded.
    # The cache holds this many bytes as a share under the file's layout, or -1 if none.
    coded: Ints


def share_bytes(layout: Layout, sizes: Ints) -> Ints:
    """Return the cache space that one client's share of each file takes, including padding."""
    if isinstance(layout, Scatter):
        full, rest = np.divmod(sizes, layout.stripe_bytes)
        last = -(-rest // layout.width) * layout.fraction // FRACTION_UNIT
        kept: Ints = full * layout.kept(layout.stripe_bytes) + last
        return kept * layout.width
    return lane_widths(layout.rows, layout.stripe_bytes, sizes) * layout.cached


def lane_widths(rows: int, stripe_bytes: int, sizes: Ints) -> Ints:
    full = sizes // stripe_bytes
    return full * -(-stripe_bytes // rows) - (full * stripe_bytes - sizes) // rows


def running(values: Ints) -> Ints:
    """Return the prefix sums of `values`, beginning with 0."""
    return np.concatenate([np.zeros(1, np.int64), values.cumsum()])


def fit(costs: Ints, start: int, stop: int, room: int) -> tuple[int, int]:
    """Return the end of the run of files from `start` that fits in `room`, and the room left.

    `costs` is the running total of the files' costs.
    """
    end = min(int(costs.searchsorted(costs[start] + room, "right")) - 1, stop)
    return end, room - int(costs[end] - costs[start])


class FileRun(NamedTuple):
    """Files, by rank, that a cache holds alike."""

    start: int
    stop: int
    layout: Whole | Layout
    # If this is not 0, the run is one file, and only this many of its first bytes are held.
    part: int = 0


class Allotter:
    """An allotter works out what each cache holds. None overflows, even if files have grown."""

    def __init__(self, plan: Plan, sizes: Ints) -> None:
        self._plan, self._sizes = plan, sizes
        self._costs: dict[Whole | Layout, Ints] = {WHOLE: running(sizes)}
        self._growths: dict[Layout, Ints] = {}

    def costs(self, layout: Whole | Layout) -> Ints:
        """Return the running total of the sizes of the files' shares under a layout."""
        if isinstance(layout, Layout) and layout not in self._costs:
            shares = share_bytes(layout, self._sizes)
            self._costs[layout] = running(shares)
            self._growths[layout] = running((self._sizes - shares).clip(0))
        return self._costs[layout]

    def fill(self, cache: int) -> list[FileRun]:
        """Return the runs of files that a cache of this size holds, in order of rank."""
        zones = self._plan.zones if cache >= self._plan.member_cache else ()
        runs, gaps, start, room = [], [], 0, cache
        for zone in (*zones, Zone(len(self._sizes), None)):
            end, stop = start, min(start + zone.files, len(self._sizes))
            if zone.layout is not None:
                end, room = fit(self.costs(zone.layout), start, stop, room)
                runs.append(FileRun(start, end, zone.layout))
            gaps.append((end, stop))
            start = stop
        if not zones or self._plan.scheme == "auto":  # The paper's schemes leave room unused.
            runs = self._use_up(runs, gaps, room)
        return sorted((run for run in runs if run.start < run.stop), key=lambda run: run.start)

    def _use_up(
        self, planned: list[FileRun], gaps: list[tuple[int, int]], room: int
    ) -> list[FileRun]:
        """Fill spare room with the most popular uncached files, then make coded files whole."""
        runs = []
        for start, stop in gaps:
            end, room = fit(self.costs(WHOLE), start, stop, room)
            runs.append(FileRun(start, end, WHOLE))
            if end < stop and room:
                runs.append(FileRun(end, end + 1, WHOLE, room))
                room = 0
        for start, stop, layout, _ in planned:
            end = start
            if isinstance(layout, Layout) and room:
                end, room = fit(self._growths[layout], start, stop, room)
                room *= end == stop
            runs += FileRun(start, end, WHOLE), FileRun(end, stop, layout)
        return runs


def allot(plan: Plan, sizes: Ints, cache: int) -> Allotment:
    prefix, coded = np.zeros_like(sizes), np.full_like(sizes, -1)
    for start, stop, layout, part in Allotter(plan, sizes).fill(cache):
        if isinstance(layout, Whole):
            prefix[start:stop] = part or sizes[start:stop]
        else:
            coded[start:stop] = share_bytes(layout, sizes[start:stop])
    return Allotment(prefix, coded)


def coded_share(layout: Layout, number: int) -> SlotShare | RandomShare:
    """Return the share of the client that is `number`-th among the plan's members."""
    if isinstance(layout, Scatter):
        return RandomShare(layout, number)
    return SlotShare(layout, number % layout.slots)


def prefix_share(prefix: int, offset: int, stripe_size: int) -> Share | None:
    """Return the share of the stripe at `offset` that lies in a file's first `prefix` bytes."""
    if prefix <= offset:
        return None
    return WHOLE if prefix >= offset + stripe_size else Prefix(prefix - offset)
