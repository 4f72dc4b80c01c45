"""Eviction: making room in one cache, which may remove shares from all the caches."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from math import inf

from pyroaring import BitMap

from ..codes.shares import WHOLE, Share
from ..holdings.desired import DesiredState
from ..holdings.ranked import File
from ..planning.plan import coded_share
from .queue import Candidate, EvictionQueue, Held
from .utility import Utility

# Eviction tries to free at least this fraction of a cache, so that its client is told less often.
_SPARE_SHARE = 1 / 2000


@dataclass(eq=False)
class SiteCache:
    """The policy's view of one cache. `queue` has the files that the site holds for itself."""

    site: str
    desired: DesiredState
    share: Share | None  # This is the site's share, if it is a member of the array.
    queue: EvictionQueue
    # These queues evict shares at this site alone, to make room for required files. The first queue
    # spares the shares that pushes need.
    shares: tuple[EvictionQueue, EvictionQueue]


class Evictor:
    """The eviction queues: one for each cache, and one for the coded set that the members share."""

    def __init__(self, utility: Utility) -> None:
        self.utility, self.rules = utility, utility.rules
        self.caches: dict[str, SiteCache] = {}
        self.coded = EvictionQueue(utility, None, self._coded_set)
        self.pushed = BitMap()  # These files are on their way to some site.

    def add(self, site: str, desired: DesiredState, member: int | None) -> None:
        """Add a site's cache. `member` is its number in the array, which determines its share."""

        def own() -> dict[Held, BitMap]:
            required = desired.required_names
            return {
                held: names - required for held, names in desired.names.items() if held != share
            }

        def shares(*, sparing: bool) -> dict[Held, BitMap]:
            names = desired.names[share] - desired.required_names if share else BitMap()
            return {None: names - self.pushed if sparing else names}

        array = self.utility.array
        share = coded_share(array, member) if array and member is not None else None
        first, last = (
            EvictionQueue(self.utility, None, partial(shares, sparing=s)) for s in (True, False)
        )
        queue = EvictionQueue(self.utility, site, own, desired.foreseen)
        self.caches[site] = SiteCache(site, desired, share, queue, (first, last))
        (self.utility.members.add if share else self.utility.members.discard)(site)
        self.coded.invalidate()

    def remove(self, site: str) -> None:
        self.caches.pop(site, None)
        self.utility.members.discard(site)

    def least(self, cache: SiteCache, spared: File) -> float:
        """Return the utility of the next byte that this cache would evict."""
        coded = self.coded.least(spared.name) if cache.share else inf
        objects = cache.desired.reserve_utility if cache.desired.reserved else inf
        return min(cache.queue.least(spared.name), coded, objects)

    def make_room(
        self,
        cache: SiteCache,
        size: int,
        limit: float,
        spared: int,
        members: Sequence[SiteCache],
        *,
        shared: bool = False,
        shares: EvictionQueue | None = None,
    ) -> bool:
        """Make room for `size` more bytes, evicting only what costs less than `limit`.

        Return whether that worked. Shares are evicted at all `members` at once. `shared` means that
        all of those members need the room.
        """
        shares = shares or self.coded
        while (lacking := cache.desired.lacks(size)) > 0:
            own = cache.queue.first(spared)
            coded = shares.first(spared) if cache in members else None
            cost = own.utility if own else inf
            # Trimming has a margin, because a file must be sent to become whole again.
            trims = own and own.held == WHOLE and own.name in self.utility.codable
            regret = cost * (self.rules.trim_margin if trims else 1)
            if coded and coded.utility < min(regret, limit):
                price = coded.utility if shared else self._price_of(coded, cache, lacking, members)
                price *= self.rules.coded_margin / self.rules.swap_margin if limit < inf else 1
                own, cost = (own, cost) if regret <= price else (None, price)
            if cache.desired.reserved and cache.desired.reserve_utility < min(cost, limit):
                cache.desired.reserved -= min(lacking, cache.desired.reserved)
                continue
            if cost >= limit:
                return False
            freed = max(lacking, int(cache.desired.capacity * _SPARE_SHARE))
            if own:
                self._evict(cache, own, freed)
            elif coded:
                self._evict_shares(coded, freed, members, shares)
        return True

    def force_room(self, cache: SiteCache, size: int) -> bool:
        """Make room at any price, and at this site alone. Return whether that worked.

        Files in use, prefetched files and the openings are evicted last.
        """
        members, (sparing, last) = [cache] if cache.share else [], cache.shares

        def evict(shares: EvictionQueue) -> bool:
            return self.make_room(cache, size, inf, -1, members, shared=True, shares=shares)

        def evict_afresh(shares: EvictionQueue) -> bool:
            cache.queue.invalidate()
            shares.invalidate()
            return evict(shares)

        if evict(sparing) or evict_afresh(sparing) or evict(last):
            return True
        in_use, self.utility.in_use = self.utility.in_use, BitMap()
        cache.desired.release(self.utility.ranked)
        try:
            return evict_afresh(last)
        finally:
            self.utility.in_use = in_use

    def _price_of(
        self, coded: Candidate, cache: SiteCache, size: int, members: Sequence[SiteCache]
    ) -> float:
        """Return the price of evicting shares to make room at one site.

        The other members lose their shares too, and they may not need the room.
        """
        requests, loss = self.utility.forecast.requests, 0.0
        for other in members:
            if other is not cache and self.rules.group_price:
                use = other.queue.least() if other.desired.lacks(size) > 0 else 0
                loss += max(coded.utility - use, 0) * requests(other.site)
        return coded.utility + loss / max(requests(cache.site), 1)

    def _evict(self, cache: SiteCache, victim: Candidate, size: int) -> None:
        desired, held, file = cache.desired, victim.held, self.utility.ranked.named(victim.name)
        assert held is not None
        if file and victim.name in desired.names[held]:
            left = cache.share if held == WHOLE and self.utility.trims(cache.site, file) else None
            if left:
                self.queue(cache, file, left)
            if desired.evict(file, held, left, size):
                return
        desired.names[held].discard(victim.name)
        cache.queue.remove(victim)

    def _evict_shares(
        self, victim: Candidate, size: int, members: Sequence[SiteCache], shares: EvictionQueue
    ) -> None:
        file, left = self.utility.ranked.named(victim.name), False
        for cache in members:
            assert cache.share is not None
            if file and cache.desired.evict(file, cache.share, None, size):
                left = True
            else:
                cache.desired.names[cache.share].discard(victim.name)
        if not left:
            shares.remove(victim)
            self.utility.codable.discard(victim.name)

    def queue(self, cache: SiteCache, file: File, held: Share) -> None:
        """Put a file in the right eviction queue. Call this before the cache holds it as `held`."""
        if file.name in cache.desired.names[held]:
            return
        if held != cache.share:
            if file.name not in cache.desired.required_names:
                cache.queue.add(file, held)
        elif not any(file.name in each for each, _ in self._members()):
            self.coded.add(file, None)

    def _members(self) -> list[tuple[BitMap, BitMap]]:
        """Return, for each member, the files that it holds coded and those that it holds whole."""
        names = ((each.desired.names, each.share) for each in self.caches.values())
        return [(held[share], held[WHOLE]) for held, share in names if share]

    def _coded_set(self) -> dict[Held, BitMap]:
        members = self._members()
        coded = BitMap().union(*(shares for shares, _ in members))
        whole = BitMap.intersection(*(wholes for _, wholes in members)) if members else BitMap()
        self.utility.codable = coded | whole
        return {None: coded}
