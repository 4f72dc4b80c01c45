"""Every scheme's predicted load for one scenario."""

from dataclasses import dataclass

from codedcast_coding.planning import analysis
from codedcast_coding.planning.plan import HPF, Plan, Scenario
from codedcast_coding.planning.prediction import placement_bytes, predict, unicast_hpf_bytes
from codedcast_coding.planning.schemes import make_plan, outside_load, paper_setting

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
