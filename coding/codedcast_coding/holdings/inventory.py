"""Sets of shares: a compressed bitmap of stripe numbers for each kind of share."""

from array import array
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray
from pyroaring import BitMap

from ..codes.shares import Share

Numbers = NDArray[np.uint32]


def as_bitmap(numbers: Numbers) -> BitMap:
    # pyroaring copies an array.array at once, and anything else item by item.
    return BitMap(array("I", numbers.astype(np.uint32, copy=False).tobytes()))


def as_numbers(bitmap: BitMap) -> Numbers:
    return np.frombuffer(bitmap.to_array(), np.uint32)


class Inventory:
    """At most one share of each stripe."""

    def __init__(self, shares: Mapping[Share, BitMap] | None = None) -> None:
        """It takes the bitmaps over."""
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
