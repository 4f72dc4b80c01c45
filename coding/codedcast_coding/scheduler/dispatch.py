"""Building a turn's steps from the wants that were taken for it."""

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
    """A step, with the wants that it serves and each receiver's role in it."""

    step: Step
    wants: list[QueuedWant[Note]]
    roles: dict[str, int]


@dataclass
class _Clique(Generic[Note]):
    """Wants that can share a step, because each client holds its share of every stripe."""

    wants: list[QueuedWant[Note]] = field(default_factory=list)
    digests: set[bytes] = field(default_factory=set)
    lacking: set[bytes] = field(default_factory=set)


def coded_dispatches(
    backlog: Backlog[Note], layout: Layout, wants: list[QueuedWant[Note]]
) -> list[Dispatch[Note]]:
    """Return plain steps for the wants that cannot or should not be coded, then coded steps."""
    plain: list[QueuedWant[Note]] = []
    coded: list[Dispatch[Note]] = []
    for clique in _cliques(backlog, wants, plain):
        if isinstance(layout, Scatter):
            coded.append(_random_dispatch(layout, clique))
        elif clique := _without_popular(backlog, layout, clique, plain):
            coded.append(_array_dispatch(layout, clique))
    return plain_dispatches(backlog, plain) + coded


def _cliques(
    backlog: Backlog[Note], wants: list[QueuedWant[Note]], plain: list[QueuedWant[Note]]
) -> list[list[QueuedWant[Note]]]:
    digests = {want.stripe.digest for want in wants}
    share_of = backlog.share_of
    lacking = {
        (client, share): {
            d
            for d in digests
            if (held := share_of(client, d)) is not share and not covers(held, share)
        }
        for client, share in {(want.client, want.share) for want in wants}
        if share is not None
    }
    cliques: list[_Clique[Note]] = []
    for want in wants:
        assert want.share is not None
        lacks = lacking[want.client, want.share]
        if want.stripe.digest in lacks:
            plain.append(want)
            continue
        for clique in cliques:
            if want.stripe.digest not in clique.lacking and lacks.isdisjoint(clique.digests):
                break
        else:
            cliques.append(clique := _Clique())
        clique.wants.append(want)
        clique.digests.add(want.stripe.digest)
        clique.lacking |= lacks
    return [clique.wants for clique in cliques]


def _without_popular(
    backlog: Backlog[Note],
    array: Array,
    clique: list[QueuedWant[Note]],
    plain: list[QueuedWant[Note]],
) -> list[QueuedWant[Note]]:
    """Move to `plain` the stripes that so many slots want that coding them costs more."""
    slots: dict[Stripe, set[int]] = defaultdict(set)
    for want in clique:
        slots[want.stripe].add(_slot(want))
    later = {s: len({w.share for w in backlog.alike(s)}) for s in slots}
    stripes = sorted(slots, key=lambda s: -len(slots[s]) - later[s])
    popular = sum(len(slots[s]) + later[s] > 1 for s in stripes)
    # Row n holds the lanes' widths after the n most wanted stripes have left.
    widths = np.zeros((popular + 1, array.slots), np.int64)
    for rank, stripe in enumerate(stripes):
        widths[: rank + 1, list(slots[stripe])] += array.width(stripe.size)
    # A plain stripe also serves those who want it later, so they bear a part of its cost.
    prices = [s.size * len(slots[s]) / (len(slots[s]) + later[s]) for s in stripes]
    costs = array.load(widths) + np.cumsum([0, *prices[:popular]])
    leaving = set(stripes if sum(prices) < costs.min() else stripes[: int(costs.argmin())])
    plain += [want for want in clique if want.stripe in leaving]
    for stripe in leaving:
        plain += backlog.claim(stripe)
    return [want for want in clique if want.stripe not in leaving]


def plain_dispatches(backlog: Backlog[Note], wants: list[QueuedWant[Note]]) -> list[Dispatch[Note]]:
    """Return one plain step for each set of receivers.

    This way, no client needs repairs for stripes that only others want.
    """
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


def _array_dispatch(array: Array, clique: list[QueuedWant[Note]]) -> Dispatch[Note]:
    lanes: list[dict[Stripe, None]] = [{} for _ in range(array.slots)]
    for want in clique:
        lanes[_slot(want)][want.stripe] = None
    step = ArrayStep(array, tuple(tuple(lane) for lane in lanes))
    return Dispatch(step, clique, {want.client: _slot(want) for want in clique})


def _random_dispatch(layout: Scatter, clique: list[QueuedWant[Note]]) -> Dispatch[Note]:
    requests = []
    for want in clique:
        assert isinstance(want.share, RandomShare)
        requests.append(Request(want.share.seed, want.stripe))
    roles = {want.client: place for place, want in enumerate(clique)}
    return Dispatch(RandomStep(layout, tuple(requests)), clique, roles)
