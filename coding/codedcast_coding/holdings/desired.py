"""What one cache should hold once traffic has changed it, and the room that this takes."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from pyroaring import BitMap

from ..codes.shares import WHOLE, Prefix, Share
from ..stripes import Ints
from . import bookkeeping
from .digests import Inventory, as_bitmap, as_numbers
from .ranked import File, Ranked, TargetSet


@dataclass
class Changes:
    """What the cache must be told."""

    drop: BitMap = field(default_factory=BitMap)
    trim: dict[int, Share] = field(default_factory=dict)
    forget: BitMap = field(default_factory=BitMap)
    learn: dict[int, int] = field(default_factory=dict)  # Ranks, by key.

    def __bool__(self) -> bool:
        return bool(self.drop or self.trim or self.forget or self.learn)


class DesiredState:
    """The shares and manifests that one cache should hold, kept within its size."""

    def __init__(
        self, capacity: int, ranked: Ranked, shares: Mapping[Share, BitMap], catalog: BitMap
    ) -> None:
        """It begins with as much of `shares` and `catalog` as is in the library."""
        self.capacity, self.inventory = capacity, Inventory()
        self.names: dict[Share, BitMap] = defaultdict(BitMap)  # Files that may have such shares.
        self.size = self._overhead = 0
        self.changes = Changes()
        for share, numbers in shares.items():
            self.put_all(ranked, share, numbers & ranked.stripes)
        self.catalog = catalog & ranked.keys
        self._overhead += _manifest_bytes(ranked, self.catalog)

    @property
    def target_set(self) -> TargetSet:
        return TargetSet(self.inventory.shares, self.catalog, self.size)

    def lacks(self, size: int) -> int:
        """How many bytes must go before a share of this size fits."""
        spare = bookkeeping.allowance(self.capacity) - self._overhead
        return self.size + size - self.capacity - min(spare - bookkeeping.share_overhead(size), 0)

    def take_changes(self) -> Changes:
        changes, self.changes = self.changes, Changes()
        return changes

    def keep(self, file: File, number: int, share: Share) -> None:
        self._set(file, number, share)
        self.changes.drop.discard(number)
        self.changes.trim.pop(number, None)
        if share == WHOLE:
            self.list_if_whole(file)

    def list_if_whole(self, file: File) -> None:
        if file.key not in self.catalog and file.stripes <= self.inventory.shares.get(
            WHOLE, BitMap()
        ):
            self.catalog.add(file.key)
            self._overhead += file.manifest_bytes
            self.changes.learn[file.key] = file.rank

    def evict(self, file: File, held: Share, left: Share | None, size: int) -> bool:
        """Free `size` bytes from a file's end, leaving a smaller share. True if more is held."""
        numbers, goal = file.stripes & self.inventory.shares.get(held, BitMap()), self.size - size
        if numbers and file.key in self.catalog:
            self.catalog.remove(file.key)
            self._overhead -= file.manifest_bytes
            if self.changes.learn.pop(file.key, None) is None:
                self.changes.forget.add(file.key)
        while numbers and self.size > goal:
            numbers.remove(number := numbers.max())
            self._set(file, number, left)
            if left is None:
                self.changes.drop.add(number)
                self.changes.trim.pop(number, None)
            else:
                self.changes.trim[number] = left
        if not numbers:
            self.names[held].discard(file.name)
        return bool(numbers)

    def put_all(self, ranked: Ranked, share: Share, numbers: BitMap) -> None:
        self.remove_all(ranked, numbers)
        if numbers:
            ranks, sizes = ranked.measure(as_numbers(numbers))
            self.inventory.put(share, numbers)
            self.names[share] |= as_bitmap(ranked.files.names[ranks])
            self._count(share_sizes(share, sizes), 1)

    def take_up(self, ranked: Ranked, offered: Mapping[Share, BitMap]) -> None:
        """The most popular of these that are not held, as far as there is room."""
        held = self.inventory.numbers()
        for share, some in offered.items():
            numbers = as_numbers(some - held)
            numbers = numbers[ranked.places(numbers).argsort()]
            sizes = share_sizes(share, ranked.measure(numbers)[1])
            room = self.capacity - self.size
            disk = room + bookkeeping.allowance(self.capacity) - self._overhead
            on_disk = sizes + bookkeeping.share_overhead(sizes)
            fitting = (sizes.cumsum() <= room) & (on_disk.cumsum() <= disk)
            self.put_all(ranked, share, as_bitmap(numbers[fitting]))

    def notice(self, file: File) -> None:
        """A file is new or changed, and its stripes may be here already."""
        for share, held in self.inventory.shares.items():
            if held.intersect(file.stripes):
                self.names[share].add(file.name)
        self.list_if_whole(file)

    def remove_all(self, ranked: Ranked, numbers: BitMap) -> None:
        for share, held in self.inventory.shares.items():
            if leaving := held & numbers:
                self._count(share_sizes(share, ranked.measure(as_numbers(leaving))[1]), -1)
        self.inventory.remove(numbers)

    def unlist(self, ranked: Ranked, keys: BitMap) -> None:
        if keys := keys & self.catalog:
            self.catalog -= keys
            self._overhead -= _manifest_bytes(ranked, keys)

    def _set(self, file: File, number: int, share: Share | None) -> None:
        size, shares = file.size_of(number), self.inventory.shares
        if (old := self.inventory.share_of(number)) is not None:
            shares[old].remove(number)
            self.size -= (freed := old.size(size))
            self._overhead -= bookkeeping.share_overhead(freed)
        if share is not None:
            (shares.get(share) or shares.setdefault(share, BitMap())).add(number)
            self.names[share].add(file.name)
            self.size += (taken := share.size(size))
            self._overhead += bookkeeping.share_overhead(taken)

    def _count(self, sizes: Ints, sign: int) -> None:
        self.size += sign * int(sizes.sum())
        self._overhead += sign * int(bookkeeping.share_overhead(sizes).sum())


def share_sizes(share: Share, sizes: Ints) -> Ints:
    if isinstance(share, Prefix):
        return np.minimum(sizes, share.length)
    return share.size(sizes)  # type: ignore[arg-type, return-value]


def _manifest_bytes(ranked: Ranked, keys: BitMap) -> int:
    ranks, files = ranked.places(as_numbers(keys)), ranked.files
    stripes = files.firsts[ranks + 1] - files.firsts[ranks]
    return int(bookkeeping.manifest_overhead(files.path_lengths[ranks], stripes).sum())
