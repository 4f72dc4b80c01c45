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
from ..codes.shares import WHOLE, Share, SlotShare
from ..holdings.digests import Numbers
from ..holdings.ranked import File, Ranked
from ..stripes import Floats
from .forecast import Forecast
from .rules import CacheRules

_LEAST_WIDTH = 6  # Bytes in a row. A narrower stripe is mostly padding.


@dataclass
class Utility:
    """Values files, in each form that a cache can hold them."""

    forecast: Forecast
    ranked: Ranked
    popularity: Floats  # As given, by rank. It may be shorter than the library.
    pinned: BitMap  # Names.
    rules: CacheRules
    in_use: BitMap = field(default_factory=BitMap)  # Steps are being coded with their shares.
    array: Array | None = None
    as_share: float = 1.0  # (1 - c) / f
    as_rest: float = 1.0  # c / (1 - f)

    def set_price(self, array: Array, price: float) -> None:
        part = array.cached / array.rows
        self.array, self.as_share, self.as_rest = array, (1 - price) / part, price / (1 - part)

    def prior(self, rank: int) -> float:
        return float(self.popularity[rank]) if rank < len(self.popularity) else 0.0

    def codes(self, file: File, share: SlotShare | None) -> SlotShare | None:
        """A client's `share`, if it is the first thing to hold of this file."""
        size = file.stride if len(file.stripes) > 1 else file.last_size
        return share if size >= self._least_coded(share) else None

    def of(self, site: str, file: File, held: Share, share: SlotShare | None) -> float:
        """Of the bytes that a client would give up first, holding `held` with `share` its own."""
        # A share is of use only if all hold it, so one site's taste has no say.
        chance = self.forecast.chance(
            None if held == share else site, file.name, self.prior(file.rank)
        )
        if held == share:
            return chance * self.as_share
        return chance * self.as_rest if held == WHOLE and self.codes(file, share) else chance

    def of_all(self, site: str, names: Numbers, held: Share, share: SlotShare | None) -> Floats:
        files, ranks = self.ranked.files, self.ranked.places(names)
        given = (ranks >= 0) & (ranks < len(self.popularity))
        priors = np.zeros(len(ranks))
        priors[given] = self.popularity[ranks[given]]
        chances = self.forecast.chances(None if held == share else site, names.tolist(), priors)
        if held == share:
            return chances * self.as_share
        sizes = np.minimum(files.sizes[ranks], files.strides[ranks])
        return chances * np.where(
            (held == WHOLE) & (sizes >= self._least_coded(share)), self.as_rest, 1
        )

    def _least_coded(self, share: SlotShare | None) -> float:
        if share is None or self.as_share < self.rules.least_coding_gain:
            return np.inf
        return max(self.rules.least_coded_bytes, _LEAST_WIDTH * share.layout.rows)
