"""The `place` command: choose a plan for the library and the clients, and see it through."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import trio

from codedcast_coding.errors import CodedcastError
from codedcast_coding.plan import HPF, Plan
from codedcast_coding.prediction import placement_bytes, predict
from codedcast_coding.schemes import PAPER_SCHEMES, explain, make_plan
from codedcast_coding.titles import Ranking, Titles
from codedcast_protocol.control.admin import Place, PlaceResult, Progress, Reporter

from ..library.index import Library
from ..link import Link
from ..registry import Registry
from ..session import Session
from .coordinator import Placement
from .demand import Demand
from .saved import SavedPlan

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Decision:
    saved: SavedPlan
    result: PlaceResult  # With the predictions, but nothing measured yet.


class Planner:
    def __init__(
        self,
        state: Path,
        library: Library,
        registry: Registry,
        demand: Demand,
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
            decision = await trio.to_thread.run_sync(self._decide, request, abandon_on_cancel=True)
            if request.dry_run:
                return replace(decision.result, seconds=trio.current_time() - started)
            with trio.CancelScope(shield=True):
                await self._adopt(decision.saved)
            self._placement.try_again(check=request.check)
        offline = sorted(self._registry.clients.keys() - self._sessions.keys())
        errors = await self._wait_until_full(set(self._sessions), request.wait, report)
        return replace(
            decision.result,
            payload_bytes=total.payload - before.payload,
            wire_bytes=total.wire - before.wire,
            seconds=trio.current_time() - started,
            offline=tuple(offline),
            errors=tuple(errors),
        )

    async def _adopt(self, saved: SavedPlan) -> None:
        placement = self._placement
        await trio.to_thread.run_sync(saved.save, self._state)
        await placement.adopt(saved, partial(self._registry.reseat, saved.plan, placement.plan))
        log.info("placing %s: %s", saved.plan.scheme, saved.description)

    async def _wait_until_full(self, names: set[str], wait: float, report: Reporter) -> list[str]:
        errors: dict[str, str] = {}
        seen = dict.fromkeys(names, trio.current_time())
        while True:
            now, unfinished = trio.current_time(), False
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
                return [f"{name}: {error}" for name, error in sorted(errors.items())]
            caches = self._placement.caches.values()
            done = sum(min(each.cached_bytes, each.planned_bytes) for each in caches)
            report(Progress("filling caches", done, sum(each.planned_bytes for each in caches)))
            await trio.sleep(0.05)

    def _decide(self, request: Place) -> _Decision:
        self._library.scan()
        entries, clients = dict(self._library.entries), dict(self._registry.clients)
        if not (entries and self._library.folder.present()):
            raise CodedcastError("the library has no files")
        if not clients:
            raise CodedcastError("no client has joined yet, so there is nothing to plan for")
        titles = Titles({path: e.size for path, e in entries.items()}, self._library.folder.read)
        ranking, unmatched = self._rank(request, titles)
        caches = np.array([clients[name].cache_size for name in sorted(clients)], np.int64)
        setting = caches, request.active, request.batch
        units = replace(ranking.by_unit(*setting), rate=self._link.sender.capacity)
        plan, rate = make_plan(request.scheme, units, current=self._placement.plan)
        hpf_rate, kept = predict(HPF, units) / units.file_bytes, False
        targets = self._placement.targets
        current = targets.saved if targets and not targets.orphaned else None
        if current and request.min_gain > 0 and _comparable(current.plan, plan):
            old_ranking, old_plan = ranking.fold(current.plan, current.paths)
            old_rate = predict(old_plan, old_ranking.by_unit(*setting)) / units.file_bytes
            if rate >= old_rate * (1 - request.min_gain):
                plan, rate, ranking, kept = old_plan, old_rate, old_ranking, True

        plan, scenario = ranking.unfold(plan), ranking.by_file(*setting)
        text = explain(plan, scenario)
        weights = tuple(scenario.popularity.tolist())
        result = PlaceResult(
            scheme=plan.scheme,
            plan=text,
            kept=kept,
            predicted_rate=rate,
            predicted_hpf_rate=hpf_rate,
            predicted_placement_bytes=placement_bytes(plan, scenario),
            unmatched=len(unmatched),
            unmatched_names=tuple(unmatched[:20]),
        )
        saved = SavedPlan(plan, text, tuple(ranking.paths), weights, request.active, request.batch)
        return _Decision(saved, result)

    def _rank(self, request: Place, titles: Titles) -> tuple[Ranking, list[str]]:
        if request.counts is not None:
            return titles.by_counts(dict(request.counts))
        if request.popularity != "learned":
            return titles.by_law(request.popularity), []
        counts = {p: n for p, n in self._demand.counts().items() if p in self._library.entries}
        if not counts:
            raise CodedcastError("no requests have been counted yet, so no popularity is learned")
        return titles.by_counts(counts)


def _comparable(current: Plan, new: Plan) -> bool:
    return current.scheme == new.scheme and new.scheme not in PAPER_SCHEMES
