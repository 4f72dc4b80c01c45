"""The `auto` planner, which searches for the head and array with the least load at real sizes.

The head is the most popular files, which are cached whole. Every array is scored on a few seeded
rounds, the best arrays on more rounds, and the finalists by the full prediction. A coded plan is
chosen only if it beats HPF.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import count
from typing import NamedTuple

import numpy as np

from ..codes.arrays import MAX_SLOTS, MIN_WIDTH, Array, Grid, Subset
from ..codes.shares import WHOLE
from ..stripes import CHUNK_BYTES, Floats, Ints
from .plan import HPF, Plan, Scenario, Zone, running
from .prediction import chance_of_request, predict, sample_moments, sample_rounds, streaming_load

_WORTHWHILE = 0.98  # Coding must save 2% to be worth its longer placement.
_HYSTERESIS = 0.97  # A new array must save 3%, since it means placing every coded file again.
_HEAD_SHARES = np.array([0, 0.01, 0.025, 0.05, 0.09, 0.15, 0.25, 0.4, 0.6, 0.8])
_FIRST_REQUESTS, _SECOND_REQUESTS = 2_400, 24_000
_SEMIFINALISTS, _FINALISTS = 16, 4
_LONGEST_STEP_SECONDS = 2.0  # A new viewer waits for the step under way, and then for its own.


class _Candidate(NamedTuple):
    load: float
    array: Array
    head: int
    end: int


def auto_plan(
    scenario: Scenario, current: Plan | None = None, *, spare_slots: bool = False
) -> Plan:
    """Return the best plan found. It is never predicted to be worse than HPF.

    With `spare_slots`, an array may have a few more slots than clients. Its shares are then a
    little smaller, which can keep the whole library coded beside the openings.
    """
    in_use = [a for a in current.layouts if isinstance(a, Array)] if current else []
    hpf = predict(HPF, scenario)
    largest = _largest_step(scenario, hpf)
    best, least = Plan("auto"), hpf * _WORTHWHILE
    for cache in _member_caches(scenario.caches) if least else []:
        for candidate in _finalists(scenario, cache, in_use, largest, spare_slots):
            head = Zone(candidate.head, WHOLE)
            plan = Plan("auto", (head, Zone(candidate.end - head.files, candidate.array)), cache)
            load = predict(plan, scenario)
            load *= _HYSTERESIS if candidate.array in in_use and load < hpf else 1
            # Of arrays that do about as well, take the one with the fewest pieces.
            load *= 1 + 2e-4 * np.log2(candidate.array.rows)
            if load < least:
                best, least = plan, load
    return best


def _largest_step(scenario: Scenario, hpf: float) -> float:
    """Return the limit on a step's bytes.

    The limit is 2 s of the link's rate, or what HPF sends to start every viewer if that is more.
    """
    if scenario.rate is None:
        return np.inf
    openings = hpf / scenario.file_bytes / scenario.batch * min(CHUNK_BYTES, scenario.part_bytes)
    return max(_LONGEST_STEP_SECONDS * scenario.rate, openings)


def step_bytes(array: Array, scenario: Scenario) -> float:
    """Return the payload of a step with one stripe for each client that asks."""
    width = array.width(int(min(array.stripe_bytes, scenario.part_bytes)))
    return float(array.load(width * (np.arange(array.slots) < scenario.askers)))


def _member_caches(caches: Ints) -> list[int]:
    """Return the cache sizes to try, such as the smallest and those just above the widest gaps."""
    sizes = np.unique(np.sort(caches)[:-1])  # Leave out the largest cache, since coding needs two.
    sizes = sizes[sizes > 0]
    if len(sizes) <= 4:
        return [int(size) for size in sizes]
    gaps = np.argsort(sizes[:-1] / sizes[1:])[:2] + 1
    return sorted({int(sizes[n]) for n in (0, len(sizes) // 4, len(sizes) // 2, *gaps)})


def _finalists(
    scenario: Scenario, cache: int, in_use: list[Array], largest_step: float, spare_slots: bool
) -> list[_Candidate]:
    members = int(np.count_nonzero(scenario.caches >= cache))
    inside = replace(scenario, caches=np.full(members, cache))
    inside = replace(inside, viewers=scenario.viewers * members / len(scenario.caches))
    scorer = _StreamScorer if scenario.viewers else _RoundScorer
    rough, fine = scorer(inside, _FIRST_REQUESTS), scorer(inside, _SECOND_REQUESTS)
    most = members + -(-members // 8) * spare_slots
    arrays = dict.fromkeys([*in_use, *_arrays(members, scenario.part_bytes, most)])
    prompt = (array for array in arrays if step_bytes(array, inside) <= largest_step)
    scored = [found for array in prompt if (found := rough.best(array))]
    scored.sort(key=lambda found: found.load)
    chosen = [c for n, c in enumerate(scored) if n < _SEMIFINALISTS or c.array in in_use]
    refined = [fine.best(found.array, near=found.head) or found for found in chosen]
    refined.sort(key=lambda found: found.load)
    return [c for n, c in enumerate(refined) if n < _FINALISTS or c.array in in_use]


def _arrays(clients: int, file_bytes: float, most_slots: int) -> Iterator[Array]:
    most_rows = max(256, file_bytes / MIN_WIDTH * (1 + 1e-9))
    top = min(most_slots, MAX_SLOTS)
    ladder = {*range(2, 33), *np.geomspace(32, MAX_SLOTS, 70).astype(int).tolist()}
    even = {-(-clients // sharing) for sharing in range(1, 9)}
    for size in sorted(n for n in ladder | even if 2 <= n <= top):
        families = (
            (Subset(size, copies) for copies in range(1, size // 2 + 1)),
            (Subset(size, copies) for copies in range(size - 1, size // 2, -1) if size <= 32),
            (Grid(size, gain) for gain in count(2)),
        )
        # Each family's arrays grow, so stop at the first one that is too large.
        for family in families:
            with suppress(ValueError):
                for array in family:
                    if array.rows > most_rows or array.slots > 1.5 * clients:
                        break
                    yield array


class _Scorer(ABC):
    """A scorer estimates loads for clients with equal caches, always on one sample of demand."""

    def __init__(self, scenario: Scenario, sent: Floats) -> None:
        """`sent` is how often each file would be sent in a round, if no cache had it."""
        self._scenario, self._sizes = scenario, scenario.sizes
        self._cache, self._whole = int(scenario.caches[0]), running(scenario.sizes)
        self._tail = np.concatenate([(scenario.sizes * sent)[::-1].cumsum()[::-1], [0]])

    def best(self, array: Array, near: int | None = None) -> _Candidate | None:
        """Return the candidate with the best head for `array`, trying heads around any `near`."""
        widths = self._scenario.widths(array)
        shares = running(widths) * array.cached
        most = int(np.searchsorted(self._whole, self._cache, side="right")) - 1
        # There is no point in a head so short that the rest of the library leaves room.
        roomy = np.flatnonzero(self._whole + shares[-1] - shares <= self._cache)
        least = int(roomy[-1]) if len(roomy) else 0
        if near is None:
            heads = least + np.append(_HEAD_SHARES * (most - least), 1)
        else:
            reach = max(3, (near - least) * 0.6, (most - least) * 0.01)
            heads = near + np.linspace(-reach, reach, 13)
        tried = np.unique(heads.round().astype(np.int64).clip(least, most))
        ends = (
            np.searchsorted(shares, shares[tried] + self._cache - self._whole[tried], "right") - 1
        )
        loads = self._coded(array, widths, tried, ends) + self._tail[ends]
        loads[ends <= tried] = np.inf
        n = int(loads.argmin())
        if np.isinf(loads[n]):
            return None
        return _Candidate(float(loads[n]), array, int(tried[n]), int(ends[n]))

    @abstractmethod
    def _coded(self, array: Array, widths: Ints, heads: Ints, ends: Ints) -> Floats:
        """Return the load of the coded files between each of `heads` and its end in `ends`."""


class _StreamScorer(_Scorer):
    def __init__(self, scenario: Scenario, requests: int) -> None:
        self._clients, self._ranks = sample_moments(scenario, 4 * requests)
        super().__init__(scenario, scenario.popularity * self._ranks.shape[1])

    def _coded(self, array: Array, widths: Ints, heads: Ints, ends: Ints) -> Floats:
        coded = (self._ranks >= heads[:, None, None]) & (self._ranks < ends[:, None, None])
        loads = streaming_load(array, self._clients % array.slots, coded)
        return loads * self._scenario.stream_bytes(array)


class _RoundScorer(_Scorer):
    def __init__(self, scenario: Scenario, requests: int) -> None:
        sent = chance_of_request(scenario, scenario.popularity, len(scenario.caches))
        super().__init__(scenario, sent)
        self._ranks = sample_rounds(scenario, requests)
        ranks = np.sort(self._ranks.reshape(len(self._ranks), -1))
        self._distinct = np.where(np.diff(ranks, prepend=-1) > 0, ranks, -1)

    def _coded(self, array: Array, widths: Ints, heads: Ints, ends: Ints) -> Floats:
        def within(ranks: Ints, values: Ints) -> Ints:
            shape = (-1,) + (1,) * ranks.ndim
            return values[ranks] * ((ranks >= heads.reshape(shape)) & (ranks < ends.reshape(shape)))

        asked = within(self._ranks, widths).sum(axis=-1)
        lanes = np.zeros((*asked.shape[:2], array.slots), np.int64)
        for first in range(0, asked.shape[2], array.slots):
            sharing = asked[:, :, first : first + array.slots]
            lanes[:, :, : sharing.shape[2]] += sharing
        plain = within(self._distinct, self._sizes).sum(axis=-1)
        return np.minimum(array.load(lanes), plain).mean(axis=1)  # type: ignore[no-any-return]
