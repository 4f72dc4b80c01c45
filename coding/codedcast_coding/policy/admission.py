"""Admission: which clients keep which stripes of a step, and what they evict to make room."""

from collections import Counter, OrderedDict, defaultdict
from collections.abc import Collection, Hashable, Iterable, Sequence
from enum import StrEnum
from math import inf
from typing import Any

from pyroaring import BitMap

from ..codes.arrays import Array
from ..codes.shares import WHOLE, Share
from ..holdings.desired import DesiredState
from ..holdings.ranked import File
from ..scheduler import QueuedWant
from .concurrency import Concurrency
from .eviction import Evictor, SiteCache
from .utility import Utility

# A coded byte's price changes slowly and is costly to compute, so it is updated only this often.
_REPRICING_DELIVERIES = 16

Kept = dict[str, dict[int, Share]]  # This gives the share that is kept, by site and stripe.


class Refusal(StrEnum):
    """Why a cache does not keep a stripe that it is offered."""

    TOO_LARGE = "it is larger than the cache"
    NOTHING_TO_EVICT = "all that the cache holds is pinned, pushed or in use"
    LOW_UTILITY = "it is worth less than what it would evict"


class AdmissionPolicy:
    """The policy that learns from requests and steps, and changes the caches' desired states."""

    def __init__(self, utility: Utility, concurrency: Concurrency) -> None:
        self.utility, self.concurrency, self.rules = utility, concurrency, utility.rules
        utility.forecast.discount = self.rules.discount
        self._evictor = evictor = Evictor(utility)
        self.caches, self.coded, self.remove = evictor.caches, evictor.coded, evictor.remove
        self.refusals: Counter[Refusal] = Counter()
        self.pressed = False  # This becomes true once any cache has been full.
        self._expected, self._cache_size = 1, 0
        # Each file is in use until its time here.
        self._in_use: OrderedDict[int, float] = OrderedDict()

    def add(self, site: str, desired: DesiredState, member: int | None) -> None:
        """Add a site's cache. `member` is its number in the array, which determines its share."""
        self._evictor.add(site, desired, member)
        self._cache_size = max(self._cache_size, desired.capacity)

    def code_with(self, array: Array, expected: int) -> None:
        """Start coding with an array that was chosen for `expected` clients busy at once."""
        self._expected = expected
        self._reprice(array)

    def on_request(self, site: str, file: File) -> None:
        utility = self.utility
        utility.forecast.files = len(utility.ranked.files.sizes)
        utility.forecast.record(site, file.name, utility.prior(file.rank))
        self.concurrency.asked += int(utility.ranked.files.sizes[file.rank])

    def on_watching(self, site: str, file: File, stream: Hashable, now: float) -> None:
        """Record that a viewer wants more of a file, which is part of `stream`."""
        self.concurrency.on_watching(site, stream, now)
        self._use(file, now)

    def on_delivery(
        self, wants: Sequence[QueuedWant[Any]], waiting: Collection[str], payload: float, now: float
    ) -> None:
        """Record that a step of `payload` bytes goes out for `wants`.

        `waiting` lists the clients that are waiting for other steps.
        """
        readers = {want.client for want in wants}
        # Clients that read one file together need no coding, so they count as one.
        together = len({want.stripe for want in wants}) < len(readers)
        busy = set(waiting) - readers | ({min(readers)} if together else readers)
        size = sum(want.stripe.size for want in wants)
        if all(want.share for want in wants):
            self.concurrency.on_coded(size, payload)
        half_life = self.rules.concurrency_half_life * self._cache_size or inf
        self.concurrency.on_delivery(size, busy, half_life, now)
        if self.utility.array and self.concurrency.deliveries % _REPRICING_DELIVERIES == 0:
            self._reprice(self.utility.array)

    def goes_plain(self, site: str, file: File) -> bool:
        """Return whether to send a coded file plain, so that every site can keep it whole.

        This is the only change that costs bytes on the link, and it must be repaid within
        `payback`. Its estimated cost rises with the link's load, so it waits for a quiet hour
        unless it is urgent.
        """
        cache, utility = self.caches.get(site), self.utility
        coded = cache and cache.share and file.name in cache.desired.names[cache.share]
        if not (coded and utility.array and 0 < (least := self.coded.least(file.name)) < inf):
            return False
        rest = 1 - utility.array.cached / utility.array.rows
        saving = (utility.of_rest(file) - least * self.rules.coded_margin) * rest
        cost = (1 - utility.as_rest * rest) * self.concurrency.pressure
        return saving * self.rules.payback / least > max(cost, 0)

    def admit(
        self,
        passing: Sequence[tuple[str, File, int]],
        able: Collection[str],
        now: float,
        *,
        overheard: bool,
    ) -> Kept:
        """Decide which sites keep which stripes of a step, and return the shares that they keep.

        `passing` lists the step's stripes, each with the site that asked for it. Only the caches of
        `able` clients are changed. A cache that only evicts is in the result too, with no shares.
        """
        self._expire_uses(now)
        offers: dict[int, tuple[File, dict[str, BitMap]]] = {}
        for site, file, number in passing:
            offers.setdefault(file.name, (file, defaultdict(BitMap)))[1][site].add(number)
            if not overheard:
                self._use(file, now)
        caches = [self.caches[site] for site in able]
        members, kept = [cache for cache in caches if cache.share], Kept()
        self.coded.first()  # This call refreshes `utility.codable` if it is stale.
        for file, by_reader in offers.values():
            numbers = BitMap().union(*by_reader.values())
            heard = overheard and self._worth_overhearing(file)
            coding = heard and self._joins_coded_set(file, numbers, members)
            # If all sites will keep the file whole, the room that one makes helps the others too.
            by_all = heard and self.utility.of_rest(file) > self.coded.least(file.name)
            for cache in caches:
                if offered := numbers if heard else by_reader.get(cache.site):
                    refusal = self._keep(cache, file, offered, WHOLE, members, kept, by_all)
                    if refusal and coding and cache.share:
                        refusal = self._keep(cache, file, offered, cache.share, members, kept, True)
                    if refusal:
                        self.refusals[refusal] += len(offered)
        return _changed(caches, kept)

    def refusal(self, site: str, file: File) -> Refusal | None:
        """Return why a site would not keep a file that passed now, or None. No cache changes."""
        if (cache := self.caches.get(site)) is None:
            return None
        size, utility = cache.desired.growth(file, file.stripes[:1], WHOLE), self.utility
        if cache.desired.lacks(size) <= 0:
            return None
        if size > cache.desired.capacity:
            return Refusal.TOO_LARGE
        if (least := self._evictor.least(cache, file)) == inf:
            return Refusal.NOTHING_TO_EVICT
        share = utility.of(None, file, None) if cache.share and utility.codes(file) else 0
        useful = max(utility.of(site, file, WHOLE), share) > least * self.rules.swap_margin
        return None if useful else Refusal.LOW_UTILITY

    def reserve(
        self, site: str, size: int, reuse: float, stay: float, able: Collection[str]
    ) -> None:
        """Leave up to `size` bytes of a cache to its small objects, which the site itself manages.

        The fraction `reuse` of the objects is requested again within `stay` requests for files.
        That gives them a utility, with which they compete against the files. Only the caches of
        `able` clients are changed.
        """
        cache, rules = self.caches[site], self.rules
        desired, members = cache.desired, [c for c in map(self.caches.get, able) if c and c.share]
        desired.reserve_utility = max(reuse, rules.least_reuse) / (stay + 1)
        desired.reserved = min(desired.reserved, size := min(size, desired.capacity))
        if more := size - desired.reserved:
            self.coded.first()  # This call refreshes `utility.codable` if it is stale.
            self._evictor.make_room(
                cache, more, reuse / (stay + 1) / rules.swap_margin, -1, members
            )
            desired.reserved += max(more - max(desired.lacks(more), 0), 0)

    def require(self, site: str, names: BitMap, stripes: BitMap) -> None:
        """Protect these files from eviction at a site. If its cache is overfull, evict others."""
        cache = self.caches[site]
        if (names, stripes) != (cache.desired.required_names, cache.desired.required):
            cache.desired.require(self.utility.ranked, names, stripes)
            for queue in (cache.queue, *cache.shares):
                queue.invalidate()
        if stripes and cache.desired.lacks(0) > 0:
            self.coded.first()  # This call refreshes `utility.codable` if it is stale.
            self._evictor.force_room(cache, 0)

    def on_pushing(self, names: BitMap) -> None:
        """Protect the shares of files that are being pushed, since steps are coded with them."""
        if not names <= self._evictor.pushed:
            for cache in self.caches.values():
                cache.shares[0].invalidate()
        self._evictor.pushed = names

    def admit_required(self, passing: Sequence[tuple[str, File, int]], now: float) -> Kept:
        """Make each site keep these required stripes whole. Room is made only now, as they pass."""
        self._expire_uses(now)
        for _, file, _ in passing:
            self._use(file, now)
        self.coded.first()  # This call refreshes `utility.codable` if it is stale.
        kept = Kept()
        for site, file, number in passing:
            cache, numbers = self.caches[site], BitMap([number])
            if self._evictor.force_room(cache, cache.desired.growth(file, numbers, WHOLE)):
                self._evictor.queue(cache, file, WHOLE)
                cache.desired.keep(file, numbers, WHOLE)
                kept.setdefault(site, {})[number] = WHOLE
        return kept

    def foresee(self, site: str, names: BitMap) -> None:
        """Protect these files at a site for prefetch, in place of the files protected before."""
        cache, ranked = self.caches[site], self.utility.ranked
        desired = cache.desired
        released = (desired.foreseen - names - desired.required_names) & desired.names[WHOLE]
        desired.foreseen &= names  # The cache's queue shares this set, so update it in place.
        desired.foreseen |= names
        for file in filter(None, map(ranked.named, released)):
            cache.queue.add(file, WHOLE)

    def on_riding(self, files: Iterable[File], now: float) -> None:
        """Protect these files' shares, since a step for readers is being coded with them."""
        for file in files:
            self._use(file, now)

    def admit_foreseen(
        self, passing: Sequence[tuple[str, File, int, bool]], able: Collection[str], now: float
    ) -> Kept:
        """Make each site keep these prefetched stripes whole, and return the same as `admit`.

        A stripe that is marked True may evict whatever is worth least. All sites need room for
        prefetch, so shares are evicted at all of them.
        """
        self._expire_uses(now)
        caches = [self.caches[site] for site in able]
        members, kept = [cache for cache in caches if cache.share], Kept()
        self.coded.first()  # This call refreshes `utility.codable` if it is stale.
        for _, file, *_ in passing:
            if file.name in self.utility.codable:
                self._use(file, now)
        for site, file, number, displaces in passing:
            cache, numbers = self.caches[site], BitMap([number])
            size, limit = cache.desired.growth(file, numbers, WHOLE), inf if displaces else 0
            if self._evictor.make_room(cache, size, limit, file.name, members, shared=True):
                self._evictor.queue(cache, file, WHOLE)
                cache.desired.keep(file, numbers, WHOLE)
                kept.setdefault(site, {})[number] = WHOLE
        return _changed(caches, kept)

    def _keep(
        self,
        cache: SiteCache,
        file: File,
        numbers: BitMap,
        option: Share,
        members: list[SiteCache],
        kept: Kept,
        shared: bool,
    ) -> Refusal | None:
        desired, nothing = cache.desired, BitMap()
        shares = desired.inventory.shares
        if not (numbers := numbers - shares.get(WHOLE, nothing) - shares.get(option, nothing)):
            return None
        size = desired.growth(file, numbers, option)
        if desired.lacks(size) > 0:
            if size > desired.capacity:
                return Refusal.TOO_LARGE
            if not self._follow_price(cache, file):
                return Refusal.NOTHING_TO_EVICT
            # `_joins_coded_set` has already weighed a share's price for all members together.
            value = self.utility.of(cache.site, file, WHOLE) if option == WHOLE else inf
            limit = value / self.rules.swap_margin
            if not self._evictor.make_room(cache, size, limit, file.name, members, shared=shared):
                return Refusal.LOW_UTILITY
        self._evictor.queue(cache, file, option)
        desired.keep(file, numbers, option)
        kept.setdefault(cache.site, {}).update(dict.fromkeys(numbers, option))
        return None

    def _joins_coded_set(self, file: File, numbers: BitMap, members: list[SiteCache]) -> bool:
        """Return whether the members should keep their shares of a file, and mark it codable if so.

        A share is useful only if every member holds one, so the members decide together.
        """
        if not (members and self.utility.codes(file)):
            return False
        if file.name not in self.utility.codable:
            coded, prices = self.coded.least(file.name), []
            for cache in members:
                assert cache.share is not None
                full = cache.desired.lacks(cache.desired.growth(file, numbers, cache.share)) > 0
                prices.append(cache.queue.least(file.name) if full else 0)
            # If one member must evict shares, all the members lose them.
            price = coded if max(prices) > coded else sum(prices) / len(prices)
            if self.utility.of(None, file, None) <= price * self.rules.coded_margin:
                return False
            self.utility.codable.add(file.name)
        return True

    def _follow_price(self, cache: SiteCache, file: File) -> bool:
        """Adjust the forecast's horizon to the price of room. Return False if nothing can go."""
        forecast, rules = self.utility.forecast, self.rules
        # Shares that save nothing are as good as free room, so they set no price.
        if 0 < (least := self._evictor.least(cache, file)) < inf:
            gain = rules.horizon_gain if self.pressed else 1
            change = rules.horizon / least / forecast.horizon
            forecast.set_horizon(forecast.horizon * change**gain)
            self.pressed = True
        return least < inf

    def _expire_uses(self, now: float) -> None:
        while self._in_use and next(iter(self._in_use.values())) < now:
            self.utility.in_use.remove(self._in_use.popitem(last=False)[0])

    def _use(self, file: File, now: float) -> None:
        if self.utility.array and self.rules.in_use_seconds:
            self._in_use[file.name] = now + self.rules.in_use_seconds
            self._in_use.move_to_end(file.name)
            self.utility.in_use.add(file.name)

    def _worth_overhearing(self, file: File) -> bool:
        size = self.utility.ranked.files.sizes[file.rank]
        small = size < self.rules.notice_bytes * len(self.caches)
        repeated = small and self.utility.forecast.counts.of(file.name)[-1] > self.rules.repeated
        return self.rules.overhearing and (not small or bool(repeated))

    def _reprice(self, array: Array) -> None:
        trust = self._cache_size * self.rules.plan_trust
        self.utility.set_price(array, self.concurrency.price(array, self._expected, trust))


def _changed(caches: Sequence[SiteCache], kept: Kept) -> Kept:
    return {c.site: kept.get(c.site, {}) for c in caches if c.desired.changes or c.site in kept}
