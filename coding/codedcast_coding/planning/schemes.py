"""The schemes by name: each makes a plan, and predicts its load."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..codes.shares import FRACTION_UNIT, WHOLE, Scatter, Whole
from ..errors import InputError
from ..stripes import Floats
from . import analysis
from .analysis import GroupedRate
from .plan import HPF, Plan, Scenario, Zone
from .prediction import predict
from .search import auto_plan

_PAPER: dict[str, Callable[[Floats, float, int, float], GroupedRate]] = {
    "decentralized": lambda p, m, k, _: analysis.grouped_rate(
        p, m, k, groups=[range(len(p))], memory="equal"
    ),
    "grouped-equal": lambda p, m, k, factor: analysis.grouped_rate(
        p, m, k, groups=analysis.popularity_groups(p, factor), memory="equal"
    ),
    "grouped": lambda p, m, k, factor: analysis.grouped_rate(
        p, m, k, groups=analysis.popularity_groups(p, factor)
    ),
    "two-group": lambda p, m, k, _: analysis.two_group_rate(p, m, k),
    "two-group-threshold": lambda p, m, k, _: analysis.two_group_rate(p, m, k, split="threshold"),
}
PAPER_SCHEMES = tuple(_PAPER)
SCHEMES = ("auto", "hpf", *PAPER_SCHEMES)


def make_plan(
    scheme: str, scenario: Scenario, *, factor: float = 2, current: Plan | None = None
) -> tuple[Plan, float]:
    """Return a scheme's plan and its predicted load in files.

    The predictions for the paper's schemes assume files of infinite size.
    """
    if scheme not in SCHEMES:
        raise InputError(f"no scheme {scheme!r}; the schemes are {', '.join(SCHEMES)}")
    if scheme in _PAPER:
        solution = _PAPER[scheme](*paper_setting(scenario), factor)
        return _paper_plan(scheme, scenario, solution), solution.rate + outside_load(scenario)
    plan = HPF if scheme == "hpf" else auto_plan(scenario, current)
    return plan, predict(plan, scenario) / scenario.file_bytes


def paper_setting(scenario: Scenario) -> tuple[Floats, float, int]:
    """Return a scenario in the paper's terms: popularity, M and K. All files get the mean size."""
    cache_files = _common_cache(scenario) / (float(scenario.sizes.mean()) or 1)
    members = replace(scenario, caches=scenario.caches[scenario.caches >= _common_cache(scenario)])
    return scenario.popularity, cache_files, members.askers * scenario.batch


def outside_load(scenario: Scenario) -> float:
    """Return the load of the clients whose caches are too small for the paper's schemes."""
    outside = scenario.caches[scenario.caches < _common_cache(scenario)]
    if not len(outside):
        return 0.0
    return predict(HPF, replace(scenario, caches=outside)) / scenario.file_bytes


def _common_cache(scenario: Scenario) -> int:
    """Return the one cache size that the paper's schemes use, since they assume equal caches.

    Caches under half the median size stay outside those schemes.
    """
    return int(scenario.caches[scenario.caches >= np.median(scenario.caches) / 2].min())


def _paper_plan(scheme: str, scenario: Scenario, solution: GroupedRate) -> Plan:
    sizes, cache = scenario.sizes, _common_cache(scenario)
    # Small files get narrow pieces, so that a piece still has a fair chance of a partner.
    width = max(w for w in (8, 16, 32, 64) if w == 8 or w << 14 <= np.median(sizes))
    zones, start = [], 0
    for number, (group, memory) in enumerate(zip(solution.groups, solution.memory, strict=True)):
        span = sizes[start : start + len(group)]
        start += len(group)
        room = memory * float(sizes.mean())
        padded = int((-(-span // width)).sum()) * width
        layout: Whole | Scatter | None = None
        if room and room >= span.sum() * (1 - 1e-9):
            layout = WHOLE
        elif room and (fraction := int(room / padded * FRACTION_UNIT)):
            layout = Scatter(number, fraction, width)
        zones.append(Zone(len(group), layout))
    return Plan(scheme, tuple(zones), cache)


def explain(plan: Plan, scenario: Scenario) -> str:
    """Describe the plan in a sentence or two."""
    files, clients = len(scenario.sizes), len(scenario.caches)
    if not plan.zones:
        held = "Each cache holds the most popular files whole, and the next in part."
        if plan.scheme == "hpf":
            return held
        if scenario.caches.min() >= scenario.sizes.sum():
            return "Coding will not help: each cache holds the whole library."
        return f"Coding will not help here: no array saves 2% over whole files. {held}"
    parts = []
    for zone in (zone for zone in plan.zones if zone.files):
        layout = zone.layout
        if layout is None or isinstance(layout, Whole):
            parts.append(f"{zone.files:,} {'cached whole' if layout else 'uncached'}")
        elif isinstance(layout, Scatter):
            parts.append(f"{zone.files:,} cached at {layout}")
        else:
            parts.append(
                f"{zone.files:,} coded under {layout} (each cache holds "
                f"{layout.cached / layout.rows:.1%} of each, in {layout.cached:,} of "
                f"{layout.rows:,} pieces a stripe, and one XOR serves {layout.gain} clients)"
            )
    if tail := files - sum(zone.files for zone in plan.zones):
        parts.append(f"{tail:,} in the tail, cached only where there is spare room")
    text = f"Of {files:,} files, most popular first: {'; '.join(parts)}."
    if plan.openings:
        size = sum(length for _, length in plan.openings) / max(plan.member_cache, 1)
        text += f" Titles' first seconds are held whole, in {size:.1%} of each cache."
    if outside := int(np.count_nonzero(scenario.caches < plan.member_cache)):
        text += f" {outside} of {clients} caches are too small to take part, and hold whole files."
    return text
