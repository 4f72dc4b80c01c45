"""The library's stripes in the order of a plan, and which of them the plan gives to each cache.

The code here works on files or on whole bitmaps, not stripe by stripe. Caches of the same size
share the results.
"""

from bisect import bisect_right
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from pyroaring import BitMap

from ..codes.shares import WHOLE, Layout, Prefix, Share, Whole
from ..planning.openings import MOST_OF_CACHE
from ..planning.plan import Allotter, Plan, coded_share, fit, running, share_bytes
from ..stripes import Ints
from . import bookkeeping
from .digests import Numbers, as_bitmap, as_numbers

_REMEMBERED_FILES = 8192
# A filled cache is described by its stripes, its catalog and its size in bytes.
_Filled = tuple[dict[Whole | Prefix | Layout, BitMap], BitMap, int]


@dataclass(frozen=True, eq=False)
class FileTable:
    """The library's files in rank order. A deleted file has size 0 and a path of length 0."""

    sizes: Ints
    strides: Ints  # A stride is the size of a file's stripes.
    path_lengths: Ints
    keys: Numbers  # A key identifies a file's manifest.
    stripes: Numbers  # This lists the stripes of all the files, file after file.
    names: Numbers  # A name stays the same when its file's content or rank changes.

    @cached_property
    def firsts(self) -> Ints:
        """Return where each file begins in `stripes`, followed by where the last file ends."""
        return running(-(-self.sizes // self.strides))

    def file(self, rank: int) -> "File":
        size, stride, first = int(self.sizes[rank]), int(self.strides[rank]), self.firsts[rank]
        stripes = self.stripes[first : self.firsts[rank + 1]].tolist()
        record = bookkeeping.manifest_overhead(int(self.path_lengths[rank]), len(stripes))
        last, rest = (stripes[-1], size - stride * (len(stripes) - 1)) if stripes else (-1, 0)
        name, key = int(self.names[rank]), int(self.keys[rank])
        return File(rank, name, key, BitMap(stripes), stride, last, rest, record)

    def part(self, start: int, stop: int) -> "FileTable":
        span, stripes = slice(start, stop), self.stripes[self.firsts[start] : self.firsts[stop]]
        measures = self.sizes[span], self.strides[span], self.path_lengths[span]
        return FileTable(*measures, self.keys[span], stripes, self.names[span])

    def split(self, counts: Ints) -> tuple[Numbers, "FileTable"]:
        """Return the first `counts` stripes of each file, and the table without those stripes."""
        lengths = np.diff(self.firsts)
        is_first = np.arange(len(self.stripes)) < (self.firsts[:-1] + counts).repeat(lengths)
        sizes = (self.sizes - counts * self.strides).clip(0)
        return self.stripes[is_first], replace(self, sizes=sizes, stripes=self.stripes[~is_first])

    @staticmethod
    def join(parts: "list[FileTable]") -> "FileTable":
        names = "sizes", "strides", "path_lengths", "keys", "stripes", "names"
        return FileTable(
            *(np.concatenate([getattr(part, name) for part in parts]) for name in names)
        )


class File(NamedTuple):
    """One row of a `FileTable`. Its name, key and stripes are numbers in the digest table."""

    rank: int
    name: int
    key: int
    stripes: BitMap
    stride: int
    last: int  # This is the last stripe, which may be shorter than the others.
    last_size: int
    manifest_bytes: int

    def size_of(self, number: int) -> int:
        return self.last_size if number == self.last else self.stride


class TargetSet(NamedTuple):
    """What one cache should hold. The bitmaps are shared, so they must not be changed."""

    shares: dict[Share, BitMap]
    catalog: BitMap  # The catalog has the manifests of the files that the cache holds whole.
    size: int


class _Leading:
    """Bitmaps of a list's prefixes. Each new bitmap is built from the nearest shorter one."""

    def __init__(self, numbers: Numbers) -> None:
        self._numbers, self._lengths, self._sets = numbers, [0], [BitMap()]

    def span(self, start: int, stop: int) -> BitMap:
        """Return the numbers that first appear between `start` and `stop`.

        Content that several files share is thus placed with the most popular of them.
        """
        earlier = self._first(start)
        return self._first(stop) - earlier

    def _first(self, length: int) -> BitMap:
        place = bisect_right(self._lengths, length)
        known, found = self._lengths[place - 1], self._sets[place - 1]
        if known < length:
            found = found | as_bitmap(self._numbers[known:length])
            self._lengths.insert(place, length)
            self._sets.insert(place, found)
        return found


class Ranked:
    """The library under one plan. It finds files and stripes by number, and gives target sets."""

    def __init__(self, plan: Plan, files: FileTable) -> None:
        self.plan, self.files = plan, files
        self._allotter = Allotter(plan, files.sizes)
        self._stripes, self._keys = _Leading(files.stripes), _Leading(files.keys)
        self.file = lru_cache(_REMEMBERED_FILES)(files.file)
        self._footprints: dict[Whole | Layout, Ints] = {}
        self._by_size: dict[int, _Filled] = {}

    def places(self, numbers: Numbers) -> Ints:
        """Return each stripe's index in `files.stripes`, each key's or name's rank, or else -1."""
        return self._places.take(numbers, mode="clip").astype(np.int64)

    def locate(self, number: int) -> tuple[int, int] | None:
        """Return the rank of a stripe's file and the stripe's index in it, or None if unknown."""
        place, firsts = int(self._places[min(number, len(self._places) - 1)]), self.files.firsts
        if not (0 <= place < firsts[-1] and self.files.stripes[place] == number):
            return None
        rank = int(firsts.searchsorted(place, "right")) - 1
        return rank, place - int(firsts[rank])

    def named(self, name: int) -> File | None:
        rank = int(self._places[min(name, len(self._places) - 1)])
        return self.file(rank) if rank >= 0 and self.files.path_lengths[rank] else None

    def measure(self, numbers: Numbers) -> tuple[Ints, Ints]:
        """Return each stripe's file rank and its size. The stripes must be in the library."""
        files, places = self.files, self.places(numbers)
        ranks = files.firsts.searchsorted(places, "right") - 1
        strides = files.strides[ranks]
        offsets = (places - files.firsts[ranks]) * strides
        return ranks, np.minimum(strides, files.sizes[ranks] - offsets)

    @cached_property
    def stripes(self) -> BitMap:
        return self.leading(len(self.files.sizes))

    def leading(self, files: int) -> BitMap:
        """Return the stripes of the `files` most popular files."""
        return self._stripes.span(0, int(self.files.firsts[files]))

    @cached_property
    def keys(self) -> BitMap:
        return self._keys.span(0, len(self.files.keys)) - self._gone

    def start(self, rank: int) -> int:
        """Return the total size of the files that are more popular than this rank."""
        return int(self._allotter.costs(WHOLE)[rank])

    def target_set(self, cache_size: int, member: int | None) -> TargetSet:
        if cache_size not in self._by_size:
            fill = self._fill_beside_openings if self.openings(cache_size) else self._fill
            self._by_size[cache_size] = fill(cache_size)
        held, catalog, size = self._by_size[cache_size]
        shares: dict[Share, BitMap] = {
            coded_share(kind, member or 0) if isinstance(kind, Layout) else kind: numbers
            for kind, numbers in held.items()
        }
        return TargetSet(shares, catalog, size)

    def openings(self, cache_size: int) -> BitMap:
        """Return the titles' first stripes, which a cache of this size holds whole."""
        has_any = self.plan.openings and cache_size >= self.plan.member_cache
        return self._opened[0] if has_any else BitMap()

    @cached_property
    def _opened(self) -> tuple[BitMap, "Ranked"]:
        """Return the stripes of the openings, and the library without those stripes."""
        files, (ranks, lengths) = self.files, np.array(self.plan.openings).T
        counts = np.zeros_like(files.sizes)
        counts[ranks] = -(-np.minimum(lengths, files.sizes[ranks]) // files.strides[ranks])
        # Files may have grown since the plan was made, and their stripes may be longer.
        sizes = np.minimum(counts * files.strides, files.sizes)
        counts[sizes.cumsum() > 2 * MOST_OF_CACHE * self.plan.member_cache] = 0
        numbers, rest = files.split(counts)
        return as_bitmap(numbers), Ranked(replace(self.plan, member_cache=0, openings=()), rest)

    def _fill_beside_openings(self, cache_size: int) -> _Filled:
        openings, rest = self._opened
        sizes = self.measure(as_numbers(openings))[1]
        size, overhead = int(sizes.sum()), int(bookkeeping.share_overhead(sizes).sum())
        # The manifests of whole files list these stripes too.
        overhead += len(openings) * bookkeeping.manifest_overhead(0, 1)
        held, catalog, others = rest._fill(cache_size - size, size // 50 - overhead)
        held = {kind: numbers - openings for kind, numbers in held.items()}
        held[WHOLE] = held.get(WHOLE, BitMap()) | openings
        return held, catalog, size + others

    @cached_property
    def _places(self) -> Ints:
        files = self.files
        kinds = files.names, files.keys, files.stripes
        places = np.full(max(int(each.max(initial=0)) for each in kinds) + 2, -1, np.int32)
        for numbers in kinds:
            places[numbers[::-1]] = np.arange(len(numbers), dtype=np.int32)[::-1]
        return places  # type: ignore[return-value]

    @cached_property
    def _empty(self) -> tuple[Numbers, Ints]:
        """Return the keys and running cost of the empty files, which every cache can serve."""
        files = self.files
        empty = (files.sizes == 0) & (files.path_lengths > 0)
        costs = bookkeeping.manifest_overhead(files.path_lengths[empty], files.sizes[empty])
        return files.keys[empty], running(costs)

    def _fill(self, cache_size: int, spare: int = 0) -> _Filled:
        """Fill a cache of this size, which has `spare` extra bytes for bookkeeping."""
        # Very small shares can run out of bookkeeping space before they fill the cache.
        room = max(cache_size + bookkeeping.allowance(cache_size) + spare, 0)
        held: dict[Whole | Prefix | Layout, BitMap] = {}
        files, catalog, size = self.files, BitMap(), 0

        def hold(kind: Whole | Prefix | Layout, start: int, stop: int) -> None:
            held.setdefault(kind, BitMap()).update(self._stripes.span(start, stop))

        for start, stop, layout, part in self._allotter.fill(cache_size):
            end, room = (start, room) if part else fit(self._footprint(layout), start, stop, room)
            last, costs = int(files.firsts[end]), self._allotter.costs(layout)
            size += int(costs[end] - costs[start])
            if layout == WHOLE:
                catalog |= self._keys.span(start, end)
            if end < stop:
                stride = int(files.strides[end])
                unit = int(_shares(layout, files.strides[end : end + 1])[0])
                count, rest = divmod(part, stride) if part else (files.sizes[end] // stride, 0)
                fitting = int(min(count, room // _on_disk(unit)))
                last, size = last + fitting, size + fitting * unit
                room -= fitting * _on_disk(unit)
                if rest and fitting == count and _on_disk(rest) <= room:
                    hold(Prefix(rest), last, last + 1)
                    size, room = size + rest, room - _on_disk(rest)
            hold(layout, int(files.firsts[start]), last)
            if end < stop and not part:
                break
        keys, costs = self._empty
        catalog |= as_bitmap(keys[: fit(costs, 0, len(keys), room)[0]])
        return held, catalog - self._gone, size

    @cached_property
    def _gone(self) -> BitMap:
        return as_bitmap(self.files.keys[self.files.path_lengths == 0])

    def _footprint(self, layout: Whole | Layout) -> Ints:
        """Return the running total of the disk space that the files take under a layout."""
        if layout not in self._footprints:
            files = self.files
            full, rest = np.divmod(files.sizes, files.strides)
            costs = full * _on_disk(_shares(layout, files.strides))
            costs += (rest > 0) * _on_disk(_shares(layout, rest))
            if layout == WHOLE:
                manifests = bookkeeping.manifest_overhead(files.path_lengths, full + (rest > 0))
                costs += (files.path_lengths > 0) * manifests
            self._footprints[layout] = running(costs)
        return self._footprints[layout]


def _shares(layout: Whole | Layout, sizes: Ints) -> Ints:
    return sizes if isinstance(layout, Whole) else share_bytes(layout, sizes)


def _on_disk(size: bookkeeping.Count) -> bookkeeping.Count:
    return size + bookkeeping.share_overhead(size)
