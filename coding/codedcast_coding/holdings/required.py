"""Files that a cache must hold whole, whatever they are worth: its pins, and what is pushed."""

from dataclasses import dataclass, field

import numpy as np
from pyroaring import BitMap

from ..stripes import Ints
from . import bookkeeping
from .digests import Numbers, as_bitmap, as_numbers
from .ranked import Ranked

_SPARE_OVERHEAD = 2 * bookkeeping.DISK_BLOCK  # A cache keeps room for one more share's records.


class FileSet:
    """An immutable set of those named files that the library has, with their stripes and sizes."""

    def __init__(self, ranked: Ranked, names: BitMap) -> None:
        files, numbers = ranked.files, as_numbers(names)
        ranks = ranked.places(numbers)
        known = (ranks >= 0) & (ranks < len(files.names))
        ranks = ranks[known][files.names[ranks[known]] == numbers[known]]
        ranks = ranks[files.path_lengths[ranks] > 0]
        stripes, counts = _stripes_of(ranked, ranks)
        self.names, self.keys = as_bitmap(files.names[ranks]), as_bitmap(files.keys[ranks])
        self.stripes = as_bitmap(stripes)
        self._numbers = as_numbers(self.stripes)
        self._sizes = ranked.measure(self._numbers)[1]
        self._totals = np.append(0, self._sizes.cumsum())
        self.size = int(self._totals[-1])  # Duplicate content counts once, as it does in a cache.
        self.file_bytes = int(files.sizes[ranks].sum())
        manifests = bookkeeping.manifest_overhead(files.path_lengths[ranks], counts)
        self.manifest_bytes = int(manifests.sum())
        self.share_overhead = int(bookkeeping.share_overhead(self._sizes).sum())

    def sizes(self, stripes: BitMap) -> Ints:
        """Return the sizes of some of the set's stripes, in the order of their numbers."""
        return self._sizes[self._numbers.searchsorted(as_numbers(stripes))]

    def bytes_in(self, held: BitMap) -> int:
        """Return how many of the set's bytes are in `held`.

        This is quick if the stripes arrive in the order of their numbers.
        """
        if not (lacking := self.stripes - held):
            return self.size
        leading = self.stripes.rank(lacking.min()) - 1
        if len(lacking) < len(later := (self.stripes & held)[leading:]):
            return self.size - int(self.sizes(lacking).sum())
        return int(self._totals[leading] + self.sizes(later).sum())


@dataclass(frozen=True)
class Required:
    """The union of several file sets, and the room that it takes."""

    names: BitMap = field(default_factory=BitMap)
    keys: BitMap = field(default_factory=BitMap)
    stripes: BitMap = field(default_factory=BitMap)
    size: int = 0
    overhead: int = _SPARE_OVERHEAD

    def adding(self, files: FileSet) -> "Required":
        size, overhead = files.size, files.share_overhead
        if twice := files.stripes & self.stripes:
            sizes = files.sizes(twice)
            size -= int(sizes.sum())
            overhead -= int(bookkeeping.share_overhead(sizes).sum())
        overhead += files.manifest_bytes * (not files.keys <= self.keys)
        sets = self.names | files.names, self.keys | files.keys, self.stripes | files.stripes
        return Required(*sets, self.size + size, self.overhead + overhead)

    def lacks(self, capacity: int) -> int:
        """Return how many bytes larger a cache would have to be to hold these files."""
        excess = max(self.overhead - bookkeeping.allowance(capacity), 0)
        return max(self.size + excess - capacity, 0)


def whole_files(ranked: Ranked, keys: BitMap, stripes: BitMap) -> BitMap:
    """Return the keys of the files whose stripes are all in `stripes`.

    Every file in `keys` must be in the library.
    """
    if not keys:
        return keys
    numbers, counts = _stripes_of(ranked, ranked.places(listed := as_numbers(keys)))
    absent = np.append(0, (~np.isin(numbers, as_numbers(stripes))).cumsum())
    ends = counts.cumsum()
    return as_bitmap(listed[absent[ends] == absent[ends - counts]])


def _stripes_of(ranked: Ranked, ranks: Ints) -> tuple[Numbers, Ints]:
    """Return these files' stripes, file after file, and how many each has."""
    starts = ranked.files.firsts[ranks]
    counts = ranked.files.firsts[ranks + 1] - starts
    places = np.arange(counts.sum()) + (starts - counts.cumsum() + counts).repeat(counts)
    return ranked.files.stripes[places], counts
