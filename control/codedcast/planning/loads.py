"""Every scheme's predicted load for one scenario: as figures, as text and as a plot."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from codedcast_coding.errors import CodedcastError, InputError
from codedcast_coding.planning import analysis
from codedcast_coding.planning.analysis import popularity_groups
from codedcast_coding.planning.plan import HPF, Plan, Scenario
from codedcast_coding.planning.prediction import placement_bytes, predict, unicast_hpf_bytes
from codedcast_coding.planning.schemes import make_plan, outside_load, paper_setting
from codedcast_host.units import format_size
from codedcast_protocol.control.admin import Progress, Reporter

from ..display import table

# These are the paper's schemes, in the order shown. They assume infinitely large files of one size.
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
if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_POINTS = 12
_LABELS = {"hpf-unicast": "ordinary, unicast", "hpf": "ordinary, multicast", "auto": "codedcast"}


@dataclass(frozen=True)
class Loads:
    plan: Plan  # This is the plan that `auto` picks.
    rates: dict[str, float]
    placement_bytes: int
    hpf_placement_bytes: int

    def rounds_to_repay(self, file_bytes: float) -> float | None:
        """Return how many rounds of savings repay the extra cost of placement over HPF's."""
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
        "For study only: the paper's schemes, for infinitely large files of one size. At real "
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


def new_figure(path: Path, width: float) -> "Figure":
    """Return an empty figure. Fail early if matplotlib is missing or `path` is unusable."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise CodedcastError("--plot needs matplotlib: pip install matplotlib") from None
    figure = Figure(figsize=(width, 4.8), layout="constrained")
    kinds = figure.canvas.get_supported_filetypes()
    if path.suffix[1:].lower() not in kinds or not path.parent.is_dir():
        raise InputError(f"cannot plot to {path}: name a .png, .svg or .pdf in an existing folder")
    return figure


def draw(path: Path, scenario: Scenario, factor: float, report: Reporter, size: str | None) -> None:
    """Plot to `path`. The axes count bytes if the cache was given as `size`, and else files."""
    figure = new_figure(path, 13)
    left, right = figure.subplots(1, 2)
    _popularity(left, scenario, factor)
    _loads(right, scenario, factor, report, size)
    figure.savefig(path, dpi=110)


def _popularity(axes: "Axes", scenario: Scenario, factor: float) -> None:
    chances = scenario.popularity[scenario.popularity > 0]
    groups = popularity_groups(chances, factor)
    for number, group in enumerate(groups):
        shade = "0.88" if number % 2 else "0.97"
        axes.axvspan(group[0] + 0.5, group[-1] + 1.5, color=shade, linewidth=0)
    axes.loglog(np.arange(1, len(chances) + 1), chances, marker="." * (len(chances) < 40))
    axes.set(xlabel="file, by rank", ylabel="share of requests", xlim=(0.8, len(chances) + 0.5))
    axes.set_title(f"Popularity, in {len(groups)} groups within a factor of {factor:g}")


def _loads(
    axes: "Axes", scenario: Scenario, factor: float, report: Reporter, size: str | None
) -> None:
    files, chosen = len(scenario.sizes), paper_setting(scenario)[1]
    top = min(files, 3 * chosen) or files
    memories = np.unique([*(top * np.linspace(0, 1, _POINTS) ** 1.7), min(chosen, files)])
    points = []
    for done, memory in enumerate(memories):
        report(Progress("plotting", done, len(memories)))
        caches = np.full(len(scenario.caches), round(memory * scenario.sizes.mean()))
        points.append(forecast(replace(scenario, caches=caches), factor).rates)
    across = upward = "files", 1.0
    if size is not None:
        decimal = "i" not in size.lower()
        highest = max(point["hpf-unicast"] for point in points)
        across = _unit(float(scenario.sizes.mean()), top, decimal)
        upward = _unit(scenario.file_bytes, highest, decimal)
    for name in RATES:
        width, style = 2.6 if name == "auto" else 1.4, "--" if name in PAPER_RATES else "-"
        loads, label = [point[name] * upward[1] for point in points], _LABELS.get(name, name)
        axes.plot(memories * across[1], loads, style, linewidth=width, label=label)
    axes.axvline(min(chosen, files) * across[1], color="0.6", linewidth=0.8, zorder=0)
    axes.set(xlabel=f"cache size, in {across[0]}", ylabel=f"predicted {upward[0]} per round")
    axes.set(xlim=(0, top * across[1]), ylim=(0, None))
    axes.set_title(f"Load for {len(scenario.caches)} clients")
    axes.legend(
        title="dashed: infinitely large files",
        fontsize="small",
        title_fontsize="small",
        loc=(1.02, 0),
    )


def _unit(file_bytes: float, most: float, decimal: bool) -> tuple[str, float]:
    """Return a unit that suits the size of `most` files, and one file's size in that unit."""
    base, names = (1000, "B kB MB GB TB") if decimal else (1024, "B KiB MiB GiB TiB")
    power = max(n for n in range(5) if n == 0 or most * file_bytes >= base**n)
    return names.split()[power], file_bytes / base**power
