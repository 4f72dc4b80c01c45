"""The `place` command: choose a plan for the library and the clients, and carry it out."""

import logging
from dataclasses import replace
from functools import partial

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
from codedcast_protocol.control.messages import Audit

from ..caches.cache import Phase
from ..caches.desired import DesiredStates
from ..caches.filling import Filling
from ..caches.group import Caches
from ..library import Entry, Library
from ..link.sending import Link
from ..plan.saved import is_pinned
from ..plan.targets import Targets
from ..registry import Registry
from .coordinator import Placement
from .deciding import Estimate, Holder, Situation, decide, estimate, too_many_pins

log = logging.getLogger(__name__)

_LOOK_SECONDS = 2.0  # The planner checks this often whether coding has begun to pay.
# A URL is planned for only if its decayed count is above this. Most URLs are asked for once, and
# need no plan.
_ASKED_AGAIN = 1.0
_CODING = " Since several clients are busy at once, what passes is coded under"


class Planner:
    """Decides on plans: for `place`, and by itself once coding would pay."""

    def __init__(
        self,
        library: Library,
        registry: Registry,
        caches: Caches,
        link: Link,
        placement: Placement,
        filling: Filling,
    ) -> None:
        self._library, self._registry, self._caches, self._link = library, registry, caches, link
        self._placement, self._filling, self._sessions = placement, filling, link.sessions
        self._deciding = trio.Lock()

    async def place(self, request: Place, report: Reporter, *, by_hand: bool = True) -> PlaceResult:
        """Plan, and fill the caches. A placement `by_hand` does not wait for the fill hours."""
        started, total = trio.current_time(), self._filling.total
        before = replace(total)
        async with self._deciding:
            report(Progress("planning"))
            await self._library.indexer.scan()
            request, entries = await self._gather(request, report)
            deciding = partial(decide, request, self._situation(), self._library, entries)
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
                    await self._placement.adopt(targets)
                    if warning:
                        log.warning("%s", warning)
            for session, cache in self._caches.connected.items():
                cache.retry_store(audit=(audit := request.check and cache.phase != Phase.JOINING))
                if audit:
                    session.send(Audit())
        offline = sorted(self._registry.clients.keys() - self._sessions.keys())
        errors = await self._wait_until_full(
            set(self._sessions), request.wait, report, by_hand=by_hand
        )
        return replace(
            result,
            payload_bytes=total.payload - before.payload,
            wire_bytes=total.wire - before.wire,
            seconds=trio.current_time() - started,
            offline=tuple(offline),
            errors=tuple(errors),
        )

    async def _gather(self, request: Place, report: Reporter) -> tuple[Place, dict[str, Entry]]:
        """Return the files to plan for.

        Origins' files are fetched first, and are included only if they are wanted or pinned.
        """
        library, wanted = self._library, set[str]()
        if not library.origins.routes:
            return request, dict(library.entries)
        # It is no use to fetch more than all the caches together could hold.
        room = sum(client.cache_size for client in self._registry.clients.values())
        counts, wanted = await library.origins.gather(
            request.pin,
            dict(request.counts or ()),
            room,
            lambda size: report(Progress("fetching", size, room)),
        )
        report(Progress("planning"))
        if request.counts is not None:
            request = replace(request, counts=tuple(counts.items()))
        elif request.popularity == "learned":
            wanted.update(
                p for p, count in library.requests.counts().items() if count > _ASKED_AGAIN
            )
        else:
            wanted.update(library.entries)
        pins = {*(self._caches.targets.saved.pins if self._caches.targets else ())}
        pins.update(pin.removeprefix("./").strip("/") for pin in request.pin)
        entries = library.entries.items()
        return request, {
            p: e for p, e in entries if not e.from_origin or p in wanted or is_pinned(p, pins)
        }

    async def follow_concurrency(self) -> None:
        """Begin coding once that pays, unless the plan already has coded files."""
        planner = SelfPlanner()
        while True:
            await trio.sleep(_LOOK_SECONDS)
            async with self._deciding:
                states, clients = self._caches.desired, len(self._registry.clients)
                if states and _is_open(states.targets) and planner.due(states.policy, clients):
                    await self._choose_array(states)

    async def _choose_array(self, states: DesiredStates) -> None:
        saved, caches = states.targets.saved, self._situation().caches
        sizes = np.array([caches[name] for name in sorted(caches)], np.int64)
        scenario = measured_scenario(states.policy, sizes, self._link.sender.capacity)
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
                busy = states.policy.concurrency.busy
                log.info("%.1f clients are busy at once; coding under %s", busy, array_of(plan))

    def _situation(self) -> Situation:
        concurrency, targets = self._caches.learned.concurrency, self._caches.targets
        caches = {name: client.cache_size for name, client in self._registry.clients.items()}
        measured = concurrency.setting(len(caches)) if concurrency.measured and caches else None
        current, orphaned = (targets.saved, targets.orphaned) if targets else (None, False)
        return Situation(caches, measured, self._link.sender.capacity, current, orphaned)

    async def _estimate(self, targets: Targets) -> Estimate:
        holders, cramped, seats = [], [], self._registry.seats(targets.plan, self._caches.plan)
        pinned = targets.ranked.leading(targets.saved.pinned)
        for name, client in sorted(self._registry.clients.items()):
            held = {
                kind: each.copy() for kind, each in self._caches.contents(client).items() if kind
            }
            holders.append(Holder(client.cache_size, member := seats.get(name), held))
            planned = targets.target_set(client.cache_size, member).shares if pinned else {}
            if not pinned <= planned.get(WHOLE, BitMap()):
                cramped.append(name)  # Small files take more room than their bytes.
        if cramped:
            raise InputError(too_many_pins(cramped, targets.ranked.start(targets.saved.pinned)))
        measured = self._caches.learned.concurrency
        busy = Concurrency(measured.by_clients.copy()) if measured.measured else Concurrency()
        price = partial(busy.price, expected=targets.saved.askers(len(holders)), trust=0)

        def work() -> Estimate:
            counts = self._library.requests.counts().items() if measured.measured else ()
            entries = self._library.entries
            asked = sum(
                count * entry.size for path, count in counts if (entry := entries.get(path))
            )
            return estimate(targets, holders, price, asked)

        return await trio.to_thread.run_sync(work)

    async def _wait_until_full(
        self, names: set[str], wait: float, report: Reporter, *, by_hand: bool
    ) -> list[str]:
        errors: dict[str, str] = {}
        seen = dict.fromkeys(names, trio.current_time())
        while True:
            now, backoff = trio.current_time(), self._caches.backoff
            unfinished = backoff.retrying or bool(self._filling.suspects)
            for name in (names & self._registry.clients.keys()) - errors.keys():
                if (session := self._sessions.get(name)) is not None:
                    seen[name], cache = now, self._caches.connected[session]
                    cache.any_hour |= by_hand and cache.phase != Phase.FULL
                    if cache.trouble:
                        errors[name] = cache.trouble
                    else:
                        unfinished |= cache.phase != Phase.FULL or cache.auditing
                elif now - seen[name] > wait:
                    errors[name] = "it left during placement, and is filled when it returns"
                else:
                    unfinished = True
            if unfinished and self._filling.obstacle:
                return [self._filling.obstacle]
            if not unfinished:
                return [f"{n}: {error}" for n, error in sorted(errors.items())] + backoff.troubles()
            sizes = [cache.progress() for cache in self._caches.connected.values()]
            report(Progress("filling caches", sum(map(min, sizes)), sum(goal for _, goal in sizes)))
            await trio.sleep(0.05 if by_hand else _LOOK_SECONDS)


def _is_open(targets: Targets) -> bool:
    """Return whether the server is free to choose an array by itself."""
    plan, follows = targets.plan, targets.saved.follows_concurrency
    coded = any(zone.files for zone in plan.zones if isinstance(zone.layout, Layout))
    return plan.scheme == "auto" and follows and not (coded or targets.orphaned)
