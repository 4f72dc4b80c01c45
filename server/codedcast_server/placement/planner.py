"""The `place` command: choose a plan for the library and the clients, and see it through."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import trio
from pyroaring import BitMap

from codedcast_coding.codes.shares import WHOLE, Layout
from codedcast_coding.errors import InputError
from codedcast_coding.policy.concurrency import Concurrency
from codedcast_coding.policy.self_planning import (
    SelfPlanner,
    array_of,
    measured_scenario,
    with_array,
)
from codedcast_host.text import describe
from codedcast_protocol.control.admin import Place, PlaceResult, Progress, Reporter

from ..caches.coordinator import Placement
from ..caches.desired import Shelves
from ..library import Library
from ..library.requests import RequestCounts
from ..link.multicast import Link
from ..link.session import Session
from ..plan.targets import Targets
from ..registry import Registry
from .deciding import Situation, decide, too_many_pins
from .estimate import Estimate, Holder, estimate

log = logging.getLogger(__name__)

_LOOK_SECONDS = 2.0  # Between looks at whether coding has come to pay.
_CODING = " Since several clients are busy at once, what passes is coded under"


class Planner:
    def __init__(
        self,
        state: Path,
        library: Library,
        registry: Registry,
        demand: RequestCounts,
        placement: Placement,
        link: Link,
        sessions: Mapping[str, Session],
    ) -> None:
        self._state, self._library, self._registry = state, library, registry
        self._demand, self._placement, self._sessions = demand, placement, sessions
        self._link = link
        self._deciding = trio.Lock()

    async def place(self, request: Place, report: Reporter) -> PlaceResult:
        started, total = trio.current_time(), self._placement.total
        before = replace(total)
        async with self._deciding:
            report(Progress("planning"))
            deciding = partial(decide, request, self._situation(), self._library, self._demand)
            saved, result = await trio.to_thread.run_sync(deciding, abandon_on_cancel=True)
            async with self._placement.draft(saved) as targets:
                size, warning = await self._estimate(targets)
                # Caches that have followed demand are not undone for a small gain.
                adapted = any(client.adapted for client in self._registry.clients.values())
                pinning = request.pin or request.unpin
                stay = adapted and request.min_gain > 0 and (result.kept or warning) and not pinning
                if stay:
                    result = replace(result, kept=True)
                else:
                    result = replace(result, predicted_bytes=size, warning=warning)
                if request.dry_run:
                    return replace(result, seconds=trio.current_time() - started)
                if not stay:
                    await self._adopt(targets, warning)
            self._placement.try_again(check=request.check)
        offline = sorted(self._registry.clients.keys() - self._sessions.keys())
        errors = await self._wait_until_full(set(self._sessions), request.wait, report)
        return replace(
            result,
            payload_bytes=total.payload - before.payload,
            wire_bytes=total.wire - before.wire,
            seconds=trio.current_time() - started,
            offline=tuple(offline),
            errors=tuple(errors),
        )

    async def follow_concurrency(self) -> None:
        """Where no file is placed coded, begin to code once that pays."""
        planner = SelfPlanner()
        while True:
            await trio.sleep(_LOOK_SECONDS)
            async with self._deciding:
                shelves, clients = self._placement.shelves, len(self._registry.clients)
                if shelves and _is_open(shelves.targets) and planner.due(shelves.policy, clients):
                    await self._choose_array(shelves)

    async def _choose_array(self, shelves: Shelves) -> None:
        saved, caches = shelves.targets.saved, self._situation().caches
        sizes = np.array([caches[name] for name in sorted(caches)], np.int64)
        scenario = measured_scenario(shelves.policy, sizes, self._link.sender.capacity)
        plan = await trio.to_thread.run_sync(
            with_array, saved.plan, scenario, abandon_on_cancel=True
        )
        if plan is not None:
            text = f"{saved.description.partition(_CODING)[0]}{_CODING} {array_of(plan)}."
            saved = replace(
                saved, plan=plan, description=text, active=scenario.active, measured=True
            )
            try:
                await self._placement.begin_coding(saved)
            except OSError as error:
                log.warning("cannot save the plan, so coding does not begin: %s", describe(error))
            else:
                busy = shelves.policy.concurrency.busy
                log.info("%.1f clients are busy at once; coding under %s", busy, array_of(plan))

    def _situation(self) -> Situation:
        concurrency, targets = self._placement.concurrency, self._placement.targets
        caches = {name: client.cache_size for name, client in self._registry.clients.items()}
        measured = concurrency.setting(len(caches)) if concurrency.measured and caches else None
        current, orphaned = (targets.saved, targets.orphaned) if targets else (None, False)
        return Situation(caches, measured, self._link.sender.capacity, current, orphaned)

    async def _estimate(self, targets: Targets) -> Estimate:
        placement, holders, cramped = self._placement, [], []
        seats = self._registry.seats(targets.plan, placement.plan)
        pinned = targets.ranked.leading(targets.saved.pinned)
        for name, client in sorted(self._registry.clients.items()):
            session = self._sessions.get(name)
            ready = session and session.route.peer
            held = (
                placement.caches[session].contents
                if session and ready
                else placement.contents(client)
            )
            shares = {share: numbers.copy() for share, numbers in held.items() if share}
            holders.append(Holder(client.cache_size, seats.get(name), shares))
            if pinned and not pinned <= targets.target_set(*holders[-1][:2]).shares.get(
                WHOLE, BitMap()
            ):
                cramped.append(name)  # Small files take more room than their bytes.
        if cramped:
            raise InputError(too_many_pins(cramped, targets.ranked.start(targets.saved.pinned)))
        concurrency = placement.concurrency if placement.concurrency.measured else Concurrency()
        expected = max(round(targets.saved.active * len(holders)), 1)
        price = partial(
            replace(concurrency, by_clients=concurrency.by_clients.copy()).price,
            expected=expected,
            trust=0,
        )

        def work() -> Estimate:
            entries = self._library.entries
            counts = self._demand.counts().items() if concurrency.measured else ()
            asked = sum(
                count * entry.size for path, count in counts if (entry := entries.get(path))
            )
            return estimate(targets, holders, price, asked)

        return await trio.to_thread.run_sync(work)

    async def _adopt(self, targets: Targets, warning: str) -> None:
        with trio.CancelScope(shield=True):
            await trio.to_thread.run_sync(targets.saved.save, self._state)
            self._placement.adopt(targets)
        log.info("placing %s: %s", targets.plan.scheme, targets.saved.description)
        if warning:
            log.warning("%s", warning)

    async def _wait_until_full(self, names: set[str], wait: float, report: Reporter) -> list[str]:
        errors: dict[str, str] = {}
        seen = dict.fromkeys(names, trio.current_time())
        while True:
            now, backoff = trio.current_time(), self._placement.backoff
            unfinished = backoff.retrying or bool(self._placement.suspects)
            for name in (names & self._registry.clients.keys()) - errors.keys():
                if (session := self._sessions.get(name)) is not None:
                    seen[name], cache = now, self._placement.caches[session]
                    if cache.store_trouble:
                        errors[name] = cache.store_trouble
                    else:
                        unfinished |= not cache.full or cache.audits > 0
                elif now - seen[name] > wait:
                    errors[name] = "it left during placement, and is filled when it returns"
                else:
                    unfinished = True
            if unfinished and self._placement.obstacle:
                return [self._placement.obstacle]
            if not unfinished:
                return [f"{n}: {error}" for n, error in sorted(errors.items())] + backoff.troubles()
            caches = self._placement.caches.values()
            done = sum(min(each.cached_bytes, each.planned_bytes) for each in caches)
            report(Progress("filling caches", done, sum(each.planned_bytes for each in caches)))
            await trio.sleep(0.05)


def _is_open(targets: Targets) -> bool:
    """Whether the choice of an array is the server's."""
    plan = targets.plan
    coded = any(zone.files for zone in plan.zones if isinstance(zone.layout, Layout))
    return (
        plan.scheme == "auto"
        and targets.saved.follows_concurrency
        and not (coded or targets.orphaned)
    )
