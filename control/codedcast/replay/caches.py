"""The caches of a replay, to scale: codedcast's under the server's own policy, or ordinary ones."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
from pyroaring import BitMap

from codedcast_coding.codes.shares import WHOLE, Share
from codedcast_coding.holdings.desired import DesiredState
from codedcast_coding.holdings.ranked import FileTable, Ranked
from codedcast_coding.planning.plan import Plan, Scenario
from codedcast_coding.planning.schemes import explain, make_plan
from codedcast_coding.policy.admission import AdmissionPolicy
from codedcast_coding.policy.concurrency import Concurrency
from codedcast_coding.policy.forecast import Forecast
from codedcast_coding.policy.rules import CacheRules
from codedcast_coding.policy.self_planning import (
    SelfPlanner,
    array_of,
    measured_scenario,
    with_array,
)
from codedcast_coding.policy.utility import Utility
from codedcast_coding.scheduler import QueuedWant
from codedcast_coding.stripes import CHUNK_BYTES, stripe_sizes

from .readers import Reader, number_of
from .workload import Arrival, Workload

_PATH_LENGTH = 30


class Caches:
    """Ordinary ones, whose misses are known beforehand. No two requests share a stripe."""

    def __init__(self, work: Workload) -> None:
        self._work, self._scale = work, work.scale
        self.sites = [str(number) for number in range(len(work.cache_sizes))]
        self._hits, self._numbered = BitMap(), 0

    def open(self, request: Arrival, missed: int) -> list[tuple[int, int]]:
        """The numbers and sizes of a request's stripes."""
        held = max(int(self._work.sizes[request.file]) - missed, 0) if request.cache >= 0 else 0
        hits, misses = (stripe_sizes(-(-n // self._scale), CHUNK_BYTES) for n in (held, missed))
        self._hits.add_range(self._numbered, self._numbered + len(hits))
        stripes = list(enumerate(hits + misses, self._numbered))
        self._numbered += len(stripes)
        return stripes

    def share_of(self, site: str, digest: bytes) -> Share | None:
        return WHOLE if number_of(digest) in self._hits else None

    def goes_plain(self, reader: Reader) -> bool:
        return False

    def on_watching(self, reader: Reader, now: float) -> None:
        pass

    def on_step(
        self,
        wants: Sequence[QueuedWant[Reader]],
        waiting: Collection[str],
        now: float,
        *,
        plain: bool,
    ) -> None:
        pass


class CodedCaches(Caches):
    """Placed as `place` would, and then changed by the server's cache policy."""

    def __init__(
        self, work: Workload, rate: float | None, window: float, rules: CacheRules
    ) -> None:
        super().__init__(work)
        self._rate, self._plan, self._planner = rate, Plan("auto"), SelfPlanner()
        self.description = "Nothing was placed: the caches filled from traffic."
        popularity, askers = np.zeros(0), 1
        if work.counts is not None:
            popularity, concurrency = (
                work.counts / work.counts.sum(),
                work.concurrency(rate or np.inf, window),
            )
            scenario = Scenario(popularity, work.sizes, work.cache_sizes, *concurrency, rate=rate)
            self._plan, askers = make_plan("auto", scenario)[0], scenario.askers
            self.description = explain(self._plan, scenario)
        to_scale = replace(self._plan, member_cache=self._plan.member_cache // self._scale)
        self._ranked = ranked = Ranked(to_scale, self._files())
        self._policy = AdmissionPolicy(
            Utility(Forecast(), ranked, popularity, BitMap(), rules), Concurrency()
        )
        self._placed = array_of(self._plan) is not None
        self._inventories = {}
        for site, size, member in zip(self.sites, work.cache_sizes, self._members(), strict=True):
            room = int(size) // self._scale
            shares, catalog, _ = ranked.target_set(room, member)
            desired = DesiredState(
                room, ranked, *((shares, catalog) if len(popularity) else ({}, BitMap()))
            )
            self._policy.add(site, desired, None)
            self._inventories[site] = desired.inventory
        self._seat(askers)

    def open(self, request: Arrival, missed: int) -> list[tuple[int, int]]:
        file = self._ranked.file(request.file)
        self._policy.on_request(str(request.cache), file)
        return [(number, file.size_of(number)) for number in file.stripes]

    def share_of(self, site: str, digest: bytes) -> Share | None:
        return self._inventories[site].share_of(number_of(digest))

    def goes_plain(self, reader: Reader) -> bool:
        return self._policy.goes_plain(reader.site, self._ranked.file(reader.file))

    def on_watching(self, reader: Reader, now: float) -> None:
        self._policy.on_watching(reader.site, self._ranked.file(reader.file), reader.file, now)

    def on_step(
        self,
        wants: Sequence[QueuedWant[Reader]],
        waiting: Collection[str],
        now: float,
        *,
        plain: bool,
    ) -> None:
        policy = self._policy
        policy.on_delivery(wants, waiting, now)
        # The small pieces of a start are less than a stripe, and cannot be kept.
        passing = [
            (want.client, self._ranked.file(want.note.file), number_of(want.stripe.digest))
            for want in wants
            if not any(want.stripe.digest[4:8])
        ]
        for site in policy.admit(passing, self._inventories, now, overheard=plain):
            policy.caches[site].desired.take_changes()
        if not self._placed and self._planner.due(policy, len(self.sites)):
            self._plan_again()

    def _plan_again(self) -> None:
        scenario = measured_scenario(self._policy, self._work.cache_sizes, self._rate)
        scenario = replace(scenario, sizes=scenario.sizes * self._scale)
        if plan := with_array(self._plan, scenario):
            self._plan = plan
            self.description += f" They began to code under {array_of(plan)}."
            self._seat(scenario.askers)

    def _members(self) -> list[int | None]:
        admitted = [self._plan.admits(int(size)) for size in self._work.cache_sizes]
        return [
            n - 1 if a else None
            for n, a in zip(np.cumsum(admitted).tolist(), admitted, strict=True)
        ]

    def _seat(self, askers: int) -> None:
        if array := array_of(self._plan):
            self._policy.code_with(array, askers)
            for site, member in zip(self.sites, self._members(), strict=True):
                self._policy.add(site, self._policy.caches[site].desired, member)

    def _files(self) -> FileTable:
        sizes = -(-self._work.sizes // self._scale)
        strides = np.array([self._plan.stripe_bytes(rank) for rank in range(len(sizes))])
        stripes, files = int((-(-sizes // strides)).sum()), len(sizes)
        numbers, keys, names = np.split(
            np.arange(stripes + 2 * files, dtype=np.uint32), [stripes, -files]
        )
        return FileTable(sizes, strides, np.full(files, _PATH_LENGTH), keys, numbers, names)
