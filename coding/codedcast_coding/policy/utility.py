"""What a cached byte is worth: the bytes on the link that it is expected to save for each request.

A byte of a whole file saves as much as that file's chance of being requested. A share is a fraction
`f` of its stripe, and lowers the price of a delivered byte from 1 to `c`. So a byte of a share
saves (1 - c) / f times the chance. Each further byte, which helps to make the stripe whole, saves c
/ (1 - f) times the chance.

For a lone reader both factors are 1. With many readers at once the first is far larger. Caches
therefore hold the most popular files whole, the next ones coded, and none of the rest.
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

_LEAST_WIDTH = 6  # A stripe whose rows have fewer bytes than this is mostly padding.


@dataclass
class Utility:
    """The worth of files, in each form that a cache can hold. Files go by their names' numbers."""

    forecast: Forecast
    ranked: Ranked
    popularity: Floats  # This is the given popularity, by rank. It may be shorter than the library.
    rules: CacheRules
    # Steps are being coded with these files' shares.
    in_use: BitMap = field(default_factory=BitMap)
    # Every member holds these files, either as its share or whole.
    codable: BitMap = field(default_factory=BitMap)
    members: set[str] = field(default_factory=set)  # These sites have a slot in the array.
    array: Array | None = None
    as_share: float = 1.0  # A byte of a share is worth this multiple of the chance: (1 - c) / f.
    as_rest: float = 1.0  # A byte of the rest is worth this multiple of the chance: c / (1 - f).

    def set_price(self, array: Array, price: float) -> None:
        # Padding can raise the measured price above 1, but at worst a share saves nothing.
        part, price = array.cached / array.rows, min(price, 1)
        self.array, self.as_share, self.as_rest = array, (1 - price) / part, price / (1 - part)

    def prior(self, rank: int) -> float:
        return float(self.popularity[rank]) if rank < len(self.popularity) else 0.0

    def codes(self, file: File) -> bool:
        """Return whether this file is worth coding, so that a cache should hold a share first."""
        return (file.stride if len(file.stripes) > 1 else file.last_size) >= self._least_coded()

    def trims(self, site: str | None, file: File) -> bool:
        """Return whether a site keeps its share when it evicts its whole copy of this file."""
        return site in self.members and file.name in self.codable and self.codes(file)

    def of(self, site: str | None, file: File, held: Share | None) -> float:
        """Return the utility of the bytes of a file that a site would evict first.

        For the coded set, `site` and `held` are both None.
        """
        chance = self.forecast.chance(site, file.name, self.prior(file.rank))
        if held is None:
            return chance * self.as_share
        return chance * self.as_rest if held == WHOLE and self.trims(site, file) else chance

    def of_rest(self, file: File) -> float:
        """Return the utility of the bytes that make a share whole, by the chance common to all."""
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
