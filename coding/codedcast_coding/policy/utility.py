"""What a cached byte is worth: the link's bytes that it is expected to save, for each request.

A whole byte saves its file's chance. A share is a part `f` of its stripe, and lowers the price of
a delivered byte from 1 to `c`. So a byte of it saves (1 - c) / f times the chance, and each
further byte, to make the stripe whole, c / (1 - f) times. For a lone reader both are 1. With many
at once the first is far larger, so caches hold the top whole, the middle coded, and no more.
"""

from dataclasses import dataclass, field

import numpy as np
from pyroaring import BitMap

from ..codes.arrays import Array
from ..codes.shares import WHOLE, Share
from ..holdings.digests import Numbers, as_numbers
from ..holdings.ranked import File, Ranked
from ..stripes import Floats
from .forecast import Forecast
from .rules import CacheRules

_LEAST_WIDTH = 6  # Bytes in a row. A narrower stripe is mostly padding.


@dataclass
class Utility:
    """Values files, in each form that a cache can hold them. Files go by their names' numbers."""

    forecast: Forecast
    ranked: Ranked
    popularity: Floats  # As given, by rank. It may be shorter than the library.
    rules: CacheRules
    in_use: BitMap = field(default_factory=BitMap)  # Steps are being coded with their shares.
    codable: BitMap = field(default_factory=BitMap)  # Every member has its share, or the whole.
    members: set[str] = field(default_factory=set)  # The sites that have a slot.
    array: Array | None = None
    as_share: float = 1.0  # (1 - c) / f
    as_rest: float = 1.0  # c / (1 - f)

    def set_price(self, array: Array, price: float) -> None:
        part = array.cached / array.rows
        self.array, self.as_share, self.as_rest = array, (1 - price) / part, price / (1 - part)

    def prior(self, rank: int) -> float:
        return float(self.popularity[rank]) if rank < len(self.popularity) else 0.0

    def codes(self, file: File) -> bool:
        """Whether a share is the first thing to hold of this file."""
        return (file.stride if len(file.stripes) > 1 else file.last_size) >= self._least_coded()

    def trims(self, site: str | None, file: File) -> bool:
        """Whether a site that gives up this file's whole keeps its share."""
        return site in self.members and file.name in self.codable and self.codes(file)

    def of(self, site: str | None, file: File, held: Share | None) -> float:
        """Of the bytes that a site would give up first. The coded set has no site and no share."""
        chance = self.forecast.chance(site, file.name, self.prior(file.rank))
        if held is None:
            return chance * self.as_share
        return chance * self.as_rest if held == WHOLE and self.trims(site, file) else chance

    def of_rest(self, file: File) -> float:
        """Of the bytes that make a share whole, by what all sites have in common."""
        return self.forecast.chance(None, file.name, self.prior(file.rank)) * self.as_rest

    def of_all(self, site: str | None, names: Numbers, held: Share | None) -> Floats:
        files, ranks = self.ranked.files, self.ranked.places(names)
        given = (ranks >= 0) & (ranks < len(self.popularity))
        priors = np.zeros(len(ranks))
        priors[given] = self.popularity[ranks[given]]
        chances = self.forecast.chances(site, names.tolist(), priors)
        if held is None:
            return chances * self.as_share
        if held != WHOLE or site not in self.members:
            return chances
        large = np.minimum(files.sizes[ranks], files.strides[ranks]) >= self._least_coded()
        return chances * np.where(large & np.isin(names, as_numbers(self.codable)), self.as_rest, 1)

    def _least_coded(self) -> float:
        if self.array is None or self.as_share < self.rules.least_coding_gain:
            return np.inf
        return max(self.rules.least_coded_bytes, _LEAST_WIDTH * self.array.rows)
