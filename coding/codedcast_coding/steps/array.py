"""Coded delivery under an array.

A slot's lane is its stripes side by side, which form one matrix with the array's rows. A coded
packet is the XOR of one row from each member's lane, and is as long as the widest of those rows.
The payload is the packets end to end. A slot therefore reads only the start of each packet: as many
bytes as its own lane is wide.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from math import gcd
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..codes.arrays import Array, Table, tables
from ..codes.shares import Cache, SlotShare
from ..stripes import Bytes, Data, Ints, Reader, Stripe, as_data, as_matrix

_LARGEST_VIEW = np.iinfo(np.intp).max
_BATCH_BYTES = 1 << 17  # Work in runs that stay in the processor's cache.
_LONG_RUN_BYTES = 512
# Pieces this wide are XORed in place, since a call for each run costs less than three copies.
_IN_PLACE_BYTES = 4096


@dataclass(frozen=True)
class ArrayStep:
    """Coded packets that carry a lane of stripes to each slot of an array."""

    array: Array
    lanes: tuple[tuple[Stripe, ...], ...]

    def __post_init__(self) -> None:
        if len(self.lanes) != self.array.slots:
            raise ValueError(f"{self.array} needs a lane for each slot")

    def size(self) -> int:
        offsets, unit = _offsets(self.array, self.widths())
        return int(offsets[-1]) * unit

    def stripes(self, role: int | None = None) -> list[Stripe]:
        if role is not None:
            return list(self.lanes[role])
        return list(dict.fromkeys(stripe for lane in self.lanes for stripe in lane))

    def spans(self, role: int) -> tuple[Ints, int] | None:
        """Return the offsets and the common length of the payload's runs that `role` reads.

        Return None if the runs are short.
        """
        widths = self.widths()
        if widths[role] < _LONG_RUN_BYTES:
            return None
        packets = tables(self.array).wanted(role).packets
        offsets, unit = _offsets(self.array, widths)
        return offsets.take(packets) * unit, widths[role]

    def encode(self, read: Reader) -> Data:
        array, widths = self.array, self.widths()
        offsets, unit = _offsets(array, widths)
        payload = np.zeros(offsets[-1] * unit, np.uint8)
        for slot, lane in enumerate(self.lanes):
            if not lane:
                continue
            matrices = [as_matrix(read(s), array.rows, array.width(s.size)) for s in lane]
            pieces = matrices[0] if len(lane) == 1 else np.hstack(matrices)
            rows, packets = tables(array).wanted(slot)
            window = _window(payload, widths[slot], unit)
            if widths[slot] >= _IN_PLACE_BYTES:
                _xor_runs(payload, offsets.take(packets) * unit, pieces, rows)
                continue
            for batch in _batches(len(rows), widths[slot]):
                starts = offsets.take(packets[batch])
                mixed = window[starts]
                mixed.view(np.uint8)[:] ^= pieces.take(rows[batch], axis=0).reshape(-1)
                window[starts] = mixed
        return payload.data

    def decode(self, payload: Data, role: int, cache: Cache) -> list[Data]:
        array, widths = self.array, self.widths()
        width, (offsets, unit) = widths[role], _offsets(array, widths)
        known = self._known(role, width, cache)
        pieces = np.empty((array.rows, width), np.uint8)
        pieces[tables(array).cached_rows(role)] = known[role]

        rows, packets = tables(array).wanted(role)
        partners = tables(array).partners(role)
        window = _window(np.frombuffer(payload, np.uint8), width, unit)
        known_rows, whole_rows = known.reshape(-1, width), pieces.view(window.dtype).reshape(-1)
        for batch in _batches(len(rows), width):
            mixed = window[offsets.take(packets[batch])]
            mixed_bytes = mixed.view(np.uint8).reshape(-1, width)
            for partner in partners:
                mixed_bytes ^= known_rows.take(partner[batch], axis=0)
            whole_rows[rows[batch]] = mixed
        return [
            as_data(pieces[:, start:end])[: stripe.size]
            for stripe, start, end in self._columns(role)
        ]

    def _known(self, role: int, width: int, cache: Cache) -> Bytes:
        """Return the cached rows of every lane that `role` meets, cut or padded to its width."""
        array, share = self.array, SlotShare(self.array, role)
        known = np.empty((array.slots, array.cached, width), np.uint8)
        for slot in range(array.slots):
            if slot == role or array.meets(role, slot):
                end = 0
                for stripe, start, end in self._columns(slot):
                    if start < width:
                        held = as_matrix(cache(stripe, share), array.cached, end - start)
                        known[slot, :, start:end] = held[:, : width - start]
                if end < width:
                    known[slot, :, end:] = 0
        return known

    def _columns(self, slot: int) -> Iterator[tuple[Stripe, int, int]]:
        start = 0
        for stripe in self.lanes[slot]:
            end = start + self.array.width(stripe.size)
            yield stripe, start, end
            start = end

    def widths(self) -> tuple[int, ...]:
        rows = self.array.rows
        return tuple(sum(-(-stripe.size // rows) for stripe in lane) for lane in self.lanes)


@lru_cache(maxsize=3)
def _offsets(array: Array, widths: tuple[int, ...]) -> tuple[Ints, int]:
    """Return each packet's offset followed by the payload's end, and the unit of those offsets.

    The unit is as large as possible, since numpy copies aligned items several times faster.
    """
    unit = gcd(*widths) or 1
    lengths = array.lengths(np.array(widths, np.int32) // unit)
    offsets = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=offsets[1:])
    return offsets, unit


def _xor_runs(payload: Bytes, starts: Ints, pieces: Bytes, rows: Table) -> None:
    """XOR rows into the payload in place.

    Rows that are adjacent both in the lane and in the payload are handled in one call.
    """
    width, flat = pieces.shape[1], pieces.reshape(-1)
    apart = (starts[1:] - starts[:-1] != width) | (rows[1:] - rows[:-1] != 1)
    edges = [0, *(apart.nonzero()[0] + 1).tolist(), len(rows)]
    targets, sources = starts.tolist(), rows.tolist()
    for first, stop in pairwise(edges):
        target, source, size = targets[first], sources[first] * width, (stop - first) * width
        run = payload[target : target + size]
        run ^= flat[source : source + size]


def _window(payload: Bytes, width: int, unit: int) -> "NDArray[Any] | _RowByRow":
    """Return a view whose item i is the `width` bytes at offset i * `unit`."""
    items = (len(payload) - width) // unit + 1
    if items * width > _LARGEST_VIEW:
        return _RowByRow(payload, width, unit)
    return np.ndarray((items,), f"V{width}", payload, strides=(unit,))


class _RowByRow:
    """A slower substitute for the view that `_window` makes, for 32-bit hosts.

    numpy counts the view's overlapping items in full, and there it refuses a view of 2 GiB.
    """

    def __init__(self, payload: Bytes, width: int, unit: int) -> None:
        self._payload, self._unit, self.dtype = payload, unit, np.dtype(f"V{width}")

    def __getitem__(self, items: Ints) -> NDArray[Any]:
        return np.concatenate(self._rows(items)).view(self.dtype)

    def __setitem__(self, items: Ints, values: NDArray[Any]) -> None:
        rows = values.view(np.uint8).reshape(len(items), -1)
        for row, value in zip(self._rows(items), rows, strict=True):
            row[:] = value

    def _rows(self, items: Ints) -> list[Bytes]:
        width = self.dtype.itemsize
        return [self._payload[start : start + width] for start in (items * self._unit).tolist()]


def _batches(rows: int, width: int) -> Iterator[slice]:
    step = max(1, _BATCH_BYTES // width)
    return (slice(start, start + step) for start in range(0, rows, step))
