"""How likely each site's next request is to be for each file.

The forecast mixes several guesses. One is that all files are equally popular, and one is the
popularity given to `place`. The others count recent requests, at all sites and at this site, with
memories from short to long. Every request moves weight to the guesses that predicted it (online
expectation-maximisation). So without any settings, a news service comes to be judged by the last
hour, an archive by the last month, and a site with its own favourites by its own requests.

Memories are counted in requests. No clock is read, and the pace of the traffic does not matter.
"""

from collections.abc import Sequence
from itertools import repeat

import numpy as np
from pyroaring import BitMap

from ..stripes import Floats, Ints

SHARED_HALF_LIVES = (16, 256, 4096, 65_536, 1 << 20)
OWN_HALF_LIVES = (8, 128, 2048, 32_768)
RECENCY_HALF_LIVES = (2, 16, 128, 1024)  # These count only a file's latest request, as LRU does.
_SHARED = 2 + len(SHARED_HALF_LIVES)  # This many guesses are the same at every site.
# The guesses are in this order: uniform, the given popularity, the shared half-lives, the site's
# own half-lives, and the recency half-lives.
_FIRST_WEIGHTS = np.array([0.2, 0.5, 0.01, 0.03, 0.06, 0.06, 0.06, *[0.01] * 8])
_FIRST_REQUESTS = 10  # The first weights count for this many requests.
_WEIGHT_MEMORY = 1000  # The weights reflect about this many of the latest requests.
# After this many requests, a site's own weights count as much as the shared weights.
_SITE_REQUESTS = 200
_LEAST_WEIGHT = 1e-4  # A guess that has long been useless can still come back.
# At most this many files are remembered: in the shared counts, at one site, and at all sites.
_SHARED_FILES, _OWN_FILES, _ALL_OWN_FILES = 400_000, 50_000, 1_000_000


class DecayingCounts:
    """Request counts for each file, which decay with several half-lives as later requests come."""

    def __init__(self, half_lives: Sequence[int], recency: Sequence[int] = ()) -> None:
        """Under the half-lives in `recency`, a file's latest request replaces its earlier ones."""
        self._most = np.array([np.inf] * len(half_lives) + [1] * len(recency))
        half_lives = [*half_lives, *recency]
        self._fading = -np.log(2) / np.array(half_lives)
        self.rows: dict[int, int] = {}  # Row 0 stays zero, and stands for all unknown files.
        self.counts = np.zeros((64, len(half_lives)))
        self.stamps: Ints = np.zeros(64, np.int64)
        self.clock = 0
        self.totals = np.zeros(len(half_lives))

    def of(self, name: int) -> Floats:
        row = self.rows.get(name, 0)
        faded: Floats = self.counts[row] * np.exp(self._fading * (self.clock - self.stamps[row]))
        return faded

    def of_all(self, names: Sequence[int]) -> Floats:
        rows = np.fromiter(map(self.rows.get, names, repeat(0)), np.int64, len(names))
        ages = self.clock - self.stamps[rows]
        faded: Floats = self.counts[rows] * np.exp(ages[:, None] * self._fading)
        return faded

    def stamp(self, name: int) -> int:
        return int(self.stamps[self.rows.get(name, 0)])

    def record(self, name: int, most: int) -> None:
        if name not in self.rows and len(self.rows) >= most:
            names = np.array(list(self.rows))
            self.retain(
                names[
                    self.of_all(list(self.rows))[:, self._fading.argmax()].argsort()[-most // 2 :]
                ].tolist()
            )
        self.clock, self.totals = self.clock + 1, self.totals * np.exp(self._fading)
        self._add(name, 1)

    def rename(self, old: int, new: int) -> None:
        if old in self.rows:
            self._add(new, moved := self.of(old))
            self.totals -= moved
            self.counts[self.rows[old]] = 0

    def _add(self, name: int, requests: Floats | int) -> None:
        row = self.rows.setdefault(name, len(self.rows) + 1)
        if row == len(self.stamps):
            self.counts = np.concatenate([self.counts, np.zeros_like(self.counts)])
            self.stamps = np.concatenate([self.stamps, np.zeros_like(self.stamps)])
        after = np.minimum((before := self.of(name)) + requests, self._most)
        self.counts[row], self.stamps[row] = after, self.clock
        self.totals += after - before

    def retain(self, names: Sequence[int]) -> None:
        rows = [self.rows[name] for name in names]
        self.replace(names, self.counts[rows], self.stamps[rows])

    def replace(self, names: Sequence[int], counts: Floats, stamps: Ints) -> None:
        self.rows = {name: row for row, name in enumerate(names, 1)}
        self.counts, self.stamps = np.pad(counts, ((1, 1), (0, 0))), np.pad(stamps, 1)

    def set_clock(self, clock: int) -> None:
        """Set the clock and recompute the totals, after `replace` has restored saved counts."""
        self.clock = clock
        self.totals = self.of_all(list(self.rows)).sum(axis=0)


class Site:
    """What one site's own requests have shown."""

    def __init__(self) -> None:
        self.counts = DecayingCounts(OWN_HALF_LIVES, RECENCY_HALF_LIVES)
        self.weights = _FIRST_WEIGHTS.copy()  # These learn from this site's requests alone.


class Forecast:
    """The counts and the weights of the guesses. A file is identified by its name's number."""

    def __init__(self) -> None:
        self.counts = DecayingCounts(SHARED_HALF_LIVES)
        self.weights = _FIRST_WEIGHTS.copy()
        self.sites: dict[str, Site] = {}
        self.files = 1  # This is the number of files in the library.
        # A burst soon fades, so a chance is averaged over this many future requests.
        self.horizon = 1.0
        self.discount = 0.0
        self._scales: dict[str | None, Floats] = {}

    def record(self, site: str, name: int, prior: float) -> None:
        """Learn from one request. `prior` is the file's given popularity."""
        own = self.sites.get(site) or self.sites.setdefault(site, Site())
        shared = self.counts.of(name) / self.counts.totals.clip(1)
        guesses = [[1 / self.files, prior], shared, own.counts.of(name) / own.counts.totals.clip(1)]
        credit = np.concatenate(guesses) * self._weights(own).clip(_LEAST_WEIGHT)
        credit /= credit.sum()
        everyone = min(self.counts.clock + _FIRST_REQUESTS, _WEIGHT_MEMORY)
        self.weights += (credit - self.weights) / everyone
        own.weights += (credit - own.weights) / min(own.counts.clock + 1, _WEIGHT_MEMORY)
        self.counts.record(name, _SHARED_FILES)
        own.counts.record(name, min(_OWN_FILES, _ALL_OWN_FILES // len(self.sites)))
        self._scales.clear()

    def requests(self, site: str) -> int:
        return self.sites[site].counts.clock if site in self.sites else 0

    def retain(self, names: BitMap) -> None:
        for counts in (self.counts, *(site.counts for site in self.sites.values())):
            counts.retain([name for name in counts.rows if name in names])

    def rename(self, moves: Sequence[tuple[int, int]]) -> None:
        for counts in (self.counts, *(site.counts for site in self.sites.values())):
            for old, new in moves:
                counts.rename(old, new)

    def set_horizon(self, horizon: float) -> None:
        if not 1 / 2 < horizon / self.horizon < 2:
            self._scales.clear()
        self.horizon = horizon

    def trust_prior(self) -> None:
        """Give a new popularity table at least the initial weight, so that it can prove itself."""
        for weights in (self.weights, *(site.weights for site in self.sites.values())):
            if weights[1] < _FIRST_WEIGHTS[1]:
                weights *= (1 - _FIRST_WEIGHTS[1]) / (1 - weights[1])
                weights[1] = _FIRST_WEIGHTS[1]
        self._scales.clear()

    def chance(self, site: str | None, name: int, prior: float) -> float:
        """Return a file's chance at one site, or the chance common to all if `site` is None."""
        scale, own = self._scale(site), self.sites.get(site) if site else None
        less = self._discount() if prior else 0
        shared = np.maximum(self.counts.of(name) - less, 0) @ scale[2:_SHARED]
        chance = scale[0] + scale[1] * prior + shared
        if own and name in own.counts.rows:
            chance += np.maximum(own.counts.of(name) - less, 0) @ scale[_SHARED:]
        return float(chance)

    def chances(self, site: str | None, names: Sequence[int], priors: Floats) -> Floats:
        scale, own = self._scale(site), self.sites.get(site) if site else None
        less = (priors > 0)[:, None] * self._discount()
        shared = np.maximum(self.counts.of_all(names) - less, 0) @ scale[2:_SHARED]
        chances: Floats = scale[0] + scale[1] * priors + shared
        if own:
            chances += np.maximum(own.counts.of_all(names) - less, 0) @ scale[_SHARED:]
        return chances

    def _discount(self) -> float:
        """Return how many requests to ignore for a file that is in the popularity table.

        Every file that passes has just been requested, and one request should not outweigh a table.
        The discount grows with the weight that the table has earned.
        """
        return self.discount * float(self.weights[1])

    def _weights(self, site: Site | None) -> Floats:
        if site is None:
            return self.weights
        seen = min(site.counts.clock, _WEIGHT_MEMORY)
        mixed: Floats = site.weights * seen + self.weights * _SITE_REQUESTS
        return mixed / (seen + _SITE_REQUESTS)

    def _scale(self, site: str | None) -> Floats:
        """Return the factor by which each guess's count is multiplied."""
        if site not in self._scales:
            own = self.sites.get(site) if site else None
            scale = self._weights(own).copy()
            scale[0] /= self.files
            scale[2:_SHARED] /= self.counts.totals + self.horizon
            if own:
                scale[_SHARED:] /= own.counts.totals + max(self.horizon / len(self.sites), 1)
            self._scales[site] = scale
        return self._scales[site]
