"""The link's load over time, and its chart.

The chart's lines stretch to any width, while its labels are ordinary text.
"""

from collections import deque
from itertools import pairwise
from math import floor, log10
from typing import NamedTuple

from codedcast_host.units import format_rate

SAMPLE_SECONDS = 5
_DAY_SAMPLES = 86_400 // SAMPLE_SECONDS
STYLE = """
.chart{display:grid;grid-template-columns:auto 1fr;gap:.2em .5em;font-size:.85em}
.chart svg{width:100%;height:14em;border-bottom:1px solid var(--dim);overflow:visible}
.chart svg *{vector-effect:non-scaling-stroke;stroke-linejoin:round}
.levels,.times{display:flex;justify-content:space-between;color:var(--dim);white-space:nowrap}
.levels{flex-direction:column;text-align:right;margin:-.7em 0}.times{grid-column:2}
.key{margin-right:1.2em;white-space:nowrap}
.key i{display:inline-block;width:1.4em;margin-right:.4em;vertical-align:middle}
"""
_LINES = (
    ("ordinary", "Ordinary caches (estimate)", "var(--theirs)", "dashed"),
    ("placement", "Placement", "var(--placing)", "solid"),
    ("delivery", "Delivery", "var(--ours)", "solid"),
)


class Totals(NamedTuple):
    """One sample of the link's load: either total bytes so far, or rates in bits per second."""

    time: float
    delivery: float
    placement: float
    ordinary: float


class LoadHistory:
    """Keeps the last day's samples of the total bytes sent."""

    def __init__(self) -> None:
        self._samples: deque[Totals] = deque(maxlen=_DAY_SAMPLES + 1)

    def add(self, totals: Totals) -> None:
        self._samples.append(totals)

    def rates(self, since: float, points: int) -> list[Totals]:
        """Return the rates between samples since that time, thinned to roughly `points` values."""
        samples = [sample for sample in self._samples if sample.time >= since]
        chosen = samples[:: -max(len(samples) // points, 1)][::-1]
        return [
            Totals(
                b.time,
                *((y - x) * 8 / (b.time - a.time) for x, y in zip(a[1:], b[1:], strict=True)),
            )
            for a, b in pairwise(chosen)
        ]


def chart(rates: list[Totals], now: float, span: float) -> str:
    top = _round_up(max((max(rate[1:]) for rate in rates), default=0))
    shapes = [f'<path d="M0 {y}H100" stroke="var(--line)"/>' for y in (0, 50)]
    keys = []
    for name, title, colour, line in _LINES:
        points = " ".join(
            f"{100 - 100 * (now - r.time) / span:.2f},{100 - 100 * getattr(r, name) / top:.1f}"
            for r in rates
        )
        dashes = ' stroke-dasharray="5 3"' * (line == "dashed")
        shapes.append(
            f'<polyline class="{name}" points="{points}" fill="none" stroke="{colour}" '
            f'stroke-width="2"{dashes}/>'
        )
        keys.append(
            f'<span class="key"><i style="border-top:2px {line} {colour}"></i>{title}</span>'
        )
    levels = "".join(f"<span>{format_rate(top * share)}</span>" for share in (1, 0.5, 0))
    times = "".join(f"<span>{_ago(span * share)}</span>" for share in (1, 0.5, 0))
    return (
        f'<div class="chart"><div class="levels">{levels}</div><svg viewBox="0 0 100 100" '
        'preserveAspectRatio="none" role="img" aria-label="The load on the link over time">'
        f'{"".join(shapes)}</svg><div class="times">{times}</div></div>'
        f"<p>{' '.join(reversed(keys))}</p>"
    )


def _round_up(bits: float) -> float:
    power = 10.0 ** floor(log10(bits := max(bits, 1e5)))
    return next(step * power for step in (1, 2, 3, 4, 6, 8, 10, 20) if step * power >= bits)


def _ago(seconds: float) -> str:
    for unit, length in (("h", 3600), ("min", 60), ("s", 1)):
        if seconds >= length:
            return f"{seconds / length:.3g} {unit} ago"
    return "now"
