"""What each cache should hold: the plan's target set, until traffic gives it a desired state.

Desired states are not saved. After a restart, each is made again from what its client holds.
"""

import numpy as np
from pyroaring import BitMap

from codedcast_coding.codes.shares import WHOLE
from codedcast_coding.holdings.desired import DesiredState
from codedcast_coding.holdings.digests import as_numbers
from codedcast_coding.holdings.ranked import File, Ranked, TargetSet
from codedcast_coding.holdings.required import Required
from codedcast_coding.policy.admission import AdmissionPolicy
from codedcast_coding.policy.rules import CacheRules
from codedcast_coding.policy.self_planning import array_of
from codedcast_coding.policy.utility import Utility

from ..plan.targets import Targets
from ..registry import Enrolment, Registry
from .cache import ClientCache
from .changeover import Retained
from .checkpoint import Restored
from .required import SiteSets

_BARE = 0.75  # A cache that returns less full than this has lost its store, or has grown.


class DesiredStates:
    """Holds the cache policy for one plan, and updates it as the library and the sets change."""

    def __init__(self, registry: Registry, targets: Targets, past: Restored, rules: CacheRules):
        self._registry, self.targets, self._ranked = registry, targets, targets.ranked
        popularity = np.array(targets.saved.popularity)
        utility = Utility(past.forecast, targets.ranked, popularity, rules)
        self.policy = AdmissionPolicy(utility, past.concurrency)
        self._price()

    def of(self, name: str) -> DesiredState | None:
        cache = self.policy.caches.get(name)
        return cache.desired if cache else None

    def open(self, client: Enrolment, cache: ClientCache, required: Required) -> DesiredState:
        """Give a cache a desired state, with what it holds and what placement has yet to send."""
        desired = DesiredState(client.cache_size, self._ranked, cache.shares, cache.catalog)
        for share, numbers in cache.missing.shares.items():
            desired.put_all(self._ranked, share, numbers)
        desired.require(self._ranked, required.names, required.stripes)
        self.policy.add(client.name, desired, client.number)
        self._reserve(client, cache, evicts=False)
        self._registry.mark_adapted([client])
        return desired

    def target_set(
        self, client: Enrolment, cache: ClientCache, sets: SiteSets, retained: Retained
    ) -> TargetSet | None:
        """Return what a cache should hold, or None if it is to be left as it is."""
        planned, desired = self._planned(client), self.of(client.name)
        required, whole = sets.required, planned.shares.get(WHOLE, BitMap())
        is_planned = required.stripes <= whole and required.keys <= planned.catalog
        departs = sets.jobs or retained.sets or not is_planned
        refills = False
        if desired is not None:
            self._reconcile(desired, cache, planned)
        elif not (self.targets.saved.placed or departs):
            return None
        elif client.adapted or not self.targets.saved.placed:
            desired = self.open(client, cache, required)
            refills = desired.size < _BARE * planned.size
        elif departs or (cache.usage.wanted and self.targets.plan.scheme == "auto"):
            desired = DesiredState(client.cache_size, self._ranked, planned.shares, planned.catalog)
            self.policy.add(client.name, desired, client.number)
            self._reserve(client, cache, evicts=True)
            self._registry.mark_adapted([client])
        else:
            return planned
        # The end of a changeover gives back the room that its beginning took.
        refills |= retained.size < desired.retained
        self._hold_sets(client, cache, sets, retained)
        if refills:
            desired.take_up(self._ranked, planned.shares)
            desired.list_whole(self._ranked, planned.catalog)
        desired.take_changes()  # The review that follows finds these changes itself.
        return desired.target_set

    def follow(self, targets: Targets, *, passive: bool = False) -> None:
        """Follow a change of the library or the array. Changed files get their planned shares."""
        old, new, utility = self._ranked, targets.ranked, self.policy.utility
        self.targets, self._ranked, utility.ranked = targets, new, new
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
            if desired.openings and not passive:
                desired.openings = new.openings(desired.capacity)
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
        """Drop lost stripes from the desired state, unless the plan wants them.

        A stripe that was kept only because it came for free is not worth sending again.
        """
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

    def _hold_sets(
        self, client: Enrolment, cache: ClientCache, sets: SiteSets, retained: Retained
    ) -> None:
        """Make room for a site's sets: at once for pins, and for a job's files as they arrive."""
        ranked, required, desired = (
            self._ranked,
            sets.required,
            self.policy.caches[client.name].desired,
        )
        spared = required.stripes | (retained.stripes & ranked.stripes)
        held = (spared & cache.whole) | (sets.pins.files.stripes if sets.pins else BitMap())
        if lacking := held - desired.inventory.shares.get(WHOLE, BitMap()):
            desired.put_all(ranked, WHOLE, lacking)
        desired.list_whole(ranked, required.keys)
        desired.retained = retained.size
        self.policy.require(client.name, required.names, spared)


def _files(ranked: Ranked, keys: BitMap) -> list[File]:
    return [ranked.file(rank) for rank in ranked.places(as_numbers(keys)).tolist()]
