"""Share a cache between groups so that the sum of their loads is least.

The loads are not convex in memory, since r(M, N, K) is a minimum of two curves. So this is
dynamic programming over a grid, followed by ever finer grids around its answer.
"""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..stripes import Floats

Curve = Callable[[Floats], Floats]

_GRID = 1000
_REFINEMENTS = 4
_MARGIN = 3  # How many cells a group may give back in each refinement.


def allocate(curves: Sequence[Curve], capacities: Sequence[int], total: float) -> Floats:
    """Memory for each curve: at most its capacity, and at most `total` in all."""
    if total >= sum(capacities):
        return np.array(capacities, float)
    cells = _GRID if len(curves) <= 50 else _GRID // 4
    best, floor = _whole_groups(curves, capacities, total), np.zeros(len(curves))
    for _ in range(1 + _REFINEMENTS):
        cell = (total - floor.sum()) / cells
        grids = [start + cell * np.arange(cells + 1) for start in floor]
        picks = _cheapest_split([curve(grid) for curve, grid in zip(curves, grids, strict=True)])
        found = np.minimum(floor + cell * np.array(picks), capacities)
        best = min(best, found, key=lambda shares: total_load(curves, shares))
        floor = np.maximum(best - _MARGIN * cell, 0)
    return best


def _whole_groups(curves: Sequence[Curve], capacities: Sequence[int], total: float) -> Floats:
    """Fill groups in order of saving per file. With very many groups, this beats any grid."""
    room = np.array(capacities, float)
    order = np.argsort(-np.array([curve(np.zeros(1))[0] for curve in curves]) / room.clip(1))
    shares = np.zeros(len(room))
    shares[order] = np.clip(total - (room[order].cumsum() - room[order]), 0, room[order])
    return shares


def total_load(curves: Sequence[Curve], shares: Floats) -> float:
    return sum(float(curve(shares[n : n + 1])[0]) for n, curve in enumerate(curves))


def _cheapest_split(costs: list[Floats]) -> list[int]:
    """An index into each table, all adding up to the last index, with the least total cost."""
    cells = len(costs[0]) - 1
    least, choices = costs[0], []
    for cost in costs[1:]:
        padded = np.concatenate([np.full(cells, np.inf), least])
        totals = sliding_window_view(padded, cells + 1)[:, ::-1] + cost
        choices.append(totals.argmin(axis=1))
        least = totals.min(axis=1)
    picks = []
    for choice in reversed(choices):
        picks.append(int(choice[cells]))
        cells -= picks[-1]
    return [cells, *reversed(picks)]
