"""The cache policy: which client keeps what of the stripes that pass on the link.

A stripe that is sent costs nothing more to keep, for its reader or for any client that overhears
it. Each keeps it, whole or as its share, if that is worth more than what must go. The server and
`replay` both run this. No I/O; time is an argument.
"""

from collections import OrderedDict, defaultdict
from collections.abc import Collection, Hashable, Sequence
from math import inf
from typing import Any

from ..codes.arrays import Array
from ..codes.shares import WHOLE, Share, SlotShare
from ..holdings.desired import DesiredState
from ..holdings.ranked import File
from ..scheduler import QueuedWant
from .concurrency import Concurrency
from .eviction import EvictionQueue
from .utility import Utility

_MARGIN = 1.1  # A swap must gain this much, or equals would replace each other for ever.
_PLAIN_MARGIN = 2.0  # To be sure that the other clients will keep it.
_ONCE = 1.5  # A count that has faded a little.
_FEW = 2  # Clients that are no crowd.
_HORIZON = 0.2  # In waits for the next request for what is given up.
_HORIZON_GAIN = 0.02
_WATCHED_SECONDS, _CODED_SECONDS = 15.0, 2.0  # Shares that are in use stay for this long.
_NOTICE_BYTES = 1000  # Telling a bystander costs the link a good part of this.
_CONCURRENCY_HALF_LIFE, _PLAN_TRUST = 2, 1 / 4  # In caches' worth of delivered bytes.
_REPRICING_DELIVERIES = 16


class AdmissionPolicy:
    def __init__(self, utility: Utility, concurrency: Concurrency) -> None:
        self.utility, self.concurrency = utility, concurrency
        self.caches: dict[str, EvictionQueue] = {}
        self.pressed = False  # Whether any cache has been full.
        self._array: Array | None = None
        self._expected, self._cache_size = 1, 0
        self._in_use: OrderedDict[int, float] = OrderedDict()  # Until when.

    def add(self, site: str, desired: DesiredState, share: SlotShare | None) -> None:
        self.caches[site] = EvictionQueue(site, desired, share)
        self._cache_size = max(self._cache_size, desired.capacity)

    def code_with(self, array: Array, expected: int) -> None:
        """`expected` is how many clients the array was chosen to have busy at once."""
        self._array, self._expected = array, expected
        self._reprice()

    def on_request(self, site: str, file: File) -> None:
        utility = self.utility
        utility.forecast.files = len(utility.ranked.files.sizes)
        utility.forecast.record(site, file.name, utility.prior(file.rank))
        self.concurrency.asked += int(utility.ranked.files.sizes[file.rank])

    def on_watching(self, site: str, file: File, stream: Hashable, now: float) -> None:
        """A viewer wants more of a file, which is part of `stream`."""
        self.concurrency.on_watching(site, stream, now)
        self._use(file, now + _WATCHED_SECONDS)

    def _use(self, file: File, until: float) -> None:
        if self._array is not None and until > self._in_use.get(file.name, 0):
            self._in_use[file.name] = until
            self._in_use.move_to_end(file.name)
            self.utility.in_use.add(file.name)

    def on_delivery(
        self, wants: Sequence[QueuedWant[Any]], waiting: Collection[str], now: float
    ) -> None:
        """A step goes out for `wants`, while these clients wait for others."""
        readers = {want.client for want in wants}
        # Those who read one file together need no coding, and are no crowd.
        together = len({want.stripe for want in wants}) < len(readers)
        others = {client for client in waiting if client not in readers}
        busy = others | ({min(readers)} if together else readers)
        size = sum(want.stripe.size for want in wants)
        self.concurrency.on_delivery(
            size, busy, _CONCURRENCY_HALF_LIFE * self._cache_size or inf, now
        )
        if self.concurrency.deliveries % _REPRICING_DELIVERIES == 0:
            self._reprice()

    def goes_plain(self, site: str, file: File) -> bool:
        """Whether a coded file has become worth holding whole. Only plain stripes are overheard."""
        cache, utility = self.caches.get(site), self.utility
        if (
            cache is None
            or cache.share is None
            or file.name not in cache.desired.names[cache.share]
        ):
            return False
        chance = utility.forecast.chance(None, file.name, utility.prior(file.rank))
        return self._repeated(file) and chance * utility.as_rest > _PLAIN_MARGIN * cache.least(
            utility
        )

    def admit(
        self,
        passing: Sequence[tuple[str, File, int]],
        able: Collection[str],
        now: float,
        *,
        overheard: bool,
    ) -> dict[str, dict[int, Share]]:
        """Who keeps what of a step. Shelves are changed, also of some that keep nothing.

        `passing` are its stripes, each with its reader. Only `able` clients keep any.
        """
        while self._in_use and next(iter(self._in_use.values())) < now:
            self.utility.in_use.remove(self._in_use.popitem(last=False)[0])
        kept: dict[str, dict[int, Share]] = defaultdict(dict)
        offers = {(site, number): file for site, file, number in passing if site in able}
        for _, file, number in passing:
            if not overheard:
                self._use(file, now + _CODED_SECONDS)
            elif self._worth_overhearing(file, number):
                offers.update(((site, number), file) for site in able)
        for (site, number), file in offers.items():
            desired = self.caches[site].desired
            before = desired.size
            if share := self._offer(site, file, number):
                kept[site][number] = share
            elif desired.size != before:
                kept.setdefault(site, {})
        return kept

    def _worth_overhearing(self, file: File, number: int) -> bool:
        small = file.size_of(number) < _NOTICE_BYTES * len(self.caches)
        return not small or self._repeated(file)

    def _repeated(self, file: File) -> bool:
        return bool(self.utility.forecast.counts.of(file.name)[-1] > _ONCE)

    def _offer(self, site: str, file: File, number: int) -> Share | None:
        cache, utility = self.caches[site], self.utility
        desired, size = cache.desired, file.size_of(number)
        held = desired.inventory.share_of(number)
        if held == WHOLE:
            return None
        have = held.size(size) if held else 0
        options: list[Share] = [WHOLE]
        if held != cache.share and (share := utility.codes(file, cache.share)):
            options.append(share)
        for option in options:
            more = option.size(size) - have
            if desired.lacks(more) <= 0 or self._displace(cache, file, option, more):
                listed = file.name in desired.names[option]
                desired.keep(file, number, option)
                if not listed:
                    cache.add(utility, file, option)
                return option
        return None

    def _displace(self, cache: EvictionQueue, file: File, option: Share, size: int) -> bool:
        utility, site, forecast = self.utility, cache.site, self.utility.forecast
        if size > cache.desired.capacity or (least := cache.least(utility)) == inf:
            return False
        gain = _HORIZON_GAIN if self.pressed else 1
        forecast.set_horizon(forecast.horizon * (_HORIZON / least / forecast.horizon) ** gain)
        self.pressed = True
        # Whatever the forecast, a reader's second miss in a row is its last, as with any cache.
        # In a crowd that would cost more, since others' steps rely on the shares that must go.
        alone = self._array is None or self.concurrency.present <= _FEW
        again = alone and option == WHOLE and forecast.asked_again(site, file.name)
        limit = inf if again else utility.of(site, file, option, cache.share) / _MARGIN

        def spared(name: int) -> bool:
            return name == file.name or (again and forecast.asked_again(site, name))

        return least < limit and cache.make_room(utility, size, limit, spared)

    def _reprice(self) -> None:
        if self._array is not None:
            trust = self._cache_size * _PLAN_TRUST
            self.utility.set_price(
                self._array, self.concurrency.price(self._array, self._expected, trust)
            )
