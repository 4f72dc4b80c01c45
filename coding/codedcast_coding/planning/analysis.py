"""The paper's formulas: expected loads, in files per round, for files of equal, unbounded size.

The source is Niesen and Maddah-Ali, "Coded Caching with Nonuniform Demands". In the formulas
there are N files, K clients, and caches of M files. `popularity` is a weight for each file, in
any order and to any scale. A partition is a sequence of groups, each a sequence of file indices.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import isfinite
from typing import Any, Literal

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from ..errors import InputError
from ..formats.popularity import normalise
from ..stripes import Floats

Partition = Sequence[Sequence[int]]

_THEOREM_2_CONSTANT = 72 * 12
Curve = Callable[[Floats], Floats]

_GRID = 1000
_REFINEMENTS = 4
_MARGIN = 3  # A group may give back this many cells in each refinement.


@dataclass(frozen=True)
class GroupedRate:
    """An expected load, with the groups and the files' worth of cache that each is given."""

    rate: float
    groups: tuple[tuple[int, ...], ...]
    memory: tuple[float, ...]


def peak_rate(cache_files: float, files: int, clients: float) -> float:
    """Return Algorithm 1's load, r(M, N, K) = (1 - M/N) min{(N/M) (1 - (1 - M/N)^K), N}.

    The load is min{N, K} for M = 0, and 0 for M > N.
    """
    _check(cache_files, 1)
    if not (files >= 1 and clients >= 0):
        raise InputError("r(M, N, K) needs at least one file and no negative number of clients")
    return float(_peak(cache_files, files, clients))


def hpf_rate(
    popularity: ArrayLike, cache_files: float, clients: int, *, multicast: bool = True
) -> float:
    """Return the load when every cache holds the M most popular files, the last of them in part.

    The uncached part of file n is sent K p_n times by unicast, and 1 - (1 - p_n)^K times by
    multicast, where clients that want the same file share it.
    """
    _check(cache_files, clients)
    chances = -np.sort(-normalise(popularity))
    uncached = np.clip(np.arange(1, len(chances) + 1) - cache_files, 0, 1)
    sent = 1 - (1 - chances) ** clients if multicast else clients * chances
    return float((uncached * sent).sum())


def popularity_groups(popularity: ArrayLike, factor: float = 2) -> tuple[tuple[int, ...], ...]:
    """Partition the files, most popular first, into groups within `factor` of their first file."""
    if not factor > 1:
        raise InputError(f"the popularity factor must be above 1, not {factor}")
    chances = normalise(popularity)
    order = np.argsort(-chances, kind="stable")
    rising = -chances[order]
    groups, start = [], 0
    while start < len(order):
        # The margin keeps a file that sits exactly on the border, as in Zipf 1/2, in the group.
        end = int(np.searchsorted(rising, rising[start] / factor * (1 - 1e-12), side="right"))
        groups.append(tuple(order[start:end].tolist()))
        start = end
    return tuple(groups)


def grouped_rate(
    popularity: ArrayLike,
    cache_files: float,
    clients: int,
    *,
    groups: Partition | None = None,
    memory: Literal["optimal", "equal"] | Sequence[float] = "optimal",
    jensen: bool = False,
) -> GroupedRate:
    """Return the load of Theorem 1, which is the sum over groups of E r(M_l, N_l, K_l).

    K_l is Binomial(K, the group's popularity). With `jensen`, its mean stands in for it, as in the
    paper's Netflix figures. By default, `groups` are the popularity groups of factor two. `memory`
    is "optimal" for the M_l that minimise the load, "equal" for M/L each, or a list of the M_l.
    """
    _check(cache_files, clients)
    chances = normalise(popularity)
    partition = _partition(chances, groups)
    curves = [
        _group_curve(len(group), float(chances[list(group)].sum()), clients, jensen)
        for group in partition
    ]
    if not isinstance(memory, str):
        shares = np.array(memory, float)
        fits = shares.shape == (len(partition),) and shares.sum() <= cache_files * (1 + 1e-9)
        if not (fits and shares.min() >= 0):
            raise InputError(
                "give each group its memory: no value may be negative, and the sum is at most M"
            )
    elif memory == "equal":
        shares = np.full(len(partition), cache_files / len(partition))
    elif memory == "optimal":
        shares = _allocate(curves, [len(group) for group in partition], cache_files)
    else:
        raise InputError(f"memory is 'optimal', 'equal' or a list, not {memory!r}")
    return GroupedRate(_total_load(curves, shares), partition, tuple(shares.tolist()))


def lower_bound(popularity: ArrayLike, cache_files: float, clients: int) -> float:
    """Return Theorem 2's lower bound on the load of any scheme.

    The bound is sum E r(M, N_l, K_l) / (c L), with c = 864 and popularity groups of factor two.
    """
    _check(cache_files, clients)
    chances = normalise(popularity)
    groups = popularity_groups(chances[chances > 0])
    weights = [float(chances[chances > 0][list(group)].sum()) for group in groups]
    total = sum(
        _group_curve(len(group), weight, clients, False)(np.array([cache_files], float))[0]
        for group, weight in zip(groups, weights, strict=True)
    )
    return float(total) / (_THEOREM_2_CONSTANT * len(groups))


def two_group_rate(
    popularity: ArrayLike,
    cache_files: float,
    clients: int,
    *,
    split: Literal["optimal", "threshold"] = "optimal",
) -> GroupedRate:
    """Return the load of Theorem 1 when the N_1 most popular files get all the memory.

    N_1 is chosen to minimise the load. With `split="threshold"`, it is instead the largest n with K
    M p_n >= 1. Either group may be empty.
    """
    _check(cache_files, clients)
    chances = normalise(popularity)
    order = np.argsort(-chances, kind="stable")
    reach = np.concatenate([[0], chances[order].cumsum()])
    files = len(order)

    def rate(cached: int) -> float:
        head = _group_curve(cached, reach[cached], clients, False)
        tail = _group_curve(files - cached, 1 - reach[cached], clients, False)
        return float(head(np.array([cache_files], float))[0] + tail(np.zeros(1))[0])

    if split == "threshold":
        best = int(np.count_nonzero(clients * cache_files * chances >= 1 - 1e-12))
    elif split == "optimal":
        best = _least(rate, files, also=int(min(cache_files, files)))
    else:
        raise InputError(f"split is 'optimal' or 'threshold', not {split!r}")
    groups = (tuple(order[:best].tolist()), tuple(order[best:].tolist()))
    return GroupedRate(rate(best), groups, (float(min(cache_files, best)), 0.0))


def _least(rate: Callable[[int], float], high: int, also: int) -> int:
    """Return the number from 0 to `high` that minimises `rate`.

    Up to 1,000, every number is tried. Above that, the search closes in with ever finer steps.
    """
    low, best = 0, also
    while True:
        stride = max(1, -(-(high - low) // 1000))
        best = min([best, high, *range(low, high, stride)], key=rate)
        if stride == 1:
            return best
        low, high = max(low, best - stride), min(high, best + stride)


def _check(cache_files: float, clients: int) -> None:
    if not (isfinite(cache_files) and cache_files >= 0):
        raise InputError(f"the cache must hold zero or more files, not {cache_files}")
    if clients < 1:
        raise InputError(f"there must be at least one client, not {clients}")


def _peak(memory: Any, files: int, clients: Any) -> Floats:
    share = np.clip(memory / files, 0, 1)
    inner = np.clip(share, 1e-300, 1 - 1e-16)
    coded = np.where(share > 0, -np.expm1(clients * np.log1p(-inner)) / inner, clients)
    return (1 - share) * np.minimum(coded, files)  # type: ignore[no-any-return]


def _group_curve(files: int, chance: float, clients: int, jensen: bool) -> Curve:
    """Return a group's expected load as a function of its memory."""
    if not files:
        return np.zeros_like
    counts, odds = (
        (np.array([clients * chance]), np.ones(1)) if jensen else _binomial(clients, chance)
    )
    return lambda memory: (_peak(memory[:, None], files, counts) * odds).sum(axis=1)


def _binomial(trials: int, chance: float) -> tuple[Floats, Floats]:
    """Return the outcomes within ten standard deviations of the mean, and their probabilities."""
    if not 1e-15 < chance < 1 - 1e-15:
        return np.array([float(trials * round(chance))]), np.ones(1)
    mean, reach = trials * chance, 10 * (trials * chance * (1 - chance)) ** 0.5 + 20
    counts = np.arange(max(0, int(mean - reach)), min(trials, int(mean + reach)) + 1, dtype=float)
    ratios = (trials - counts[:-1]) / counts[1:] * chance / (1 - chance)
    logs = np.concatenate([[0], np.log(ratios).cumsum()])
    odds = np.exp(logs - logs.max())
    return counts, odds / odds.sum()


def _partition(chances: Floats, groups: Partition | None) -> tuple[tuple[int, ...], ...]:
    if groups is None:
        return popularity_groups(chances)
    partition = tuple(tuple(int(file) for file in group) for group in groups)
    if sorted(file for group in partition for file in group) != list(range(len(chances))):
        raise InputError(f"the groups must hold each file index below {len(chances)} exactly once")
    return partition


def _allocate(curves: Sequence[Curve], capacities: Sequence[int], total: float) -> Floats:
    """Split `total` memory among the curves, each within its capacity, for the least total load.

    The loads are not convex in memory, since r(M, N, K) is a minimum of two curves. So this uses
    dynamic programming over a grid, followed by ever finer grids around its answer.
    """
    if total >= sum(capacities):
        return np.array(capacities, float)
    cells = _GRID if len(curves) <= 50 else _GRID // 4
    best, floor = _whole_groups(curves, capacities, total), np.zeros(len(curves))
    for _ in range(1 + _REFINEMENTS):
        cell = (total - floor.sum()) / cells
        grids = [start + cell * np.arange(cells + 1) for start in floor]
        picks = _cheapest_split([curve(grid) for curve, grid in zip(curves, grids, strict=True)])
        found = np.minimum(floor + cell * np.array(picks), capacities)
        best = min(best, found, key=lambda shares: _total_load(curves, shares))
        floor = np.maximum(best - _MARGIN * cell, 0)
    return best


def _whole_groups(curves: Sequence[Curve], capacities: Sequence[int], total: float) -> Floats:
    """Fill groups in order of saving per file. With very many groups, this beats any grid."""
    room = np.array(capacities, float)
    order = np.argsort(-np.array([curve(np.zeros(1))[0] for curve in curves]) / room.clip(1))
    shares = np.zeros(len(room))
    shares[order] = np.clip(total - (room[order].cumsum() - room[order]), 0, room[order])
    return shares


def _total_load(curves: Sequence[Curve], shares: Floats) -> float:
    return sum(float(curve(shares[n : n + 1])[0]) for n, curve in enumerate(curves))


def _cheapest_split(costs: list[Floats]) -> list[int]:
    """Return an index into each table, such that the total cost is least.

    The indices add up to the last index of one table.
    """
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
