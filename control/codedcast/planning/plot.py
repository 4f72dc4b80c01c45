"""The paper's two figures for any scenario: popularity with its groups, and load by cache size."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from codedcast_coding.errors import CodedcastError, InputError
from codedcast_coding.planning.analysis import popularity_groups
from codedcast_coding.planning.plan import Scenario
from codedcast_coding.planning.schemes import paper_setting
from codedcast_protocol.control.admin import Progress, Reporter

from .loads import PAPER_RATES, RATES, forecast

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_POINTS = 12
_LABELS = {"hpf-unicast": "ordinary, unicast", "hpf": "ordinary, multicast", "auto": "codedcast"}


def new_figure(path: Path, width: float) -> "Figure":
    """An empty figure. It fails early if matplotlib is missing or `path` is unusable."""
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
    """Plot to `path`: in the units of `size` if the cache was given in bytes, else in files."""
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
        title="dashed: infinite files", fontsize="small", title_fontsize="small", loc=(1.02, 0)
    )


def _unit(file_bytes: float, most: float, decimal: bool) -> tuple[str, float]:
    """A unit that suits the size of `most` files, and one file's size in that unit."""
    base, names = (1000, "B kB MB GB TB") if decimal else (1024, "B KiB MiB GiB TiB")
    power = max(n for n in range(5) if n == 0 or most * file_bytes >= base**n)
    return names.split()[power], file_bytes / base**power
