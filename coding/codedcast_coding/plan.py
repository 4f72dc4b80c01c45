"""Plans: how the files, most popular first, are laid out over the caches."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .arrays import Array
from .errors import InputError
from .shares import (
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
from .stripes import CHUNK_BYTES, Floats, Ints

MAX_PLANNED_CLIENTS = 100_000
MAX_BATCH = 1000


@dataclass(frozen=True, eq=False)
class Scenario:
    """What a plan is made for. Files are in rank order; a client's index is its number."""

    popularity: Floats  # Sums to one.
    sizes: Ints
    caches: Ints
    active: float = 1.0
    batch: int = 1
    parts: Ints | None = None  # Where a request is for a title: how many files each has.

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
        """How many clients ask in one round."""
        return max(1, round(self.active * len(self.caches)))

    @cached_property
    def file_bytes(self) -> float:
        """The unit of load: the mean size of a requested file."""
        return float((self.popularity * self.sizes).sum()) or 1.0

    @property
    def part_bytes(self) -> float:
        """The mean size of what is padded to whole rows: a file, or a title's segment."""
        parts = 1 if self.parts is None else float((self.popularity * self.parts).sum())
        return self.file_bytes / parts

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
    scheme: str
    zones: tuple[Zone, ...] = ()  # The files after the last zone are the tail.
    member_cache: int = 0  # Clients with smaller caches stay outside and cache as HPF does.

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

    prefix: Ints  # Bytes from the file's start that are held as they are.
    coded: Ints  # Bytes held as a share under the file's layout; -1 if it has no share.


def share_bytes(layout: Layout, sizes: Ints) -> Ints:
    """The cache space that one client's share of each file takes, padding included."""
    if isinstance(layout, Scatter):
        full, rest = np.divmod(sizes, layout.stripe_bytes)
        last = -(-rest // layout.width) * layout.fraction // FRACTION_UNIT
        kept: Ints = full * layout.kept(layout.stripe_bytes) + last
        return kept * layout.width
    return lane_widths(layout.rows, layout.stripe_bytes, sizes) * layout.cached


def lane_widths(rows: int, stripe_bytes: int, sizes: Ints) -> Ints:
    full = sizes // stripe_bytes
    return full * -(-stripe_bytes // rows) - (full * stripe_bytes - sizes) // rows


def allot(plan: Plan, sizes: Ints, cache: int) -> Allotment:
    """Fill one cache. It never overflows, even if files have grown since the plan was made."""
    prefix, coded = np.zeros_like(sizes), np.full_like(sizes, -1)
    start, room = 0, cache
    zones = plan.zones if cache >= plan.member_cache else ()
    for zone in zones:
        span = sizes[start : start + zone.files]
        if zone.layout is not None:
            costs = span if isinstance(zone.layout, Whole) else share_bytes(zone.layout, span)
            fitting = costs[costs.cumsum() <= room]
            (prefix if zone.layout == WHOLE else coded)[start : start + len(fitting)] = fitting
            room -= int(fitting.sum())
        start += zone.files
    if zones and plan.scheme != "auto":
        return Allotment(prefix, coded)  # The paper's schemes leave spare room empty.

    # Spare room takes the most popular uncached files, and then makes coded files whole.
    gaps = np.where(coded < 0, sizes - prefix, 0)
    extra = np.clip(room - (gaps.cumsum() - gaps), 0, gaps)
    room -= int(extra.sum())
    growth = np.where(coded < 0, 0, sizes - coded)
    whole = (coded >= 0) & (growth.clip(0).cumsum() <= room) & (room > 0)
    return Allotment(np.where(whole, sizes, prefix + extra), np.where(whole, -1, coded))


def coded_share(layout: Layout, number: int) -> SlotShare | RandomShare:
    """The share of the client that is `number`-th among the plan's members."""
    if isinstance(layout, Scatter):
        return RandomShare(layout, number)
    return SlotShare(layout, number % layout.slots)


def prefix_share(prefix: int, offset: int, stripe_size: int) -> Share | None:
    """What a file's first `prefix` bytes include of the stripe at `offset`."""
    if prefix <= offset:
        return None
    return WHOLE if prefix >= offset + stripe_size else Prefix(prefix - offset)
