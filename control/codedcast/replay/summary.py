"""What each policy puts on the link over time: as figures, as words and as a picture."""

from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from codedcast_coding.stripes import Floats
from codedcast_host.units import format_rate, format_size

from ..display import table
from ..planning.loads import new_figure
from .workload import DAY

BIN_SECONDS, PEAK_SECONDS = 60, 600
TITLES = {
    "lru": "LRU: each site keeps what it last fetched",
    "hpf": "HPF: the most popular files, refilled nightly",
    "codedcast": "codedcast",
}
_SAME = 0.05  # A prediction is no finer than this.
_POINTS = 300


@dataclass
class Outcome:
    start: float  # Nothing earlier is counted.
    start_ups: list[float] = field(default_factory=list)
    stalls: list[float] = field(default_factory=list)  # Seconds, for each viewer.
    plan: str = ""
    _bins: dict[int, float] = field(default_factory=lambda: defaultdict(float))

    def send(self, size: float, time: float, seconds: float = 0) -> None:
        """`size` bytes, evenly over these seconds."""
        first, last = time - self.start, time + seconds - self.start
        if first // BIN_SECONDS == last // BIN_SECONDS:
            if first >= 0:
                self._bins[int(first // BIN_SECONDS)] += size
            return
        for number in range(max(int(first // BIN_SECONDS), 0), int(last // BIN_SECONDS) + 1):
            overlap = min(last, (number + 1) * BIN_SECONDS) - max(first, number * BIN_SECONDS)
            self._bins[number] += size * overlap / seconds

    @property
    def size(self) -> int:
        return round(sum(self._bins.values()))

    @property
    def peak(self) -> float:
        """Bits a second, in the busiest ten minutes."""
        return float(self.load(PEAK_SECONDS).max())

    def load(self, seconds: int, until: float = 0) -> Floats:
        """For each minute, the bits a second over the `seconds` that end with it."""
        length = max(max(self._bins, default=0), int((until - self.start) // BIN_SECONDS)) + 1
        bins = np.zeros(length)
        bins[list(self._bins)] = list(self._bins.values())
        totals, width = bins.cumsum(), seconds // BIN_SECONDS
        earlier = np.concatenate([np.zeros(width), totals])[:length]
        load: Floats = (totals - earlier) * 8 / seconds
        return load


def figures(outcome: Outcome, *, timed: bool) -> dict[str, Any]:
    fields: dict[str, Any] = {"bytes": outcome.size, "peak_bits_per_second": outcome.peak}
    if timed and outcome.stalls:
        fields |= {
            "median_start_up_seconds": float(np.median(outcome.start_ups)),
            "longest_start_up_seconds": max(outcome.start_ups),
            "stalled_seconds": sum(outcome.stalls),
            "stalled_viewers": sum(stall > 0.01 for stall in outcome.stalls),
        }
    return fields


def lines(policies: dict[str, dict[str, Any]]) -> list[str]:
    titles = ["policy", "on the link", "busiest 10 min"]
    rows = [
        [TITLES[name], format_size(each["bytes"]), format_rate(each["peak_bits_per_second"])]
        for name, each in policies.items()
    ]
    if "stalled_seconds" in policies["codedcast"]:
        titles += ["start-up: median", "longest", "stalls"]
        for row, each in zip(rows, policies.values(), strict=True):
            row += [f"{each[f'{kind}_start_up_seconds']:,.1f} s" for kind in ("median", "longest")]
            row.append(f"{each['stalled_seconds']:,.0f} s")
    return table(titles, rows, range(1, len(titles)))


def verdict(outcomes: dict[str, Outcome]) -> str:
    name = min(("lru", "hpf"), key=lambda name: outcomes[name].size)
    ours, theirs = outcomes["codedcast"], outcomes[name]
    rival = f"the better ordinary cache ({name.upper()})"
    if abs(ours.size - theirs.size) <= _SAME * theirs.size:
        return f"codedcast would send about as much as {rival}."
    if ours.size > theirs.size:
        more = f"{ours.size / theirs.size - 1:.0%}" if theirs.size else format_size(ours.size)
        return f"codedcast would not pay here: it would send {more} more than {rival}."
    peak = 1 - ours.peak / theirs.peak
    return (
        f"codedcast would send {1 - ours.size / theirs.size:.0%} less than {rival}, with a peak "
        f"that is {abs(peak):.0%} {'lower' if peak >= 0 else 'higher'}."
    )


def draw(path: Path, outcomes: dict[str, Outcome], end: float, rate: float | None) -> None:
    figure = new_figure(path, 11)
    axes, start = figure.subplots(), outcomes["lru"].start
    span = max(end - start, BIN_SECONDS)
    seconds = BIN_SECONDS if span < 6 * PEAK_SECONDS else PEAK_SECONDS
    seconds *= max(1, round(span / _POINTS / seconds))
    unit, length = next(
        each
        for each in (("days", DAY), ("hours", 3600), ("minutes", 60), ("minutes", 0))
        if span >= 3 * each[1]
    )
    for name, outcome in outcomes.items():
        load = outcome.load(seconds, end)
        times = (start + (np.arange(len(load)) + 1) * BIN_SECONDS) / (length or 60)
        width, marker = 2.2 if name == "codedcast" else 1.2, "." * (len(load) < 20)
        axes.plot(times, load / 1e6, label=TITLES[name], linewidth=width, marker=marker)
    if rate is not None:
        axes.axhline(rate * 8e-6, color="0.5", linestyle=":", label="the link")
    axes.set(xlabel=f"{unit} into the trace", ylabel=f"Mbit/s, over {seconds // 60} min")
    axes.set(ylim=(0, None), title="Predicted load on the link")
    axes.legend()
    figure.savefig(path, dpi=110)
