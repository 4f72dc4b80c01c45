"""From the wants that were taken for a turn to its steps."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Generic

import numpy as np

from ..codes.arrays import Array
from ..codes.shares import Layout, Prefix, RandomShare, Scatter, SlotShare, covers
from ..steps import ArrayStep, Part, PlainStep, RandomStep, Request, Step
from ..stripes import Stripe
from .wants import Backlog, Note, QueuedWant


@dataclass(frozen=True)
class Dispatch(Generic[Note]):
    step: Step
    wants: list[QueuedWant[Note]]
    roles: dict[str, int]


@dataclass
class _Party(Generic[Note]):
    """Wants that can share a step, because each client holds its share of every stripe."""

    wants: list[QueuedWant[Note]] = field(default_factory=list)
    digests: set[bytes] = field(default_factory=set)
    lacking: set[bytes] = field(default_factory=set)


def coded_dispatches(
    backlog: Backlog[Note], layout: Layout, wants: list[QueuedWant[Note]]
) -> list[Dispatch[Note]]:
    """Coded steps, after plain ones for the wants that cannot or should not be coded."""
    plain: list[QueuedWant[Note]] = []
    coded: list[Dispatch[Note]] = []
    for party in _parties(backlog, wants, plain):
        if isinstance(layout, Scatter):
            coded.append(_random_dispatch(layout, party))
        elif party := _spare_the_crowded(backlog, layout, party, plain):
            coded.append(_array_dispatch(layout, party))
    return plain_dispatches(backlog, plain) + coded


def _parties(
    backlog: Backlog[Note], wants: list[QueuedWant[Note]], plain: list[QueuedWant[Note]]
) -> list[list[QueuedWant[Note]]]:
    digests = {want.stripe.digest for want in wants}
    lacking = {
        (client, share): {d for d in digests if not covers(backlog.share_of(client, d), share)}
        for client, share in {(want.client, want.share) for want in wants}
        if share is not None
    }
    parties: list[_Party[Note]] = []
    for want in wants:
        assert want.share is not None
        lacks = lacking[want.client, want.share]
        if want.stripe.digest in lacks:
            plain.append(want)
            continue
        for party in parties:
            if want.stripe.digest not in party.lacking and lacks.isdisjoint(party.digests):
                break
        else:
            parties.append(party := _Party())
        party.wants.append(want)
        party.digests.add(want.stripe.digest)
        party.lacking |= lacks
    return [party.wants for party in parties]


def _spare_the_crowded(
    backlog: Backlog[Note],
    array: Array,
    party: list[QueuedWant[Note]],
    plain: list[QueuedWant[Note]],
) -> list[QueuedWant[Note]]:
    """Move to `plain` the stripes that so many slots want that coding them costs more."""
    slots: dict[Stripe, set[int]] = defaultdict(set)
    for want in party:
        slots[want.stripe].add(_slot(want))
    later = {s: len({w.share for w in backlog.alike(s)}) for s in slots}
    stripes = sorted(slots, key=lambda s: -len(slots[s]) - later[s])
    crowded = sum(len(slots[s]) + later[s] > 1 for s in stripes)
    # Row n holds the lanes' widths after the n most wanted stripes have left.
    widths = np.zeros((crowded + 1, array.slots), np.int64)
    for rank, stripe in enumerate(stripes):
        widths[: rank + 1, list(slots[stripe])] += array.width(stripe.size)
    # A plain stripe also serves those who want it later, so they bear a part of its cost.
    prices = [s.size * len(slots[s]) / (len(slots[s]) + later[s]) for s in stripes]
    costs = array.load(widths) + np.cumsum([0, *prices[:crowded]])
    leaving = set(stripes if sum(prices) < costs.min() else stripes[: int(costs.argmin())])
    plain += [want for want in party if want.stripe in leaving]
    for stripe in leaving:
        plain += backlog.claim(stripe)
    return [want for want in party if want.stripe not in leaving]


def plain_dispatches(backlog: Backlog[Note], wants: list[QueuedWant[Note]]) -> list[Dispatch[Note]]:
    """One step for each audience, so that nobody has others' stripes repaired."""
    by_stripe: dict[Stripe, list[QueuedWant[Note]]] = defaultdict(list)
    for want in wants:
        by_stripe[want.stripe].append(want)
    by_audience: dict[frozenset[str], list[Stripe]] = defaultdict(list)
    for stripe, alike in by_stripe.items():
        by_audience[frozenset(want.client for want in alike)].append(stripe)
    return [
        Dispatch(
            PlainStep(
                tuple(Part(s, min(_prefix(backlog, w) for w in by_stripe[s])) for s in stripes)
            ),
            [want for stripe in stripes for want in by_stripe[stripe]],
            dict.fromkeys(audience, 0),
        )
        for audience, stripes in by_audience.items()
    ]


def _prefix(backlog: Backlog[Note], want: QueuedWant[Note]) -> int:
    share = None if want.plain else backlog.share_of(want.client, want.stripe.digest)
    return min(share.length, want.stripe.size - 1) if isinstance(share, Prefix) else 0


def _slot(want: QueuedWant[Note]) -> int:
    assert isinstance(want.share, SlotShare)
    return want.share.slot


def _array_dispatch(array: Array, party: list[QueuedWant[Note]]) -> Dispatch[Note]:
    lanes: list[dict[Stripe, None]] = [{} for _ in range(array.slots)]
    for want in party:
        lanes[_slot(want)][want.stripe] = None
    step = ArrayStep(array, tuple(tuple(lane) for lane in lanes))
    return Dispatch(step, party, {want.client: _slot(want) for want in party})


def _random_dispatch(layout: Scatter, party: list[QueuedWant[Note]]) -> Dispatch[Note]:
    requests = []
    for want in party:
        assert isinstance(want.share, RandomShare)
        requests.append(Request(want.share.seed, want.stripe))
    roles = {want.client: place for place, want in enumerate(party)}
    return Dispatch(RandomStep(layout, tuple(requests)), party, roles)
