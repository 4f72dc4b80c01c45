"""The shelves: what the caches that traffic has changed should hold.

Until then a cache has none, and follows the plan. A shelf is not saved: after a restart it is made
again from what its client turns out to hold.
"""

from collections.abc import Iterable
from dataclasses import replace
from math import inf

import numpy as np
from pyroaring import BitMap

from codedcast_coding.caches.crowd import Crowd
from codedcast_coding.caches.forecast import Forecast
from codedcast_coding.caches.keeper import Keeper
from codedcast_coding.caches.ranked import File, Ranked, Wishes
from codedcast_coding.caches.self_planning import array_of
from codedcast_coding.caches.shelf import Shelf
from codedcast_coding.caches.stock import as_numbers
from codedcast_coding.caches.worth import Worth
from codedcast_coding.shares import WHOLE, SlotShare

from ..registry import Enrolment, Registry
from .cache import Cache
from .targets import Targets

_BARE = 0.75  # A cache that returns less full than this has lost its store, or has grown.


class Shelves:
    def __init__(self, registry: Registry, targets: Targets, forecast: Forecast, crowd: Crowd):
        self._registry, self.targets, self._ranked = registry, targets, targets.ranked
        popularity = np.array(targets.saved.popularity)
        self.keeper = Keeper(Worth(forecast, targets.ranked, popularity, targets.pinned), crowd)
        self._late_pins = targets.late_pins()
        self._price()

    def of(self, name: str) -> Shelf | None:
        cache = self.keeper.caches.get(name)
        return cache.shelf if cache else None

    def open(self, caches: Iterable[tuple[Enrolment, Cache]]) -> None:
        """Give these caches shelves, with what they hold."""
        clients = []
        for client, cache in caches:
            shelf = Shelf(client.cache_size, self._ranked, cache.held.shares, cache.catalog)
            self._seat(client, shelf)
            clients.append(client)
        self._registry.mark_adapted(clients)

    def wishes(self, client: Enrolment, cache: Cache) -> Wishes | None:
        """None if the cache is to be left as it is."""
        planned, shelf = self._planned(client), self.of(client.name)
        if shelf is not None:
            self._reconcile(shelf, cache, planned)
        elif not self.targets.saved.placed:
            return None
        elif client.adapted:
            self.open([(client, cache)])
            shelf = self.keeper.caches[client.name].shelf
            if shelf.size < _BARE * planned.size:
                shelf.take_up(self._ranked, planned.shares)
                self._notice(shelf, planned.catalog - shelf.catalog)
        elif self._late_pins:
            shelf = Shelf(client.cache_size, self._ranked, planned.shares, planned.catalog)
            self._seat(client, shelf)
            self._registry.mark_adapted([client])
        else:
            return planned
        self._hold_pins(client, shelf)
        shelf.take_changes()  # The review that follows finds them all.
        return shelf.wishes

    def follow(self, targets: Targets) -> None:
        """The library has changed, or the array. What was planned for changed files is fetched."""
        old, new, worth = self._ranked, targets.ranked, self.keeper.worth
        self.targets, self._ranked, self._late_pins = targets, new, targets.late_pins()
        worth.ranked, worth.pinned = new, targets.pinned
        self._price()
        if not self.keeper.caches:
            return
        gone, unlisted = old.stripes - new.stripes, old.keys - new.keys
        fresh, changed = new.stripes - old.stripes, _files(new, new.keys - old.keys)
        for name, cache in list(self.keeper.caches.items()):
            client, shelf = self._registry.clients[name], cache.shelf
            shelf.remove_all(old, gone)
            shelf.unlist(old, unlisted)
            if fresh:
                planned = self._planned(client).shares
                shelf.take_up(new, {share: each & fresh for share, each in planned.items()})
            for file in changed:
                shelf.notice(file)
            self._seat(client, shelf)

    def _planned(self, client: Enrolment) -> Wishes:
        return self.targets.wishes(client.cache_size, client.number)

    def _price(self) -> None:
        if array := array_of(self.targets.plan):
            expected = round(self.targets.saved.active * len(self._registry.clients))
            self.keeper.code_with(array, max(expected, 1))

    def _seat(self, client: Enrolment, shelf: Shelf) -> None:
        array, share = array_of(self.targets.plan), None
        if array and client.number is not None:
            share = SlotShare(array, client.number % array.slots)
        self.keeper.add(client.name, shelf, share)

    def _reconcile(self, shelf: Shelf, cache: Cache, planned: Wishes) -> None:
        """What was kept because it was free is not worth sending again when it is lost."""
        nothing, lost = BitMap(), BitMap()
        for share, numbers in shelf.stock.shares.items():
            lost |= (
                numbers - cache.held.shares.get(share, nothing) - planned.shares.get(share, nothing)
            )
        shelf.remove_all(self._ranked, lost)
        for share, numbers in cache.held.shares.items():
            if share != WHOLE:
                shelf.take_up(self._ranked, {share: numbers & lost})
        if lost:
            ranks, _ = self._ranked.measure(as_numbers(lost))
            shelf.unlist(self._ranked, BitMap(self._ranked.files.keys[ranks].tolist()))

    def _hold_pins(self, client: Enrolment, shelf: Shelf) -> None:
        if not self.targets.pinned:
            return
        ranked, late = self._ranked, self._late_pins
        pinned = ranked.leading(self.targets.saved.pinned).union(*(file.stripes for file in late))
        if lacking := pinned - shelf.stock.shares.get(WHOLE, BitMap()):
            shelf.put_all(ranked, WHOLE, lacking)
        ranks = ranked.places(as_numbers(self.targets.pinned))
        keys = ranked.files.keys[ranks[ranks >= 0]]
        self._notice(shelf, (BitMap(keys.tolist()) & ranked.keys) - shelf.catalog)
        if shelf.lacks(0) > 0:
            (victims := self.keeper.caches[client.name]).outdate()
            worth = replace(self.keeper.worth, in_use=BitMap())
            victims.make_room(worth, 0, inf, lambda name: False)

    def _notice(self, shelf: Shelf, keys: BitMap) -> None:
        for file in _files(self._ranked, keys):
            shelf.notice(file)


def _files(ranked: Ranked, keys: BitMap) -> list[File]:
    return [ranked.file(rank) for rank in ranked.places(as_numbers(keys)).tolist()]
