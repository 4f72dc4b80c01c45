"""Running every policy on one workload."""

import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from functools import partial

from codedcast_coding.planning.plan import Plan
from codedcast_coding.policy.rules import CacheRules
from codedcast_coding.scheduler import SchedulerRules
from codedcast_coding.stripes import CHUNK_BYTES
from codedcast_protocol.control.admin import Progress, Reporter

from ..processes import alongside
from .baselines import REFILL, Miss, hpf, lru
from .caches import AdaptingCaches, Caches, PlacedCaches, place
from .engine import Engine
from .summary import TITLES, Outcome
from .workload import Workload

_REFILL_SECONDS = 3600  # With no rate to go by, a night's refill is spread over this.
_REPORTS = 200
_PARALLEL_STRIPES = 50_000  # A shorter replay takes a few seconds, and needs no more processes.


def compare(
    work: Workload,
    warm_up: float,
    rate: float | None,
    report: Reporter,
    *,
    policies: Iterable[str] = TITLES,
    cache_rules: CacheRules = CacheRules(),
    rules: SchedulerRules = SchedulerRules(),
    plan: Plan | None = None,
) -> dict[str, Outcome]:
    """By policy; `static` only with a popularity. The rules and the plan default to a server's."""

    def replay(name: str, report: Reporter) -> Outcome:
        outcome = Outcome(warm_up)
        if name in ("static", "codedcast"):
            static = name == "static"
            caches = (
                PlacedCaches(work, placed) if static else AdaptingCaches(work, placed, cache_rules)
            )
            requests = _reported((Miss(request, 0) for request in work), name, work, report)
            Engine(caches, outcome, rate, rules, work.scale).run(requests)
            outcome.plan = caches.description
            return outcome
        misses = _reported((lru if name == "lru" else hpf)(work), name.upper(), work, report)
        if rate is not None:
            Engine(Caches(work), outcome, rate, SchedulerRules(window=0), work.scale).run(misses)
            return outcome
        for request, size in misses:
            seconds = _REFILL_SECONDS if request.cache == REFILL else request.watched
            outcome.send(size, request.time, seconds)
        return outcome

    names = [name for name in policies if name != "static" or work.counts is not None]
    report(Progress("planning"))
    placed = place(work, rate, rules.window, plan)
    # The last policy takes longest, so it stays in this process and shows the progress.
    stripes = len(work.times) + int(work.read.sum()) // work.scale // CHUNK_BYTES
    spare = len(os.sched_getaffinity(0)) - 1 if stripes >= _PARALLEL_STRIPES else 0
    with ExitStack() as children:
        apart = {
            name: children.enter_context(alongside(partial(replay, name, lambda progress: None)))
            for name in names[-2::-1][:spare]
        }
        outcomes = {name: replay(name, report) for name in names if name not in apart}
        return {name: apart[name]() if name in apart else outcomes[name] for name in names}


def _reported(
    misses: Iterable[Miss], name: str, work: Workload, report: Reporter
) -> Iterator[Miss]:
    for done, miss in enumerate(misses):
        if done % (len(work.times) // _REPORTS + 1) == 0:
            report(Progress(f"replaying {name}", done, len(work.times)))
        yield miss
