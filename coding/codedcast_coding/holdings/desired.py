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
from .required import whole_files


@dataclass
class Changes:
    """The changes to a desired state that its cache has not yet been told about."""

    drop: BitMap = field(default_factory=BitMap)
    trim: dict[int, Share] = field(default_factory=dict)
    forget: BitMap = field(default_factory=BitMap)
    # This maps the key of each new manifest to its file's rank.
    learn: dict[int, int] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.drop or self.trim or self.forget or self.learn)


class DesiredState:
    """The shares and manifests that one cache should hold, kept within its size."""

    def __init__(
        self, capacity: int, ranked: Ranked, shares: Mapping[Share, BitMap], catalog: BitMap
    ) -> None:
        """Start with those of `shares` and `catalog` that are still in the library."""
        self.capacity, self.inventory = capacity, Inventory()
        # For each kind of share, these are the files that may have stripes held that way.
        self.names: dict[Share, BitMap] = defaultdict(BitMap)
        self.size = self._overhead = 0
        # The site's small objects get `reserved` bytes, and each byte is worth `reserve_utility`.
        self.reserved, self.reserve_utility = 0, 0.0
        # These stripes and files are pinned or pushed, so no share of them is ever evicted.
        self.required, self.required_names = BitMap(), BitMap()
        # Prefetch wants these files, so only required files may displace them.
        self.foreseen = BitMap()
        # These stripes are the titles' openings. Only required files may displace them too.
        self.openings = ranked.openings(capacity)
        # Old versions of files, which the library no longer has, take this many bytes.
        self.retained = 0
        self._allowance = bookkeeping.allowance(capacity)
        self.changes = Changes()
        for share, numbers in shares.items():
            self.put_all(ranked, share, numbers & ranked.stripes)
        self.catalog = catalog & ranked.keys
        self._overhead += _manifest_bytes(ranked, self.catalog)

    @property
    def target_set(self) -> TargetSet:
        return TargetSet(self.inventory.shares, self.catalog, self.size)

    def lacks(self, size: int) -> int:
        """Return how many bytes must be evicted before a share of this size fits."""
        spare = self._allowance - self._overhead - bookkeeping.share_overhead(size)
        return self.size + self.reserved + self.retained + size - self.capacity - min(spare, 0)

    def growth(self, file: File, numbers: BitMap, share: Share) -> int:
        """Return how many more bytes it takes to hold this share of some of a file's stripes."""
        held = ((kind, each & numbers) for kind, each in self.inventory.shares.items())
        return held_bytes(file, share, numbers)[0] - sum(
            held_bytes(file, k, e)[0] for k, e in held if e
        )

    def require(self, ranked: Ranked, names: BitMap, stripes: BitMap) -> None:
        """Protect these files and stripes from eviction, in place of those required before."""
        released = (self.required - stripes) & ranked.stripes
        for share, held in self.inventory.shares.items() if released else ():
            ranks, _ = ranked.measure(as_numbers(held & released))
            self.names[share] |= as_bitmap(ranked.files.names[ranks])
        self.required, self.required_names = stripes, names

    def release(self, ranked: Ranked) -> None:
        """Stop protecting the openings and the prefetched files, to make room for required ones."""
        held = self.openings & ranked.stripes & self.inventory.shares.get(WHOLE, BitMap())
        self.names[WHOLE] |= as_bitmap(ranked.files.names[ranked.measure(as_numbers(held))[0]])
        self.openings = BitMap()
        self.foreseen.clear()

    def take_changes(self) -> Changes:
        changes, self.changes = self.changes, Changes()
        return changes

    def keep(self, file: File, numbers: BitMap, share: Share) -> None:
        self._set(file, numbers, share)
        self.changes.drop -= numbers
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
        """Free `size` bytes from a file's end, by dropping shares or trimming them to `left`.

        Return whether the file still has stripes of the form `held` that could be evicted.
        """
        numbers, goal = file.stripes & self.inventory.shares.get(held, BitMap()), self.size - size
        numbers = numbers - self.required - (self.openings if held == WHOLE else BitMap())
        if numbers and file.key in self.catalog:
            self.catalog.remove(file.key)
            self._overhead -= file.manifest_bytes
            if self.changes.learn.pop(file.key, None) is None:
                self.changes.forget.add(file.key)
        each = held.size(file.stride) - (left.size(file.stride) if left else 0)
        while numbers and self.size > goal:
            last = numbers[-max((self.size - goal) // max(each, 1), 1) :]
            numbers -= last
            self._set(file, last, left)
            if left is None:
                self.changes.drop |= last
            else:
                self.changes.trim.update(dict.fromkeys(last, left))
        if not numbers:
            self.names[held].discard(file.name)
        return bool(numbers)

    def put_all(self, ranked: Ranked, share: Share, numbers: BitMap) -> None:
        self.remove_all(ranked, numbers)
        if numbers:
            ranks, sizes = ranked.measure(as_numbers(numbers))
            self.inventory.put(share, numbers)
            # A file is not a candidate for eviction if only its opening is held.
            if share == WHOLE and self.openings:
                ranks, _ = ranked.measure(as_numbers(numbers - self.openings))
            self.names[share] |= as_bitmap(ranked.files.names[ranks])
            self._count(share_sizes(share, sizes), 1)

    def take_up(self, ranked: Ranked, offered: Mapping[Share, BitMap]) -> None:
        """Add the most popular offered stripes that are not yet held, as far as there is room."""
        held = self.inventory.numbers()
        for share, some in offered.items():
            numbers = as_numbers(some - held)
            numbers = numbers[ranked.places(numbers).argsort()]
            sizes = share_sizes(share, ranked.measure(numbers)[1])
            room = self.capacity - self.size - self.reserved - self.retained
            disk = room + self._allowance - self._overhead
            on_disk = sizes + bookkeeping.share_overhead(sizes)
            fitting = (sizes.cumsum() <= room) & (on_disk.cumsum() <= disk)
            self.put_all(ranked, share, as_bitmap(numbers[fitting]))

    def notice(self, file: File) -> None:
        """Record a new or changed file, whose stripes the cache may hold already."""
        for share, held in self.inventory.shares.items():
            if held.intersect(file.stripes):
                self.names[share].add(file.name)
        self.list_if_whole(file)

    def remove_all(self, ranked: Ranked, numbers: BitMap) -> None:
        for share, held in self.inventory.shares.items():
            if leaving := held & numbers:
                self._count(share_sizes(share, ranked.measure(as_numbers(leaving))[1]), -1)
        self.inventory.remove(numbers)

    def list_whole(self, ranked: Ranked, keys: BitMap) -> None:
        """Add these files to the catalog if they are whole, without recording that in `changes`."""
        whole = self.inventory.shares.get(WHOLE, BitMap())
        if keys := whole_files(ranked, (keys - self.catalog) & ranked.keys, whole):
            self.catalog |= keys
            self._overhead += _manifest_bytes(ranked, keys)

    def unlist(self, ranked: Ranked, keys: BitMap) -> None:
        if keys := keys & self.catalog:
            self.catalog -= keys
            self._overhead -= _manifest_bytes(ranked, keys)

    def _set(self, file: File, numbers: BitMap, share: Share | None) -> None:
        for old, held in self.inventory.shares.items():
            if leaving := held & numbers:
                held -= leaving
                size, overhead = held_bytes(file, old, leaving)
                self.size, self._overhead = self.size - size, self._overhead - overhead
        for number in numbers if self.changes.trim else ():
            self.changes.trim.pop(number, None)
        if share is not None:
            self.inventory.shares.setdefault(share, BitMap()).update(numbers)
            self.names[share].add(file.name)
            size, overhead = held_bytes(file, share, numbers)
            self.size, self._overhead = self.size + size, self._overhead + overhead

    def _count(self, sizes: Ints, sign: int) -> None:
        self.size += sign * int(sizes.sum())
        self._overhead += sign * int(bookkeeping.share_overhead(sizes).sum())


def held_bytes(file: File, share: Share, numbers: BitMap) -> tuple[int, int]:
    """Return the cache bytes and the bookkeeping bytes of this share of a file's stripes."""
    last, full, short = file.last in numbers, share.size(file.stride), share.size(file.last_size)
    others, overhead = len(numbers) - last, bookkeeping.share_overhead
    return full * others + short * last, overhead(full) * others + overhead(short) * last


def share_sizes(share: Share, sizes: Ints) -> Ints:
    if isinstance(share, Prefix):
        return np.minimum(sizes, share.length)
    return share.size(sizes)  # type: ignore[arg-type, return-value]


def _manifest_bytes(ranked: Ranked, keys: BitMap) -> int:
    ranks, files = ranked.places(as_numbers(keys)), ranked.files
    stripes = files.firsts[ranks + 1] - files.firsts[ranks]
    return int(bookkeeping.manifest_overhead(files.path_lengths[ranks], stripes).sum())
