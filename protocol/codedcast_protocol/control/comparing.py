"""How a joining client tells the server what its cache holds, without listing all of it.

The server guesses the contents, and the bytes exchanged are in proportion to how wrong the guess
is. An *item* is a share or a manifest. Its *head* is the first eight bytes of its digest or key,
and a *range* is the items whose heads begin with the same bits. The client sends the sum of each
range's fingerprints, and the server names the ranges in which its guess has a different sum. The
client then splits those ranges and asks again, or lists their items once they are few.
"""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from codedcast_coding.codes.shares import Share
from codedcast_coding.holdings.digests import Heads
from codedcast_coding.stripes import checksum

from .messages import MAX_RANGE_BITS, SHARE, Differing, Sums

Kind = Share | None  # None stands for manifests.
Mask = NDArray[np.bool_]

_FEW_ITEMS = 200  # Listing this many items takes less time than a round trip.
_LISTED_ITEMS = 12  # Splitting a range costs about as many bytes as listing this many items.
_SPLIT_BITS = 4
_HOPELESS_RANGES = 4096  # If this many ranges differ and none matches, the guess is of no use.


def fingerprints(kind: Kind, heads: Heads) -> Heads:
    salt = 0 if kind is None else int.from_bytes(checksum(SHARE.dumps(kind))[:8], "little")
    return heads * np.uint64(salt | 1)


def ranges_of(heads: Heads, bits: int) -> NDArray[np.int64]:
    return (heads >> np.uint64(64 - bits)).view(np.int64) if bits else np.zeros(len(heads), int)


def sums_of(items: Mapping[Kind, Heads], bits: int, ranges: tuple[int, ...]) -> Heads:
    totals = np.zeros(1 << bits, np.uint64)
    for kind, heads in items.items():
        if bits:
            np.add.at(totals, ranges_of(heads, bits), fingerprints(kind, heads))
        else:
            totals += fingerprints(kind, heads).sum()
    return totals[list(ranges)]


def within(heads: Heads, bits: int, ranges: tuple[int, ...]) -> Mask:
    chosen = np.zeros(1 << bits, bool)
    chosen[list(ranges)] = True
    return chosen[ranges_of(heads, bits)]


def judge(guess: Mapping[Kind, Heads], sums: Sums) -> tuple[tuple[int, ...], Differing]:
    """Return the ranges in which the server's guess is right, and the server's answer."""
    same = sums_of(guess, sums.bits, sums.ranges) == np.frombuffer(sums.sums, "<u8")
    ranges = np.array(sums.ranges)
    return tuple(ranges[same].tolist()), Differing(tuple(ranges[~same].tolist()))


class Comparison:
    """The client's side of the comparison. In the end, `unknown` marks the items to list."""

    def __init__(self, items: Mapping[Kind, Heads]) -> None:
        self._items = items
        self.unknown = {kind: np.ones(len(heads), bool) for kind, heads in items.items()}
        self._bits = 0
        self._ranges: tuple[int, ...] = (0,) if sum(map(len, items.values())) > _FEW_ITEMS else ()

    def question(self) -> Sums | None:
        if not self._ranges:
            return None
        sums = sums_of(self._items, self._bits, self._ranges)
        return Sums(self._bits, self._ranges, sums.astype("<u8").tobytes())

    def on_answer(self, answer: Differing) -> None:
        bits, differing = self._bits, set(answer.ranges)
        same = tuple(each for each in self._ranges if each not in differing)
        counts = np.zeros(1 << bits, np.int64)
        for kind, heads in self._items.items():
            self.unknown[kind] &= ~within(heads, bits, same)
            counts += np.bincount(ranges_of(heads, bits), minlength=1 << bits)
        hopeless = not same and len(differing) >= _HOPELESS_RANGES
        split = (
            each for each in self._ranges if each in differing and counts[each] > _LISTED_ITEMS
        )
        self._bits += _SPLIT_BITS
        parts = (each << _SPLIT_BITS | part for each in split for part in range(1 << _SPLIT_BITS))
        self._ranges = () if hopeless or self._bits > MAX_RANGE_BITS else tuple(parts)
