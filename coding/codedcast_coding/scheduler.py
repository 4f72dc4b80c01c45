"""The step scheduler: from the stripes that clients want to the steps that deliver them.

It knows no plan. It codes with whatever shares the clients have confirmed, so delivery is right
before, during and after any placement. Each cycle serves the head of every queue, so a large
download starves nobody.
"""

from collections import Counter, defaultdict, deque
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import numpy as np

from .arrays import Array
from .shares import Layout, Prefix, RandomShare, Scatter, Share, SlotShare, covers
from .steps import ArrayStep, Part, PlainStep, RandomStep, Request, Step
from .stripes import CHUNK_BYTES, Stripe

MAX_LANE_STRIPES = 256
_WIDE_LANE = 3  # In stripes: room to even out lanes of ragged files.
_WIDE_STEP_BYTES = 32 << 20

Note = TypeVar("Note")


@dataclass(eq=False, slots=True)
class Want(Generic[Note]):
    client: str
    stripe: Stripe
    flow: Hashable  # The flows of one queue take turns. A file is a flow.
    note: Note  # The caller's own; it comes back in the dispatch.
    plain: bool = False  # Do not rely on the client's cache.
    share: SlotShare | RandomShare | None = None
    queued: bool = False


@dataclass(frozen=True)
class Dispatch(Generic[Note]):
    step: Step
    wants: list[Want[Note]]
    roles: dict[str, int]


class _Queue(Generic[Note]):
    """The wants of one slot or client. Withdrawn wants are skipped when they come up."""

    def __init__(self) -> None:
        self._flows: dict[Hashable, deque[Want[Note]]] = {}

    def add(self, want: Want[Note]) -> None:
        self._flows.setdefault((want.client, want.flow), deque()).append(want)

    def heads(self) -> list[Want[Note]]:
        for flow, wants in list(self._flows.items()):
            while wants and not wants[0].queued:
                wants.popleft()
            if not wants:
                del self._flows[flow]
        return [wants[0] for wants in self._flows.values()]

    def take(self, room: int, size: Callable[[int], int]) -> Iterator[Want[Note]]:
        """One want, and then whichever others fit. The caller must withdraw each in turn."""
        taken = 0
        while fitting := [w for w in self.heads() if not taken or size(w.stripe.size) <= room]:
            for want in fitting:
                if want.queued and (not taken or size(want.stripe.size) <= room):
                    flow = (want.client, want.flow)
                    self._flows[flow] = self._flows.pop(flow)
                    room -= size(want.stripe.size)
                    taken += 1
                    yield want
                    if taken == MAX_LANE_STRIPES:
                        return


@dataclass
class _Party(Generic[Note]):
    """Wants that can share a step, because each client holds its share of every stripe."""

    wants: list[Want[Note]] = field(default_factory=list)
    digests: set[bytes] = field(default_factory=set)
    lacking: set[bytes] = field(default_factory=set)


class Scheduler(Generic[Note]):
    def __init__(self, share_of: Callable[[str, bytes], Share | None]) -> None:
        self._share_of = share_of
        self._wants: dict[bytes, dict[str, Want[Note]]] = {}
        self._queues: dict[Layout | None, dict[Hashable, _Queue[Note]]] = {}
        self.waiting: Counter[str] = Counter()  # How many wants each client has queued.

    def add(self, want: Want[Note]) -> None:
        known = self._wants.get(want.stripe.digest, {}).get(want.client)
        if known is not None:
            if known.plain or not want.plain:
                return
            self._remove(known)
        share = None if want.plain else self._share_of(want.client, want.stripe.digest)
        want.share = share if isinstance(share, SlotShare | RandomShare) else None
        queues = self._queues.setdefault(want.share.layout if want.share else None, {})
        lane = share.slot if isinstance(share, SlotShare) else want.client
        queues.setdefault(lane, _Queue()).add(want)
        want.queued = True
        self._wants.setdefault(want.stripe.digest, {})[want.client] = want
        self.waiting[want.client] += 1

    def withdraw(self, client: str, digests: Iterable[bytes] | None = None) -> None:
        """Forget these wants of a client, or all of them."""
        for digest in list(self._wants) if digests is None else digests:
            if want := self._wants.get(digest, {}).get(client):
                self._remove(want)

    def cycle(self, paused: Collection[str] = (), plain_bytes: int = 0) -> list[Dispatch[Note]]:
        """The next steps. Paused clients ride along in others' steps but start none.

        Each client is sent 1 MiB uncoded, or `plain_bytes` if that is more.
        """
        plain: list[Want[Note]] = []
        for queue in self._busy_queues(None, paused):
            if queue.heads() and queue.heads()[0].client not in paused:
                for want in queue.take(max(plain_bytes, CHUNK_BYTES), int):
                    plain += self._claim(want.stripe)
        coded: list[Dispatch[Note]] = []
        for layout in [layout for layout in self._queues if layout is not None]:
            taken = self._take(layout, self._busy_queues(layout, paused))
            for party in self._parties(taken, plain):
                if isinstance(layout, Scatter):
                    coded.append(_random_dispatch(layout, party))
                elif party := self._spare_the_crowded(layout, party, plain):
                    coded.append(_array_dispatch(layout, party))
        return self._plain_dispatches(plain) + coded

    def _busy_queues(self, layout: Layout | None, paused: Collection[str]) -> list[_Queue[Note]]:
        queues = self._queues.pop(layout, {})
        queues = {lane: queue for lane, queue in queues.items() if queue.heads()}
        if queues:
            self._queues[layout] = queues
        eager = any(w.client not in paused for queue in queues.values() for w in queue.heads())
        return list(queues.values()) if eager else []

    def _take(self, layout: Layout, queues: list[_Queue[Note]]) -> list[Want[Note]]:
        taken: list[Want[Note]] = []
        if isinstance(layout, Scatter):
            for queue in queues:
                taken.append(self._remove(next(queue.take(0, int))))
            return taken
        room = _lane_room(layout, [queue.heads() for queue in queues])
        for queue in queues:
            for want in queue.take(room, layout.width):
                # Clients that share a slot and want one stripe share its place in the lane.
                alike = self._wants[want.stripe.digest].values()
                taken += [self._remove(w) for w in [w for w in alike if w.share == want.share]]
        return taken

    def _parties(self, wants: list[Want[Note]], plain: list[Want[Note]]) -> list[list[Want[Note]]]:
        digests = {want.stripe.digest for want in wants}
        lacking = {
            (client, share): {d for d in digests if not covers(self._share_of(client, d), share)}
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
        self, array: Array, party: list[Want[Note]], plain: list[Want[Note]]
    ) -> list[Want[Note]]:
        """Move to `plain` the stripes that so many slots want that coding them costs more."""
        slots: dict[Stripe, set[int]] = defaultdict(set)
        for want in party:
            slots[want.stripe].add(_slot(want))
        later = {s: len({w.share for w in self._wants.get(s.digest, {}).values()}) for s in slots}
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
            plain += self._claim(stripe)
        return [want for want in party if want.stripe not in leaving]

    def _plain_dispatches(self, wants: list[Want[Note]]) -> list[Dispatch[Note]]:
        """One step for each audience, so that nobody has others' stripes repaired."""
        by_stripe: dict[Stripe, list[Want[Note]]] = defaultdict(list)
        for want in wants:
            by_stripe[want.stripe].append(want)
        by_audience: dict[frozenset[str], list[Stripe]] = defaultdict(list)
        for stripe, alike in by_stripe.items():
            by_audience[frozenset(want.client for want in alike)].append(stripe)
        return [
            Dispatch(
                PlainStep(tuple(Part(s, min(map(self._prefix, by_stripe[s]))) for s in stripes)),
                [want for stripe in stripes for want in by_stripe[stripe]],
                dict.fromkeys(audience, 0),
            )
            for audience, stripes in by_audience.items()
        ]

    def _prefix(self, want: Want[Note]) -> int:
        share = None if want.plain else self._share_of(want.client, want.stripe.digest)
        return min(share.length, want.stripe.size - 1) if isinstance(share, Prefix) else 0

    def _claim(self, stripe: Stripe) -> list[Want[Note]]:
        return [self._remove(want) for want in list(self._wants.get(stripe.digest, {}).values())]

    def _remove(self, want: Want[Note]) -> Want[Note]:
        want.queued = False
        alike = self._wants[want.stripe.digest]
        del alike[want.client]
        if not alike:
            del self._wants[want.stripe.digest]
        self.waiting[want.client] -= 1
        if not self.waiting[want.client]:
            del self.waiting[want.client]
        return want


def _lane_room(array: Array, heads: list[list[Want[Note]]]) -> int:
    """One stripe's width; more when a lane has files of odd sizes to pack."""
    full = array.stripe_bytes
    ragged = any(len(lane) > 1 and any(w.stripe.size < full for w in lane) for lane in heads)
    affordable = _WIDE_LANE * full * array.slots <= _WIDE_STEP_BYTES * array.gain
    return array.width(full) * (_WIDE_LANE if ragged and affordable else 1)


def _slot(want: Want[Note]) -> int:
    assert isinstance(want.share, SlotShare)
    return want.share.slot


def _array_dispatch(array: Array, party: list[Want[Note]]) -> Dispatch[Note]:
    lanes: list[dict[Stripe, None]] = [{} for _ in range(array.slots)]
    for want in party:
        lanes[_slot(want)][want.stripe] = None
    step = ArrayStep(array, tuple(tuple(lane) for lane in lanes))
    return Dispatch(step, party, {want.client: _slot(want) for want in party})


def _random_dispatch(layout: Scatter, party: list[Want[Note]]) -> Dispatch[Note]:
    requests = []
    for want in party:
        assert isinstance(want.share, RandomShare)
        requests.append(Request(want.share.seed, want.stripe))
    roles = {want.client: place for place, want in enumerate(party)}
    return Dispatch(RandomStep(layout, tuple(requests)), party, roles)
