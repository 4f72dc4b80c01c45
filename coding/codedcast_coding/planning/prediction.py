"""Predict a plan's load for files of real sizes, without coding any bytes.

Uncoded deliveries have an exact expectation. Coded ones depend on which lanes meet, so they are
averaged over seeded rounds, with the padding and the choices that the scheduler would make.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..codes.arrays import Array
from ..stripes import Floats, Ints
from .plan import HPF, Allotment, Plan, Scenario, allot

_REQUESTS = 150_000
# For each of these numbers, the prediction tries sending plain the files that so many slots want.
_PLAIN_THRESHOLDS = (2, 3, 4, 6, 9, 14, 24, 48)


class Demanded(NamedTuple):
    """A file or a stripe that one client asks for."""

    name: Hashable
    size: int
    # This is its byte offset when the library is laid out by rank, or None if it has no rank.
    start: int | None
    cache_size: int


def hpf_bytes(requests: Iterable[Demanded]) -> int:
    """Return HPF's payload: each name is multicast once, with all that its smallest cache lacks."""
    missed: dict[Hashable, int] = {}
    for name, size, start, cache_size in requests:
        held = 0 if start is None else max(cache_size - start, 0)
        missed[name] = max(missed.get(name, 0), size - held)
    return sum(missed.values())


def sample_rounds(scenario: Scenario, requests: int) -> Ints:
    """Return sampled ranks by round, client and place in the batch, with -1 for an idle client.

    The draws are stratified, so each file comes up as often as its popularity says.
    """
    clients, askers = len(scenario.caches), scenario.askers
    rounds = max(4, min(requests // (clients * scenario.batch), 20_000))
    random = np.random.default_rng(0)
    count = rounds * askers * scenario.batch
    points = (random.permutation(count) + random.random(count)) / count
    draws = np.searchsorted(scenario.popularity.cumsum(), points).clip(0, len(scenario.sizes) - 1)
    ranks = np.full((rounds, clients, scenario.batch), -1)
    who = random.random((rounds, clients)).argsort(axis=1)[:, :askers]
    ranks[np.arange(rounds)[:, None], who] = draws.reshape(rounds, askers, -1)
    return ranks


def sample_moments(scenario: Scenario, viewers: int) -> tuple[Ints, Ints]:
    """Return sampled viewers' clients and the ranks that they watch, by moment and viewer.

    The draws of ranks are stratified.
    """
    watching = max(round(scenario.viewers), 1)
    shape, random = (max(8, min(viewers // watching, 2000)), watching), np.random.default_rng(0)
    points = (random.permutation(count := shape[0] * watching) + random.random(count)) / count
    ranks = np.searchsorted(scenario.watching.cumsum(), points).clip(0, len(scenario.sizes) - 1)
    # When viewers are few, each is put at a different site, as the measured concurrency says.
    clients = random.integers(len(scenario.caches), size=shape)
    apart = random.random((shape[0], len(scenario.caches))).argsort(axis=1)
    return apart[:, :watching] if watching <= scenario.askers else clients, ranks.reshape(shape)


def streaming_load(array: Array, slots: Ints, coded: NDArray[np.bool_]) -> Floats:
    """Return the mean load of coded streams, in units of one viewer's stream.

    Streams advance together, so a lane's width is its slot's number of coded viewers. `slots` is
    indexed by moment and viewer. `coded` may have more axes in front, which the result keeps.
    """
    rows = np.arange(coded.size // coded.shape[-1]).reshape(*coded.shape[:-1], 1)
    lanes = np.bincount((rows * array.slots + slots)[coded], minlength=rows.size * array.slots)
    loads = array.load(lanes.reshape(*coded.shape[:-1], array.slots)) / array.rows
    return np.minimum(loads, coded.sum(axis=-1)).mean(axis=-1)  # type: ignore[no-any-return]


def _predict_streams(plan: Plan, scenario: Scenario) -> float:
    """Predict the load of viewers.

    Even viewers of one film are at different places in it, so no plain stripe serves two of them.
    """
    clients, ranks = sample_moments(scenario, _REQUESTS)
    coded, plain = np.zeros(ranks.shape, bool), 0.0
    for cache, count in zip(*np.unique(scenario.caches, return_counts=True), strict=True):
        held = allot(plan, scenario.sizes, int(cache))
        coded |= (scenario.caches[clients] == cache) & (held.coded[ranks] >= 0)
        plain += count * scenario.popularity @ ((scenario.sizes - held.prefix) * (held.coded < 0))
    load = plain / len(scenario.caches) * ranks.shape[1]
    for array in (each for each in plan.layouts if isinstance(each, Array)):
        slots = (np.cumsum(scenario.caches >= plan.member_cache) - 1) % array.slots
        load += float(streaming_load(array, slots[clients], coded)) * scenario.stream_bytes(array)
    return float(load)


def chance_of_request(scenario: Scenario, popularity: Floats, clients: int | Ints) -> Floats:
    """Return the chance that at least one of this many clients asks for a file in one round."""
    draws = clients * scenario.askers / len(scenario.caches) * scenario.batch
    missed: Floats = (1 - popularity.clip(0, 1)) ** draws
    return 1 - missed


def predict(plan: Plan, scenario: Scenario) -> float:
    """Return the expected payload bytes of one round under an `auto` or `hpf` plan.

    For viewers, a round is the time in which each watches a file of the mean size.
    """
    if scenario.viewers:
        return _predict_streams(plan, scenario)
    caches, kinds, counts = np.unique(scenario.caches, return_inverse=True, return_counts=True)
    ranks = (
        sample_rounds(scenario, _REQUESTS) if plan.layouts else np.zeros((0, len(kinds), 1), int)
    )
    coded, plain = np.zeros(ranks.shape, bool), np.zeros(ranks.shape, bool)
    uncoded = _UncodedLoad(scenario)
    for kind, cache in enumerate(caches):
        allotment = allot(plan, scenario.sizes, int(cache))
        uncoded.add(allotment, int(counts[kind]))
        asked = ranks[:, kinds == kind]
        coded[:, kinds == kind] = (asked >= 0) & (allotment.coded[asked] >= 0)
        bare = (allotment.coded[asked] < 0) & (allotment.prefix[asked] == 0)
        plain[:, kinds == kind] = (asked >= 0) & bare
    if not coded.any():
        return uncoded.expected()
    (array,) = plan.layouts
    assert isinstance(array, Array)
    slots = (np.cumsum(scenario.caches >= plan.member_cache) - 1) % array.slots
    keys = np.arange(len(ranks))[:, None, None] * len(scenario.sizes) + ranks
    coded &= ~np.isin(keys, keys[plain])  # What goes out plain for one client serves all.
    lanes = np.unique((keys * array.slots + slots[:, None])[coded])
    return uncoded.expected() + _coded_load(array, scenario, lanes, len(ranks))


def _coded_load(array: Array, scenario: Scenario, lanes: Ints, rounds: int) -> float:
    """Return the mean payload of a round.

    Each entry of `lanes` is one request, packed as (round * files + file) * slots + slot.
    """
    sizes = scenario.sizes
    keys, slots = np.divmod(lanes, array.slots)
    _, inverse, wanted_by = np.unique(keys, return_inverse=True, return_counts=True)
    concurrency = wanted_by[inverse]
    number, files = np.divmod(keys, len(sizes))
    widths = scenario.widths(array)[files]
    prices = sizes[files] / concurrency
    least = np.bincount(number, prices, rounds).astype(float)
    for limit in [*(n for n in _PLAIN_THRESHOLDS if n <= concurrency.max(initial=0)), np.inf]:
        stay = concurrency < limit
        totals = np.bincount(number * array.slots + slots, widths * stay, rounds * array.slots)
        cost = array.load(totals.astype(np.int64).reshape(rounds, array.slots))
        least = np.minimum(least, cost + np.bincount(number, prices * ~stay, rounds))
    return float(least.mean())


class _UncodedLoad:
    """The expected bytes that go out plain. Each is sent once, however many clients want it."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        # This counts the clients that hold nothing of each file.
        self._bare = np.zeros_like(scenario.sizes)
        self._partial: dict[int, list[tuple[int, int]]] = defaultdict(list)

    def add(self, allotment: Allotment, clients: int) -> None:
        prefix = allotment.prefix
        self._bare += clients * ((prefix == 0) & (allotment.coded < 0))
        for file in np.flatnonzero((prefix > 0) & (prefix < self._scenario.sizes)):
            self._partial[int(file)].append((int(prefix[file]), clients))

    def expected(self) -> float:
        scenario = self._scenario
        sent = chance_of_request(scenario, scenario.popularity, self._bare)
        total = float((scenario.sizes * sent).sum())
        for file, prefixes in self._partial.items():
            lengths, clients = np.array(sorted(prefixes)).T
            lacking = self._bare[file] + np.concatenate([[0], clients.cumsum()])
            chances = chance_of_request(scenario, scenario.popularity[file : file + 1], lacking)
            total += float(((scenario.sizes[file] - lengths) * np.diff(chances)).sum())
        return total


def unicast_hpf_bytes(scenario: Scenario) -> float:
    """Return the expected payload of one round if each miss in an HPF cache is sent by itself."""
    share = scenario.askers / len(scenario.caches)
    asked = share * (1 - (1 - scenario.popularity.clip(0, 1)) ** scenario.batch)
    total = 0.0
    for cache, clients in zip(*np.unique(scenario.caches, return_counts=True), strict=True):
        missing = scenario.sizes - allot(HPF, scenario.sizes, int(cache)).prefix
        total += float(clients * (asked * missing).sum())
    return total


def placement_bytes(plan: Plan, scenario: Scenario) -> int:
    """Predict the payload of filling empty caches. A file goes once, or as shares if cheaper."""
    longest, shares = np.zeros_like(scenario.sizes), np.zeros_like(scenario.sizes)
    for cache, clients in zip(*np.unique(scenario.caches, return_counts=True), strict=True):
        allotment = allot(plan, scenario.sizes, int(cache))
        longest = np.maximum(longest, allotment.prefix)
        shares += allotment.coded.clip(0) * clients
    return int(np.minimum(scenario.sizes, longest + shares).sum())
