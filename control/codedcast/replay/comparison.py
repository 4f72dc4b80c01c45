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
from .prefetching import Prefetch, PrefetchingCaches, PrefetchingHpf
from .summary import TITLES, Outcome
from .workload import Workload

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
    prefetch: Prefetch | None = None,
) -> dict[str, Outcome]:
    """Return the outcomes by policy. The rules and the plan default to a server's.

    The policy `static` runs only with a popularity, and `hpf-prefetch` only with `prefetch`.
    """

    def replay(name: str, report: Reporter) -> Outcome:
        outcome = Outcome(warm_up)
        if name in ("static", "codedcast"):
            if name == "static":
                caches = PlacedCaches(work, placed)
            elif prefetch:
                caches = PrefetchingCaches(work, placed, cache_rules, prefetch)
            else:
                caches = AdaptingCaches(work, placed, cache_rules)
            requests = _reported((Miss(request, 0) for request in work), name, work, report)
            Engine(caches, outcome, rate, rules, work.scale).run(requests)
            outcome.plan = caches.description
            if isinstance(caches, PrefetchingCaches):
                outcome.count_prefetched(caches.foresight, work.scale)
        elif name == "hpf-prefetch" and prefetch:
            rival = PrefetchingHpf(work, prefetch)
            send(_reported(rival.misses(), "HPF with prefetch", work, report), outcome)
            outcome.count_prefetched(rival.foresight, 1)
        else:
            misses = (lru if name == "lru" else hpf)(work)
            send(_reported(misses, name.upper(), work, report), outcome)
        return outcome

    def send(misses: Iterable[Miss], outcome: Outcome) -> None:
        if rate is not None:
            Engine(Caches(work), outcome, rate, SchedulerRules(window=0), work.scale).run(misses)
            return
        for request, size in misses:
            outcome.send(size, request.time, request.watched)

    def quietly(some: list[str]) -> dict[str, Outcome]:
        return {name: replay(name, lambda progress: None) for name in some}

    names = [name for name in policies if name != "static" or work.counts is not None]
    names = [name for name in names if name != "hpf-prefetch" or prefetch]
    report(Progress("planning"))
    placed = place(work, rate, rules.window, plan)
    # The last policy takes longest, so it stays in this process and shows the progress.
    stripes = len(work.times) + int(work.read.sum()) // work.scale // CHUNK_BYTES
    spare = len(os.sched_getaffinity(0)) - 1 if stripes >= _PARALLEL_STRIPES else 0
    with ExitStack() as children:
        groups = filter(None, (names[-2::-1][first::spare] for first in range(spare)))
        apart = [children.enter_context(alongside(partial(quietly, each))) for each in groups]
        outcomes = {name: replay(name, report) for name in (names[-1:] if apart else names)}
        for finish in apart:
            outcomes |= finish()
        return {name: outcomes[name] for name in names}


def _reported(
    misses: Iterable[Miss], name: str, work: Workload, report: Reporter
) -> Iterator[Miss]:
    done = 0
    for miss in misses:
        done += miss.request.cache != REFILL
        if done % (len(work.times) // _REPORTS + 1) == 0:
            report(Progress(f"replaying {name}", done, len(work.times)))
        yield miss
