"""Running every policy on one workload."""

from collections.abc import Iterable, Iterator

from codedcast_coding.planning.plan import Plan
from codedcast_coding.policy.rules import CacheRules
from codedcast_coding.scheduler import SchedulerRules
from codedcast_protocol.control.admin import Progress, Reporter

from .baselines import REFILL, Miss, hpf, lru
from .caches import AdaptingCaches, Caches, PlacedCaches, place
from .engine import Engine
from .summary import TITLES, Outcome
from .workload import Workload

_REFILL_SECONDS = 3600  # With no rate to go by, a night's refill is spread over this.
_REPORTS = 200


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

    def reported(misses: Iterable[Miss], name: str) -> Iterator[Miss]:
        for done, miss in enumerate(misses):
            if done % (len(work.times) // _REPORTS + 1) == 0:
                report(Progress(f"replaying {name}", done, len(work.times)))
            yield miss

    names = [name for name in policies if name != "static" or work.counts is not None]
    outcomes = {name: Outcome(warm_up) for name in names}
    report(Progress("planning"))
    placed = place(work, rate, rules.window, plan)
    for name, outcome in outcomes.items():
        if name in ("static", "codedcast"):
            static = name == "static"
            caches = (
                PlacedCaches(work, placed) if static else AdaptingCaches(work, placed, cache_rules)
            )
            requests = reported((Miss(request, 0) for request in work), name)
            Engine(caches, outcome, rate, rules, work.scale).run(requests)
            outcome.plan = caches.description
            continue
        misses = reported((lru if name == "lru" else hpf)(work), name.upper())
        if rate is not None:
            Engine(Caches(work), outcome, rate, SchedulerRules(window=0), work.scale).run(misses)
            continue
        for request, size in misses:
            seconds = _REFILL_SECONDS if request.cache == REFILL else request.watched
            outcome.send(size, request.time, seconds)
    return outcomes
