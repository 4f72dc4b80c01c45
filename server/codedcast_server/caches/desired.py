"""What each cache should hold: the plan's target set, until traffic gives it a desired state.

Desired states are not saved. After a restart, each is made again from what its client holds.
"""

from collections.abc import Iterable

import numpy as np
from pyroaring import BitMap

from codedcast_coding.codes.shares import WHOLE
from codedcast_coding.holdings.desired import DesiredState
from codedcast_coding.holdings.digests import as_numbers
from codedcast_coding.holdings.ranked import File, Ranked, TargetSet
from codedcast_coding.policy.admission import AdmissionPolicy
from codedcast_coding.policy.rules import CacheRules
from codedcast_coding.policy.self_planning import array_of
from codedcast_coding.policy.utility import Utility

from ..plan.targets import Targets
from ..registry import Enrolment, Registry
from .cache import ClientCache
from .checkpoint import Restored

_BARE = 0.75  # A cache that returns less full than this has lost its store, or has grown.


class DesiredStates:
    """The cache policy for one plan, kept in line with the library, the pins and the caches."""

    def __init__(self, registry: Registry, targets: Targets, past: Restored, rules: CacheRules):
        self._registry, self.targets, self._ranked = registry, targets, targets.ranked
        popularity = np.array(targets.saved.popularity)
        utility = Utility(past.forecast, targets.ranked, popularity, targets.pinned, rules)
        self.policy = AdmissionPolicy(utility, past.concurrency)
        self._late_pins = targets.late_pins()
        self._price()

    def of(self, name: str) -> DesiredState | None:
        cache = self.policy.caches.get(name)
        return cache.desired if cache else None

    def open(self, caches: Iterable[tuple[Enrolment, ClientCache]]) -> None:
        """Give these caches desired states, with what they hold."""
        clients = []
        for client, cache in caches:
            desired = DesiredState(client.cache_size, self._ranked, cache.shares, cache.catalog)
            self.policy.add(client.name, desired, client.number)
            self._reserve(client, cache, evicts=False)
            clients.append(client)
        self._registry.mark_adapted(clients)

    def target_set(self, client: Enrolment, cache: ClientCache) -> TargetSet | None:
        """None if the cache is to be left as it is."""
        planned, desired = self._planned(client), self.of(client.name)
        if desired is not None:
            self._reconcile(desired, cache, planned)
        elif not self.targets.saved.placed:
            return None
        elif client.adapted:
            self.open([(client, cache)])
            desired = self.policy.caches[client.name].desired
            if desired.size < _BARE * planned.size:
                desired.take_up(self._ranked, planned.shares)
                self._notice(desired, planned.catalog - desired.catalog)
        elif self._late_pins or (cache.usage.wanted and self.targets.plan.scheme == "auto"):
            desired = DesiredState(client.cache_size, self._ranked, planned.shares, planned.catalog)
            self.policy.add(client.name, desired, client.number)
            self._reserve(client, cache, evicts=True)
            self._registry.mark_adapted([client])
        else:
            return planned
        self._hold_pins(client, desired)
        desired.take_changes()  # The review that follows finds them all.
        return desired.target_set

    def follow(self, targets: Targets, *, passive: bool = False) -> None:
        """The library has changed, or the array. What was planned for changed files is fetched."""
        old, new, utility = self._ranked, targets.ranked, self.policy.utility
        self.targets, self._ranked, self._late_pins = targets, new, targets.late_pins()
        utility.ranked, utility.pinned = new, targets.pinned
        self._price()
        if not self.policy.caches:
            return
        gone, unlisted = old.stripes - new.stripes, old.keys - new.keys
        fresh, changed = new.stripes - old.stripes, _files(new, new.keys - old.keys)
        for name, cache in list(self.policy.caches.items()):
            if (client := self._registry.clients.get(name)) is None:
                self.policy.remove(name)  # It was removed while its cache was being reviewed.
                continue
            desired = cache.desired
            desired.remove_all(old, gone)
            desired.unlist(old, unlisted)
            if fresh and not passive:
                planned = self._planned(client).shares
                desired.take_up(new, {share: each & fresh for share, each in planned.items()})
            for file in changed:
                desired.notice(file)
            self.policy.add(client.name, desired, client.number)

    def _reserve(self, client: Enrolment, cache: ClientCache, *, evicts: bool) -> None:
        """Give a new desired state the room that the client's objects take."""
        usage = cache.usage
        if usage.wanted and self.targets.plan.scheme == "auto":
            members = [client.name] * evicts
            self.policy.reserve(
                client.name, usage.wanted, usage.reuse * evicts, usage.stay, members
            )
            self.policy.coded.invalidate()  # The other members may still have what this one lost.

    def _planned(self, client: Enrolment) -> TargetSet:
        return self.targets.target_set(client.cache_size, client.number)

    def _price(self) -> None:
        if array := array_of(self.targets.plan):
            self.policy.code_with(array, self.targets.saved.askers(len(self._registry.clients)))

    def _reconcile(self, desired: DesiredState, cache: ClientCache, planned: TargetSet) -> None:
        """What was kept because it was free is not worth sending again when it is lost."""
        nothing, lost = BitMap(), BitMap()
        for share, numbers in desired.inventory.shares.items():
            lost |= numbers - cache.shares.get(share, nothing) - planned.shares.get(share, nothing)
        desired.remove_all(self._ranked, lost)
        for share, numbers in cache.shares.items():
            if share != WHOLE:
                desired.take_up(self._ranked, {share: numbers & lost})
        if lost:
            ranks, _ = self._ranked.measure(as_numbers(lost))
            desired.unlist(self._ranked, BitMap(self._ranked.files.keys[ranks].tolist()))

    def _hold_pins(self, client: Enrolment, desired: DesiredState) -> None:
        if not self.targets.pinned:
            return
        ranked, pinned = self._ranked, self.targets.pinned_stripes()
        if lacking := pinned - desired.inventory.shares.get(WHOLE, BitMap()):
            desired.put_all(ranked, WHOLE, lacking)
        ranks = ranked.places(as_numbers(self.targets.pinned))
        keys = ranked.files.keys[ranks[ranks >= 0]]
        self._notice(desired, (BitMap(keys.tolist()) & ranked.keys) - desired.catalog)
        if desired.lacks(0) > 0:
            self.policy.make_room_for_pins(client.name)

    def _notice(self, desired: DesiredState, keys: BitMap) -> None:
        for file in _files(self._ranked, keys):
            desired.notice(file)


def _files(ranked: Ranked, keys: BitMap) -> list[File]:
    return [ranked.file(rank) for rank in ranked.places(as_numbers(keys)).tolist()]
