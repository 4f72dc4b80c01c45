"""Running the three policies on one workload."""

from collections.abc import Iterable, Iterator

from codedcast_coding.policy.rules import CacheRules
from codedcast_coding.scheduler import SchedulerRules
from codedcast_protocol.control.admin import Progress, Reporter

from . import baselines
from .baselines import Miss
from .caches import Caches, CodedCaches
from .engine import Engine
from .outcome import Outcome
from .workload import Workload

_REFILL_SECONDS = 3600  # With no rate to go by, a night's refill is spread over this.
_REPORTS = 200


def compare(
    work: Workload,
    warm_up: float,
    rate: float | None,
    report: Reporter,
    cache_rules: CacheRules = CacheRules(),
    rules: SchedulerRules = SchedulerRules(),
) -> dict[str, Outcome]:
    """By policy. The rules are codedcast's, and default to the server's."""
    outcomes = {name: Outcome(warm_up) for name in ("lru", "hpf", "codedcast")}
    for name, policy in (("lru", baselines.lru), ("hpf", baselines.hpf)):
        misses = _reported(policy(work), f"replaying {name.upper()}", len(work.times), report)
        if rate is not None:
            Engine(Caches(work), outcomes[name], rate, SchedulerRules(window=0), work.scale).run(
                misses
            )
            continue
        for request, size in misses:
            seconds = _REFILL_SECONDS if request.cache == baselines.REFILL else request.seconds
            outcomes[name].send(size, request.time, seconds)
    report(Progress("planning"))
    caches, ours = CodedCaches(work, rate, rules.window, cache_rules), outcomes["codedcast"]
    requests = _reported((Miss(r, 0) for r in work), "replaying codedcast", len(work.times), report)
    Engine(caches, ours, rate, rules, work.scale).run(requests)
    ours.plan = caches.description
    return outcomes


def _reported(misses: Iterable[Miss], task: str, total: int, report: Reporter) -> Iterator[Miss]:
    for done, miss in enumerate(misses):
        if done % (total // _REPORTS + 1) == 0:
            report(Progress(task, done, total))
        yield miss
