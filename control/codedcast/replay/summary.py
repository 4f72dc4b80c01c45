"""What each policy puts on the link over time: as figures, as words and as a picture."""

from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from codedcast_coding.prefetch.foresight import Foresight
from codedcast_coding.stripes import Floats
from codedcast_host.units import format_rate, format_size

from ..display import table
from ..planning.loads import new_figure
from .workload import DAY

BIN_SECONDS, PEAK_SECONDS = 60, 600
TITLES = {
    "lru": "LRU: each site keeps what it last fetched",
    "hpf": "HPF: the most popular files, refilled nightly",
    "hpf-prefetch": "HPF with the same prefetch",
    "static": "codedcast, with the caches left as placed",
    "codedcast": "codedcast",
}
CAUSES = {
    "starts": "starts and seeks",
    "coded": "coded steps",
    "tail": "plain steps, as for the tail",
    "changes": "changes to caches",
    "unplayed": "read-ahead that was never played",
    "prefetch": "prefetch",
}
# Totals within this share of each other count as equal, since a prediction is no more exact.
_SAME = 0.05
# The margin for peaks is smaller, because even a slightly higher peak is worth knowing about.
_SAME_PEAK = 0.005
_POINTS = 300


@dataclass
class Outcome:
    """What one policy sends in each minute and why, and its viewers' start-up times and stalls."""

    start: float  # Nothing earlier is counted.
    start_ups: list[float] = field(default_factory=list)
    # These are the seconds for which each viewer stalled.
    stalls: list[float] = field(default_factory=list)
    plan: str = ""
    causes: dict[str, float] = field(default_factory=lambda: dict.fromkeys(CAUSES, 0.0))
    blur: float = 0  # A scale model cannot tell apart times that are within this many seconds.
    # These are the bytes that sites got by prefetch, and how many of those were watched.
    prefetched: tuple[int, int] | None = None
    _bins: dict[int, float] = field(default_factory=lambda: defaultdict(float))

    def send(self, size: float, time: float, seconds: float = 0) -> None:
        """Count `size` bytes, spread evenly over `seconds` from `time`."""
        first, last = time - self.start, time + seconds - self.start
        if first // BIN_SECONDS == last // BIN_SECONDS:
            if first >= 0:
                self._bins[int(first // BIN_SECONDS)] += size
            return
        for number in range(max(int(first // BIN_SECONDS), 0), int(last // BIN_SECONDS) + 1):
            overlap = min(last, (number + 1) * BIN_SECONDS) - max(first, number * BIN_SECONDS)
            self._bins[number] += size * overlap / seconds

    def count_prefetched(self, foresight: Foresight, scale: int) -> None:
        """Record prefetch's totals.

        They include the warm-up, since much is sent during it and watched after it.
        """
        self.prefetched = foresight.sent_bytes * scale, foresight.used_bytes * scale

    @property
    def size(self) -> int:
        return round(sum(self._bins.values()))

    @property
    def peak(self) -> float:
        """Return the bits a second in the busiest ten minutes."""
        return float(self.load(PEAK_SECONDS).max())

    def load(self, seconds: int, until: float = 0) -> Floats:
        """Return, for each minute, the bits a second over the `seconds` that end with it."""
        length = max(max(self._bins, default=0), int((until - self.start) // BIN_SECONDS)) + 1
        bins = np.zeros(length)
        bins[list(self._bins)] = list(self._bins.values())
        if (blurred := min(round(self.blur / BIN_SECONDS), length)) > 1:
            bins = np.convolve(bins, np.full(blurred, 1 / blurred), "same")
        totals, width = bins.cumsum(), seconds // BIN_SECONDS
        earlier = np.concatenate([np.zeros(width), totals])[:length]
        load: Floats = (totals - earlier) * 8 / seconds
        return load


def figures(outcome: Outcome, *, timed: bool) -> dict[str, Any]:
    fields: dict[str, Any] = {"bytes": outcome.size, "peak_bits_per_second": outcome.peak}
    if outcome.plan:
        causes = (c for c in outcome.causes if c != "prefetch" or outcome.prefetched)
        fields["bytes_by_cause"] = {cause: round(outcome.causes[cause]) for cause in causes}
    if outcome.prefetched:
        fields["prefetched_bytes"], fields["prefetched_used_bytes"] = outcome.prefetched
    if timed and outcome.start_ups:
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
    causes, total = policies["codedcast"]["bytes_by_cause"], policies["codedcast"]["bytes"] or 1
    parts = [[CAUSES[c], format_size(size), f"{size / total:.0%}"] for c, size in causes.items()]
    where = table(["codedcast's bytes went to", "", ""], parts, (1, 2))
    if sent := policies["codedcast"].get("prefetched_bytes"):
        used = policies["codedcast"]["prefetched_used_bytes"] / sent
        where += (
            "",
            f"The sites got {format_size(sent)} by prefetch, and watched {used:.0%}.",
        )
    return [*table(titles, rows, range(1, len(titles))), "", *where]


def verdict(outcomes: dict[str, Outcome]) -> str:
    """Compare codedcast's total and its peak, each with the ordinary cache that is better at it."""
    ours, rivals = outcomes["codedcast"], ("lru", "hpf")
    name = min(rivals, key=lambda name: outcomes[name].size)
    other = min(rivals, key=lambda each: (outcomes[each].peak, each != name))
    size, peak = outcomes[name].size, outcomes[other].peak
    rival = f"the better ordinary cache ({name.upper()})"
    if abs(ours.size - size) <= _SAME * size:
        total = f"send about as much as {rival}"
    elif ours.size > size:
        more = f"{ours.size / size - 1:.0%}" if size else format_size(ours.size)
        total = f"not pay here: it would send {more} more than {rival}"
    else:
        total = f"send {1 - ours.size / size:.0%} less than {rival}"
    change = f"{abs(ours.peak / peak - 1):.0%}" if peak else format_rate(ours.peak)
    height = f"{change} {'higher' if ours.peak > peak else 'lower'} than"
    if abs(ours.peak - peak) <= _SAME_PEAK * peak:
        height = "the same as"
    return f"codedcast would {total}. Its peak would be {height} {other.upper()}'s."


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
