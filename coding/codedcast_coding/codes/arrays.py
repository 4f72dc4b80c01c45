"""Placement delivery arrays: which rows each slot caches, and which are XORed together.

Every member of a coded packet has cached the rows of all the other members, so it can cancel
them and keep its own. Rows and packets are numbered as docs/protocol.md describes. Stores
depend on the numbering of rows, so it must never change.
"""

from dataclasses import dataclass
from functools import cache, cached_property, lru_cache, reduce
from math import comb
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..stripes import CHUNK_BYTES, MAX_STRIPE_BYTES, Floats, Ints

MAX_SLOTS = 4096
MAX_ROWS = 1 << 20
MAX_PACKETS = 1 << 24
MAX_TABLE = 1 << 23
MIN_WIDTH = 8  # Narrower pieces cost far more time than they save in bytes.

Table = NDArray[np.int32]


class Wanted(NamedTuple):
    """The rows that a slot lacks, each with the packet that carries it."""

    rows: Table
    packets: Table


class _Shape:
    """The properties that follow from an array's dimensions alone."""

    @property
    def rows(self) -> int:
        raise NotImplementedError

    def width(self, stripe_size: int) -> int:
        return -(-stripe_size // self.rows)

    @property
    def stripe_bytes(self) -> int:
        return _stripe_bytes(self.rows)


@cache
def _stripe_bytes(rows: int) -> int:
    """Return the smallest stripe size that has wide enough pieces and almost no padding."""
    sizes = range(CHUNK_BYTES, MAX_STRIPE_BYTES + 1, CHUNK_BYTES)
    wide = [size for size in sizes if size >= rows * MIN_WIDTH]
    return min(wide, key=lambda size: max(-size % rows / size, 0.006))


@dataclass(frozen=True)
class Subset(_Shape):
    """The array subset(S, t) of Maddah-Ali and Niesen.

    It has one row for each subset of t of the S slots, and the slots in that subset cache the row.
    """

    slots: int
    copies: int

    def __post_init__(self) -> None:
        if not (
            0 < self.copies < self.slots <= MAX_SLOTS
            and self.rows <= MAX_ROWS
            and self.rows * self.copies <= MAX_TABLE
            and comb(self.slots, self.gain) <= MAX_PACKETS
        ):
            raise ValueError(f"{self} is impossible or too large")

    def __str__(self) -> str:
        return f"subset({self.slots},{self.copies})"

    @cached_property
    def rows(self) -> int:
        return comb(self.slots, self.copies)

    @cached_property
    def cached(self) -> int:
        return comb(self.slots - 1, self.copies - 1)

    @property
    def gain(self) -> int:
        return self.copies + 1

    def meets(self, slot: int, other: int) -> bool:
        return slot != other

    def load(self, widths: Ints) -> Floats:
        """Return the payload bytes of steps with these lane widths. The last axis is the slots."""
        # The k-th narrowest lane sets the length of every packet where it is the widest.
        return np.sort(widths) @ _leads(self.slots, self.copies)

    def lengths(self, widths: Table) -> Table:
        """Return the length of each packet, which is the width of its widest member's lane."""
        spare = self.slots - self.gain
        longest = widths[: spare + 1]
        for size in range(2, self.gain + 1):
            tops = range(size - 1, spare + size)
            longest = np.concatenate(
                [np.maximum(longest[: comb(top, size - 1)], widths[top]) for top in tops]
            )
        return longest

    def cached_rows(self, slot: int) -> Table:
        held = np.ones(self.rows, bool)
        held[self.wanted(slot).rows] = False
        return np.flatnonzero(held).astype(np.int32)

    def wanted(self, slot: int) -> Wanted:
        members = self._others(slot)
        places = np.arange(1, self.copies + 1)[:, None]
        choose = _binomials(self.slots, self.gain)
        after = members > slot
        rows = choose[members, places].sum(axis=0)
        joined = choose[members, places + after].sum(axis=0)
        joined += choose[slot, self.gain - after.sum(axis=0)]
        return Wanted(rows.astype(np.int32), joined.astype(np.int32))

    def partners(self, slot: int) -> Table:
        """Return the rows that a slot must cancel to decode each row that it wants.

        Each is given as `other slot * cached + place in cache`.
        """
        members = _subsets(self.slots - 1, self.copies)
        places = np.arange(1, self.copies + 1)[:, None]
        choose = _binomials(self.slots, self.gain)
        kept, moved = choose[members, places], choose[members, places - 1]
        before = kept.cumsum(axis=0) - kept
        after = moved.sum(axis=0) - moved.cumsum(axis=0)
        table: Ints = self._others(slot) * self.cached + before + after
        return table.astype(np.int32)

    def _others(self, slot: int) -> Ints:
        members = _subsets(self.slots - 1, self.copies)
        return members + (members >= slot)


@lru_cache(maxsize=64)
def _leads(slots: int, copies: int) -> Floats:
    return np.array([comb(narrower, copies) for narrower in range(slots)], float)


@lru_cache(maxsize=2)
def _subsets(count: int, size: int) -> Ints:
    """Return all subsets of `size` numbers below `count`, in colexicographic order.

    Each subset is one column, with its numbers in ascending order.
    """
    found = np.zeros((0, 1), np.int64)
    for length in range(1, size + 1):
        tops = np.arange(length - 1, count - size + length)
        runs = [comb(int(top), length - 1) for top in tops]
        found = np.vstack([np.hstack([found[:, :run] for run in runs]), tops.repeat(runs)])
    return found


@lru_cache(maxsize=2)
def _binomials(count: int, size: int) -> Ints:
    """Return Pascal's triangle with a cap on its entries. No subset's rank uses a capped entry."""
    table = np.zeros((count + 1, size + 1), np.int64)
    table[:, 0] = 1
    for row in range(1, count + 1):
        table[row, 1:] = np.minimum(table[row - 1, 1:] + table[row - 1, :-1], 1 << 40)
    return table


@dataclass(frozen=True)
class Grid(_Shape):
    """The array grid(m, g) of Yan, Cheng, Tang and Chen.

    Its rows are the x in Z_m^g that sum to zero. Slot v*g + i caches the rows with x_i = v, so
    consecutive slots spread evenly over i.
    """

    values: int
    gain: int

    def __post_init__(self) -> None:
        if not (
            self.values >= 2
            and 2 <= self.gain <= 24
            and self.slots <= MAX_SLOTS
            and self.rows <= MAX_ROWS
            and self.rows * self.gain <= MAX_TABLE
            and self.rows * self.values <= MAX_PACKETS
        ):
            raise ValueError(f"{self} is impossible or too large")

    def __str__(self) -> str:
        return f"grid({self.values},{self.gain})"

    @property
    def slots(self) -> int:
        return self.values * self.gain

    @property
    def rows(self) -> int:
        return int(self.values ** (self.gain - 1))

    @property
    def cached(self) -> int:
        return self.rows // self.values

    def meets(self, slot: int, other: int) -> bool:
        return slot % self.gain != other % self.gain

    def load(self, widths: Ints) -> Floats:
        """Estimate the payload bytes of steps with these lane widths, like `Subset.load`.

        The estimate assumes that whether a packet y sums to zero is independent of the lanes.
        """
        lead = widths.shape[:-1]
        by_place = -np.sort(-widths.reshape(*lead, self.values, self.gain), axis=-2)
        lanes = by_place.reshape(*lead, self.slots)
        idle = np.arange(self.values, 0, -1).repeat(self.gain)
        order = np.argsort(-lanes, axis=-1, kind="stable")
        # Each further lane, from the widest down, leaves fewer packets without a member.
        unused = np.cumprod(((idle - 1) / idle)[order], axis=-1)
        newly = -np.diff(unused, axis=-1, prepend=1.0)
        share: Floats = (np.take_along_axis(lanes, order, axis=-1) * newly).sum(axis=-1)
        return share * (self.rows * (self.values - 1))

    def lengths(self, widths: Table) -> Table:
        """Return the length of each packet y, which is zero where y sums to zero."""
        by_place = widths.reshape(self.values, self.gain).T
        longest: Table = reduce(np.maximum.outer, by_place).reshape(self.rows, self.values)
        longest[np.arange(self.rows), _digits(self.values, self.gain)[-1]] = 0
        return longest.reshape(-1)

    def cached_rows(self, slot: int) -> Table:
        value, place = divmod(slot, self.gain)
        return np.flatnonzero(_digits(self.values, self.gain)[place] == value).astype(np.int32)

    def wanted(self, slot: int) -> Wanted:
        value, place = divmod(slot, self.gain)
        digits = _digits(self.values, self.gain)
        lacking = digits[place] != value
        rows = np.flatnonzero(lacking).astype(np.int32)
        shift = (value - digits[place][lacking]).astype(np.int32) * self._weight(place)
        return Wanted(rows, rows * self.values + digits[-1][lacking] + shift)

    def partners(self, slot: int) -> Table:
        """Return the rows that a slot must cancel, in the same form as `Subset.partners`."""
        value, place = divmod(slot, self.gain)
        digits = _digits(self.values, self.gain)
        lacking = digits[place] != value
        in_cache = np.cumsum(~lacking, dtype=np.int32) - 1
        packets = self.wanted(slot).packets
        excess = value - digits[place][lacking]
        excess += (excess < 0) * np.int16(self.values)
        table = []
        for other in range(self.gain):
            if other != place:
                digit = digits[other][lacking]
                change = ((digit < excess) * np.int16(self.values) - excess).astype(np.int32)
                row = (packets + change * self._weight(other)) // self.values
                partner = digit.astype(np.int32) * self.gain + other
                table.append(partner * self.cached + in_cache.take(row))
        return np.array(table, np.int32)

    def _weight(self, place: int) -> int:
        return int(self.values ** (self.gain - 1 - place))


@lru_cache(maxsize=2)
def _digits(values: int, gain: int) -> NDArray[np.int16]:
    """Return the digit x_i of every row, for each place i."""
    free = np.indices((values,) * (gain - 1), np.int16).reshape(gain - 1, -1)
    return np.vstack([free, (-free.sum(axis=0) % values).astype(np.int16)])


Array = Subset | Grid


class Tables:
    """An array's tables, each built when its slot first needs it."""

    def __init__(self, array: Array) -> None:
        self.cached_rows = cache(array.cached_rows)
        self.wanted = cache(array.wanted)
        self.partners = cache(array.partners)


tables = lru_cache(maxsize=2)(Tables)
