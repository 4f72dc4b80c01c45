"""Every scheme's predicted load for one scenario, and the text that `plan` prints of it."""

from dataclasses import dataclass

from codedcast_coding.planning import analysis
from codedcast_coding.planning.plan import HPF, Plan, Scenario
from codedcast_coding.planning.prediction import placement_bytes, predict, unicast_hpf_bytes
from codedcast_coding.planning.schemes import make_plan, outside_load, paper_setting
from codedcast_host.units import format_size

from ..display import table

# The paper's schemes, in the order shown. They assume infinite files of one size.
PAPER_RATES = {
    "decentralized": "Algorithm 1 over the whole library",
    "grouped-equal": "popularity groups, equal memory",
    "grouped-jensen": "popularity groups, the paper's Jensen bound",
    "grouped": "popularity groups, optimal memory (Theorem 1)",
    "two-group": "one cached group of optimal size",
    "two-group-threshold": "one cached group, by K M p >= 1",
}
RATES = ("hpf-unicast", "hpf", "auto", *PAPER_RATES)
_TITLES = {
    "hpf-unicast": "ordinary caches, each miss sent by itself",
    "hpf": "ordinary caches with multicast (--scheme hpf)",
    "auto": "codedcast (--scheme auto, the default)",
}


@dataclass(frozen=True)
class Loads:
    plan: Plan  # What `auto` picks.
    rates: dict[str, float]
    placement_bytes: int
    hpf_placement_bytes: int

    def rounds_to_repay(self, file_bytes: float) -> float | None:
        """How many rounds' savings pay for what placement costs beyond HPF's."""
        saved = (self.rates["hpf"] - self.rates["auto"]) * file_bytes
        if not self.plan.layouts or saved <= 0:
            return None
        return max(self.placement_bytes - self.hpf_placement_bytes, 0) / saved


def forecast(scenario: Scenario, factor: float) -> Loads:
    setting = paper_setting(scenario)
    groups = analysis.popularity_groups(scenario.popularity, factor)
    rates = {
        "hpf-unicast": unicast_hpf_bytes(scenario) / scenario.file_bytes,
        "hpf": predict(HPF, scenario) / scenario.file_bytes,
        "grouped-jensen": analysis.grouped_rate(*setting, groups=groups, jensen=True).rate
        + outside_load(scenario),
    }
    plan, rates["auto"] = make_plan("auto", scenario)
    rates = {n: rates[n] if n in rates else make_plan(n, scenario, factor=factor)[1] for n in RATES}
    return Loads(plan, rates, placement_bytes(plan, scenario), placement_bytes(HPF, scenario))


def describe(
    scenario: Scenario, result: Loads, plan: str, groups: list[int], factor: float, bound: float
) -> list[str]:
    sizes = {name: result.rates[name] * scenario.file_bytes for name in _TITLES}
    rows = [
        [title, format_size(sizes[name]), f"{result.rates[name]:.2f}"]
        + ([f"{sizes[name] / scenario.rate:,.1f}"] if scenario.rate else [])
        for name, title in _TITLES.items()
    ]
    titles = ["predicted for each round", "on the link", "in files", "seconds"][: len(rows[0])]
    ideal = [(n, f"{result.rates[n]:.2f}", text) for n, text in PAPER_RATES.items()]
    ideal.append(("lower bound", f"{bound:.2g}", "Theorem 2: no scheme can do better"))
    return [
        f"Verdict: {_verdict(scenario, result)}",
        "",
        *table(titles, rows, (1, 2, 3)),
        "",
        f"In a round, {scenario.askers:,} of the {len(scenario.caches):,} clients each ask for "
        f"{scenario.batch} of the {len(scenario.sizes):,} files, of "
        f"{format_size(scenario.file_bytes)} on average. Ordinary caches hold the most popular "
        "files whole. If requests do not come together, `codedcast replay` predicts better.",
        f"The plan: {plan}",
        "",
        "For study only: the paper's schemes, if there were infinite files of one size. At real "
        "sizes they send more than this, often more than ordinary caches; `codedcast simulate` "
        "measures them.",
        "",
        *table(("scheme", "in files", ""), ideal, (1,)),
        f"Groups within a factor of {factor:g}: {', '.join(map(str, groups))} files.",
    ]


def _verdict(scenario: Scenario, result: Loads) -> str:
    ours, theirs = (result.rates[name] * scenario.file_bytes for name in ("auto", "hpf"))
    if (repaid := result.rounds_to_repay(scenario.file_bytes)) is None:
        return (
            "coding would not pay here. codedcast would cache whole files, and send "
            f"{format_size(ours)} a round."
        )
    return (
        f"codedcast would send {1 - ours / theirs:.0%} less than ordinary caches: "
        f"{format_size(ours)} a round in place of {format_size(theirs)}. Filling the caches sends "
        f"{format_size(result.placement_bytes)} once, in place of "
        f"{format_size(result.hpf_placement_bytes)}; that is repaid in {repaid:,.0f} rounds."
    )
