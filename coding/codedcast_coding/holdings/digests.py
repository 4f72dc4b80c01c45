"""Numbering digests, so that a stripe is a small number and a set of stripes is a bitmap.

A dict takes 200 bytes for each digest, and this table takes 44. It keeps the digests in an array,
with an index that is sorted by their *heads*, which are their first eight bytes. Only recent
additions wait in a dict.
"""

from array import array
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray
from pyroaring import BitMap

from ..codes.shares import Share
from ..stripes import DIGEST_BYTES, Data, Ints

Numbers = NDArray[np.uint32]
Heads = NDArray[np.uint64]

# The index is sorted again once recent additions exceed both this count and this share of all.
_LEAST_RECENT, _RECENT_SHARE = 4096, 1 / 8
# This many lookups are cached, because the scheduler asks about the same stripes over and over.
_REMEMBERED = 1 << 15


def as_bitmap(numbers: Numbers) -> BitMap:
    # pyroaring copies an array.array at once, and anything else item by item.
    return BitMap(array("I", numbers.astype(np.uint32, copy=False).tobytes()))


def as_numbers(bitmap: BitMap) -> Numbers:
    return np.frombuffer(bitmap.to_array(), np.uint32)


class Inventory:
    """A set of shares, with at most one share of each stripe."""

    def __init__(self, shares: Mapping[Share, BitMap] | None = None) -> None:
        """Take ownership of the bitmaps in `shares`, without copying them."""
        self.shares = {share: numbers for share, numbers in (shares or {}).items() if numbers}

    def __len__(self) -> int:
        return sum(map(len, self.shares.values()))

    def numbers(self) -> BitMap:
        return BitMap().union(*self.shares.values())

    def share_of(self, number: int) -> Share | None:
        for share, numbers in self.shares.items():
            if number in numbers:
                return share
        return None

    def put(self, share: Share, numbers: BitMap) -> None:
        self.remove(numbers)
        if numbers:
            self.shares.setdefault(share, BitMap()).update(numbers)

    def remove(self, numbers: BitMap) -> None:
        for share, held in list(self.shares.items()):
            held -= numbers
            if not held:
                del self.shares[share]


def rows_of(digests: Data) -> Heads:
    """View concatenated digests as rows of four 64-bit words. The first word is the head."""
    return np.frombuffer(digests, "<u8").reshape(-1, DIGEST_BYTES // 8)


class DigestTable:
    """A table that gives each digest a number, and finds either one from the other."""

    def __init__(self) -> None:
        self._rows = rows_of(bytearray(1024 * DIGEST_BYTES))
        self.limit = 0  # All numbers are below this.
        self._heads: Heads = np.zeros(0, np.uint64)
        self._sorted: Numbers = np.zeros(0, np.uint32)
        self._recent: dict[bytes, int] = {}
        self._found: dict[bytes, int] = {}
        self._free = BitMap()

    def __len__(self) -> int:
        return self.limit - len(self._free)

    def digest(self, number: int) -> bytes:
        return bytes(self._rows[number].data)

    def heads(self, numbers: Numbers) -> Heads:
        heads: Heads = self._rows[numbers, 0]
        return heads

    def find(self, digest: bytes) -> int | None:
        number = self._found.get(digest, self._recent.get(digest))
        if number is None and len(digest) == DIGEST_BYTES:
            found = int(self._search(rows_of(digest))[0])
            if found < 0:
                return None
            if len(self._found) >= _REMEMBERED:
                self._found.clear()
            number = self._found[digest] = found
        return number

    def with_heads(self, heads: Heads) -> Ints:
        """Return the number of the digest that has each head, or -1 where there is none."""
        self._index(np.append(self._sorted, np.fromiter(self._recent.values(), np.uint32)))
        if not len(self._sorted):
            return np.full(len(heads), -1, np.int64)
        numbers = self._sorted.take(self._heads.searchsorted(heads), mode="clip")
        return np.where(self.heads(numbers) == heads, numbers, np.int64(-1))

    def add(self, digests: bytes) -> Numbers:
        """Return the numbers of concatenated digests, and give a number to each new one."""
        rows, recent = rows_of(digests), self._recent
        numbers = self._search(rows)
        places, given = np.flatnonzero(numbers < 0), []
        for start in (places * DIGEST_BYTES).tolist():
            digest = digests[start : start + DIGEST_BYTES]
            if (number := recent.get(digest)) is None:
                number = recent[digest] = self._free.pop() if self._free else self.limit
                self.limit += number == self.limit
            given.append(number)
        numbers[places] = given
        if self.limit > len(self._rows):
            spare = np.zeros((self.limit * 5 // 4 - len(self._rows), rows.shape[1]), rows.dtype)
            self._rows = np.concatenate([self._rows, spare])
        self._rows[numbers[places]] = rows[places]
        if len(recent) > max(_LEAST_RECENT, len(self) * _RECENT_SHARE):
            self._index(np.append(self._sorted, np.fromiter(recent.values(), np.uint32)))
        return numbers.astype(np.uint32)

    def retain(self, used: BitMap) -> None:
        """Forget all digests whose numbers are not in `used`. Those numbers will be reused."""
        self._free = used.flip(0, self.limit)
        self._found.clear()
        self._index(as_numbers(used))

    def _search(self, rows: Heads) -> Ints:
        """Return each digest's number, or -1 if the digest is not in the sorted index."""
        if not len(self._sorted):
            return np.full(len(rows), -1, np.int64)
        numbers = self._sorted.take(self._heads.searchsorted(rows[:, 0]), mode="clip")
        return np.where((self._rows[numbers] == rows).all(axis=1), numbers, np.int64(-1))

    def _index(self, numbers: Numbers) -> None:
        numbers = numbers[self.heads(numbers).argsort(kind="stable")]
        heads = self.heads(numbers)
        # Two digests can be crafted to share a head. The later one then stays in the dict.
        twins = np.flatnonzero(heads[1:] == heads[:-1]) + 1
        self._recent = {self.digest(number): number for number in numbers[twins].tolist()}
        self._sorted, self._heads = np.delete(numbers, twins), np.delete(heads, twins)
