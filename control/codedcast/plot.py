"""The paper's two figures for any scenario: popularity with its groups, and load by cache size."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from codedcast_coding.analysis import popularity_groups
from codedcast_coding.errors import CodedcastError, InputError
from codedcast_coding.plan import Scenario
from codedcast_coding.schemes import paper_setting
from codedcast_protocol.control.admin import Progress, Reporter

from .forecast import RATES, forecast

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_POINTS = 12


def new_figure(path: Path, width: float) -> "Figure":
    """One that can be saved to `path`."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise CodedcastError("--plot needs matplotlib: pip install matplotlib") from None
    figure = Figure(figsize=(width, 4.8), layout="constrained")
    kinds = figure.canvas.get_supported_filetypes()
    if path.suffix[1:].lower() not in kinds or not path.parent.is_dir():
        raise InputError(f"cannot plot to {path}: name a .png, .svg or .pdf in an existing folder")
    return figure


def draw(path: Path, scenario: Scenario, factor: float, report: Reporter) -> None:
    figure = new_figure(path, 13)
    left, right = figure.subplots(1, 2)
    _popularity(left, scenario, factor)
    _loads(right, scenario, factor, report)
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


def _loads(axes: "Axes", scenario: Scenario, factor: float, report: Reporter) -> None:
    files, chosen = len(scenario.sizes), paper_setting(scenario)[1]
    top = min(files, 3 * chosen) or files
    memories = np.unique([*(top * np.linspace(0, 1, _POINTS) ** 1.7), min(chosen, files)])
    points = []
    for done, memory in enumerate(memories):
        report(Progress("plotting", done, len(memories)))
        caches = np.full(len(scenario.caches), round(memory * scenario.sizes.mean()))
        points.append(forecast(replace(scenario, caches=caches), factor).rates)
    for name, (infinite, _) in RATES.items():
        width, style = 2.6 if name == "auto" else 1.4, "--" if infinite else "-"
        axes.plot(memories, [point[name] for point in points], style, linewidth=width, label=name)
    axes.axvline(min(chosen, files), color="0.6", linewidth=0.8, zorder=0)
    axes.set(xlabel="cache size, in files", ylabel="predicted load, in files per round")
    axes.set(xlim=(0, top), ylim=(0, None), title=f"Load for {len(scenario.caches)} clients")
    axes.legend(
        title="dashed: infinite files", fontsize="small", title_fontsize="small", loc=(1.02, 0)
    )
