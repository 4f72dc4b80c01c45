"""Admission: which client keeps what of a step, and what it evicts for that."""

from collections import Counter, OrderedDict, defaultdict
from collections.abc import Collection, Hashable, Sequence
from enum import StrEnum
from math import inf
from typing import Any

from ..codes.arrays import Array
from ..codes.shares import WHOLE, RandomShare, Share
from ..holdings.desired import DesiredState
from ..holdings.ranked import File
from ..planning.plan import coded_share
from ..scheduler import QueuedWant
from .concurrency import Concurrency
from .eviction import EvictionQueue
from .utility import Utility

_REPRICING_DELIVERIES = 16  # The price of a coded byte moves slowly, and is dear to work out.


class Refusal(StrEnum):
    """Why a cache does not keep a stripe that it is offered."""

    TOO_LARGE = "larger than the cache"
    NOTHING_TO_EVICT = "all that it holds is pinned or in use"
    LOW_UTILITY = "worth less than what would be evicted"


class AdmissionPolicy:
    """Learns from requests and steps, and changes the caches' desired states."""

    def __init__(self, utility: Utility, concurrency: Concurrency) -> None:
        self.utility, self.concurrency, self.rules = utility, concurrency, utility.rules
        self.caches: dict[str, EvictionQueue] = {}
        self.refusals: Counter[Refusal] = Counter()
        self.pressed = False  # Whether any cache has been full.
        self._expected, self._cache_size = 1, 0
        self._in_use: OrderedDict[int, float] = OrderedDict()  # Until when.

    def add(self, site: str, desired: DesiredState, member: int | None) -> None:
        """`member` is its place under the array, which gives its share."""
        array = self.utility.array
        share = coded_share(array, member) if array and member is not None else None
        assert not isinstance(share, RandomShare)
        self.caches[site] = EvictionQueue(site, desired, share)
        self._cache_size = max(self._cache_size, desired.capacity)

    def code_with(self, array: Array, expected: int) -> None:
        """`expected` is how many clients the array was chosen to have busy at once."""
        self._expected = expected
        self._reprice(array)

    def on_request(self, site: str, file: File) -> None:
        utility = self.utility
        utility.forecast.files = len(utility.ranked.files.sizes)
        utility.forecast.record(site, file.name, utility.prior(file.rank))
        self.concurrency.asked += int(utility.ranked.files.sizes[file.rank])

    def on_watching(self, site: str, file: File, stream: Hashable, now: float) -> None:
        """A viewer wants more of a file, which is part of `stream`."""
        self.concurrency.on_watching(site, stream, now)
        self._use(file, now + self.rules.watched_seconds)

    def _use(self, file: File, until: float) -> None:
        if self.utility.array and until > self._in_use.get(file.name, 0):
            self._in_use[file.name] = until
            self._in_use.move_to_end(file.name)
            self.utility.in_use.add(file.name)

    def on_delivery(
        self, wants: Sequence[QueuedWant[Any]], waiting: Collection[str], now: float
    ) -> None:
        """A step goes out for `wants`, while these clients wait for others."""
        readers = {want.client for want in wants}
        # Those who read one file together need no coding, so they count as one.
        together = len({want.stripe for want in wants}) < len(readers)
        others = {client for client in waiting if client not in readers}
        busy = others | ({min(readers)} if together else readers)
        size = sum(want.stripe.size for want in wants)
        half_life = self.rules.concurrency_half_life * self._cache_size or inf
        self.concurrency.on_delivery(size, busy, half_life, now)
        if self.utility.array and self.concurrency.deliveries % _REPRICING_DELIVERIES == 0:
            self._reprice(self.utility.array)

    def goes_plain(self, site: str, file: File) -> bool:
        """Whether a coded file has become worth holding whole. Only plain stripes are overheard."""
        cache, utility = self.caches.get(site), self.utility
        if not (cache and cache.share and file.name in cache.desired.names[cache.share]):
            return False
        whole = utility.forecast.chance(None, file.name, utility.prior(file.rank)) * utility.as_rest
        return self._repeated(file) and whole > self.rules.promotion_margin * cache.least(utility)

    def admit(
        self,
        passing: Sequence[tuple[str, File, int]],
        able: Collection[str],
        now: float,
        *,
        overheard: bool,
    ) -> dict[str, dict[int, Share]]:
        """Who keeps what of a step. A cache that evicted in vain is listed too, with nothing.

        `passing` are its stripes, each with its reader. Only `able` clients keep any.
        """
        while self._in_use and next(iter(self._in_use.values())) < now:
            self.utility.in_use.remove(self._in_use.popitem(last=False)[0])
        kept: dict[str, dict[int, Share]] = defaultdict(dict)
        offers = {(site, number): file for site, file, number in passing if site in able}
        for _, file, number in passing:
            if not overheard:
                self._use(file, now + self.rules.coded_seconds)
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
        small = file.size_of(number) < self.rules.notice_bytes * len(self.caches)
        return self.rules.overhearing and (not small or self._repeated(file))

    def _repeated(self, file: File) -> bool:
        return bool(self.utility.forecast.counts.of(file.name)[-1] > self.rules.repeated)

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
            refusal = (
                self._evict_for(cache, file, option, more) if desired.lacks(more) > 0 else None
            )
            if refusal is None:
                listed = file.name in desired.names[option]
                desired.keep(file, number, option)
                if not listed:
                    cache.add(utility, file, option)
                return option
        self.refusals.update([refusal] if refusal else [])
        return None

    def _evict_for(
        self, cache: EvictionQueue, file: File, option: Share, size: int
    ) -> Refusal | None:
        utility, site, forecast, rules = self.utility, cache.site, self.utility.forecast, self.rules
        if size > cache.desired.capacity:
            return Refusal.TOO_LARGE
        if (least := cache.least(utility)) == inf:
            return Refusal.NOTHING_TO_EVICT
        gain = rules.horizon_gain if self.pressed else 1
        forecast.set_horizon(forecast.horizon * (rules.horizon / least / forecast.horizon) ** gain)
        self.pressed = True

        def missed_again(name: int) -> bool:
            return forecast.latest(site, name) > rules.second_miss

        alone = utility.array is None or self.concurrency.present <= rules.few_clients
        again = alone and option == WHOLE and missed_again(file.name)
        limit = inf if again else utility.of(site, file, option, cache.share) / rules.swap_margin

        def spared(name: int) -> bool:
            return name == file.name or (again and missed_again(name))

        made = least < limit and cache.make_room(utility, size, limit, spared)
        return None if made else Refusal.LOW_UTILITY

    def _reprice(self, array: Array) -> None:
        trust = self._cache_size * self.rules.plan_trust
        self.utility.set_price(array, self.concurrency.price(array, self._expected, trust))
