"""Whose turn it is, and what goes into that turn's steps."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from enum import IntEnum
from functools import lru_cache
from itertools import chain, count
from math import inf
from typing import Generic

import numpy as np

from ..codes.arrays import Array
from ..codes.shares import Layout, Scatter
from ..stripes import CHUNK_BYTES
from .dispatch import Dispatch, coded_dispatches, plain_dispatches
from .rules import SchedulerRules
from .wants import MAX_LANE_STRIPES, Backlog, Note, Queue, QueuedWant, ShareOf, Urgency

_Family = Layout | str  # Wants that share steps: a layout's, or one client's uncoded ones.


class Rank(IntEnum):
    """Who gets the turn. Dated wants go earliest first. In other ranks, the families take turns."""

    STARVED = 0  # Undated wants that have been passed over for too long.
    TINY = 1  # It costs the others nothing.
    LATE = 2  # A dated want that cannot wait for another step.
    OPENING = 3
    DUE = 4  # A dated want within the lead.
    BULK = 5  # Also what players ask for long before they play it.


@dataclass(frozen=True)
class LinkState:
    """The moment, and the link as it then is."""

    now: float = 0.0
    rate: float = 1e6  # Bytes a second.
    round_trip: float = 0.0
    paused: Collection[str] = ()  # These clients piggyback on others' steps, but start none.
    shared: bool = True  # False where nobody could share a step, so that nothing is held.


@dataclass(frozen=True)
class Turn:
    family: _Family
    urgency: Urgency  # Of the wants that come first in it.
    due: float  # The link sends the steps that are due earliest first.


class Scheduler(Generic[Note]):
    """Queues wants, and decides which of them go out together next."""

    def __init__(self, share_of: ShareOf, rules: SchedulerRules = SchedulerRules()) -> None:
        self._backlog: Backlog[Note] = Backlog(share_of)
        self.rules = rules
        self._served: dict[_Family, int] = {}
        self._turns = count()
        self._passed_over = 0  # Bytes sent since bulk last had a turn.

    @property
    def waiting(self) -> Counter[str]:
        """How many wants each client has queued."""
        return self._backlog.waiting

    @property
    def eager(self) -> Collection[str]:
        """The clients whose readers are waiting for a coded stripe."""
        return self._backlog.eager.keys()

    def add(self, want: QueuedWant[Note]) -> QueuedWant[Note]:
        """Queue a want. Of two for one stripe, the more pressing deadline holds."""
        known = self._backlog.find(want.client, want.stripe.digest)
        if known is not None:
            deadline = min((known.urgency, known.due), (want.urgency, want.due))
            if deadline == (known.urgency, known.due) and known.plain >= want.plain:
                return known
            self._backlog.remove(known)
            want.urgency, want.due = deadline
            want.plain |= known.plain
        self._backlog.add(want)
        return want

    def retime(
        self, client: str, digest: bytes, urgency: Urgency, due: float
    ) -> QueuedWant[Note] | None:
        """Change the deadline of a want, unless it has been dispatched."""
        if (want := self._backlog.find(client, digest)) is not None:
            self._backlog.remove(want)
            want.urgency, want.due = urgency, due
            self._backlog.add(want)
        return want

    def withdraw(self, client: str, digests: Iterable[bytes] | None = None) -> None:
        """Forget these wants of a client, or all of them."""
        if client in self.waiting:
            for digest in self._backlog.digests() if digests is None else digests:
                if want := self._backlog.find(client, digest):
                    self._backlog.remove(want)

    def extract(self, chosen: Callable[[QueuedWant[Note]], bool]) -> list[QueuedWant[Note]]:
        """Remove these wants, and return them in order of arrival."""
        wants = sorted(filter(chosen, self._backlog.everything()), key=lambda want: want.number)
        return list(map(self._backlog.remove, wants))

    def cycle(
        self, link: LinkState = LinkState(), *, batching: bool = False
    ) -> list[Dispatch[Note]]:
        """The steps of the next turn, if there is one."""
        turn = self.next_turn(link, batching=batching)
        return self.serve(turn, link) if turn else []

    def next_turn(self, link: LinkState, *, batching: bool = False) -> Turn | None:
        """None while all is held, or waits for the `batching` window. This changes nothing."""
        now, rules = link.now, self.rules
        starved = self._passed_over >= rules.starved_bytes
        offers: list[tuple[Rank, float, bool, Turn]] = []
        for family, queues in self._families():
            coded, served = not isinstance(family, str), self._served.get(family, -1)
            waits = batching and coded
            late_at, lead_at = _late_at(family, link), self._lead_at(family, link)
            for urgency in Urgency:
                firsts = [w for queue in queues if (w := queue.first(urgency, link.paused))]
                if not firsts or (waits and urgency not in (Urgency.TINY, Urgency.HELD)):
                    continue
                due = min(want.due for want in firsts)
                if urgency == Urgency.TINY:
                    rank, due = Rank.TINY, now - rules.tiny_head_start
                elif urgency == Urgency.OPENING:
                    rank, due = Rank.STARVED if starved else Rank.OPENING, now
                elif urgency == Urgency.BULK:
                    rank, due = (
                        Rank.STARVED if starved else Rank.BULK,
                        now + rules.most_lead_seconds,
                    )
                elif due <= lead_at and (due <= late_at or not waits):
                    turn = Turn(family, Urgency.HELD, due - link.round_trip)
                    offers.append((Rank.LATE if due <= late_at else Rank.DUE, due, coded, turn))
                    continue
                elif urgency == Urgency.AWAITED:
                    rank, due = Rank.BULK, now + rules.most_lead_seconds
                else:
                    continue
                # Uncoded stripes go first, since they serve every client that wants them.
                offers.append((rank, served, coded, Turn(family, urgency, due)))
        return min(offers, key=lambda offer: offer[:3])[3] if offers else None

    def wake_at(self, link: LinkState) -> float:
        """When the next held want is held no longer."""
        times = [inf]
        for family, queues in self._families():
            lead = self._lead_at(family, link) - link.now
            times += [w.due - lead for q in queues if (w := q.first(Urgency.HELD, ()))]
        return min(times)

    def serve(self, turn: Turn, link: LinkState) -> list[Dispatch[Note]]:
        backlog, family = self._backlog, turn.family
        if isinstance(family, str):
            queue, until = backlog.queues[None][family], self._lead_at(family, link)
            room = max(
                min(link.rate * self.rules.plain_step_seconds, self.rules.plain_step_bytes),
                CHUNK_BYTES,
            )
            stripes = (want.stripe for want in _fill(queue, turn, until, until, room, int))
            dispatches = plain_dispatches(backlog, [w for s in stripes for w in backlog.claim(s)])
        else:
            dispatches = coded_dispatches(backlog, family, self._take(family, turn, link))
        self._served[family] = next(self._turns)
        if not backlog.waiting:
            self._served.clear()
        self._passed_over += sum(_rough_size(dispatch) for dispatch in dispatches)
        starved = self._passed_over >= self.rules.starved_bytes and turn.urgency == Urgency.OPENING
        if turn.urgency == Urgency.BULK or starved or not backlog.waiting:
            self._passed_over = 0
        return dispatches

    def _families(self) -> Iterator[tuple[_Family, Collection[Queue[Note]]]]:
        for layout, lanes in self._backlog.queues.items():
            if layout is None:
                yield from ((str(client), [queue]) for client, queue in lanes.items())
            else:
                yield layout, lanes.values()

    def _take(self, layout: Layout, turn: Turn, link: LinkState) -> list[QueuedWant[Note]]:
        backlog, lead_at = self._backlog, self._lead_at(layout, link)
        queues = list(backlog.queues[layout].values())
        if isinstance(layout, Scatter):
            lanes = (_fill(queue, turn, lead_at, inf, 0, int) for queue in queues)
            return [backlog.remove(want) for want in chain.from_iterable(lanes)]
        room = self._lane_room(layout, queues, turn, link)
        piggybacking = self._piggybacks(layout, queues, lead_at, link.paused)
        last_at = lead_at + piggybacking * self.rules.piggyback_seconds
        taken: list[QueuedWant[Note]] = []
        for queue in queues:
            for want in _fill(queue, turn, lead_at, last_at, room, layout.width):
                # Clients that share a slot and want one stripe share its place in the lane.
                alike = [each for each in backlog.alike(want.stripe) if each.share == want.share]
                taken += map(backlog.remove, alike)
        return taken

    def _piggybacks(
        self, array: Array, queues: list[Queue[Note]], lead_at: float, paused: Collection[str]
    ) -> bool:
        """Whether held wants join this turn before they are due."""
        held = [queue.first(Urgency.HELD, paused) for queue in queues]
        if any(want and want.due <= lead_at for want in held):
            return True
        eager = (Urgency.OPENING, Urgency.BULK, Urgency.AWAITED)
        busy = sum(any(queue.first(urgency, ()) for urgency in eager) for queue in queues)
        return _step_stripes(array, len(queues)) <= self.rules.cheap_piggyback * _step_stripes(
            array, busy
        )

    def _lane_room(
        self, array: Array, queues: list[Queue[Note]], turn: Turn, link: LinkState
    ) -> int:
        """One stripe's width; more when there are odd sizes to pack, and time to send them."""
        full = array.stripe_bytes
        one = array.width(full)
        most = (
            self.rules.wide_lane
            if self.rules.wide_lane * _step_bytes(array) <= self.rules.wide_step_bytes
            else 1
        )
        if turn.urgency <= Urgency.BULK:
            heads = (list(queue.heads(turn.urgency)) for queue in queues)
            ragged = any(
                len(lane) > 1 and any(w.stripe.size < full for w in lane) for lane in heads
            )
            return one * (most if ragged else 1)
        in_time = (turn.due - link.now) * link.rate / _step_bytes(array)
        until = self._lead_at(array, link) + self.rules.batch_seconds
        soon = max(sum(array.width(w.stripe.size) for w in queue.dated(until)) for queue in queues)
        if soon <= one:
            return soon
        return one * int(max(min(in_time, most, -(-soon // one)), 1))

    def _lead_at(self, family: _Family, link: LinkState) -> float:
        """What is due by this time is held no longer."""
        if not link.shared:
            return inf
        # Two round trips: the way there, and a repair.
        lead = self.rules.margin_seconds + 2 * link.round_trip + self.rules.lead_bytes / link.rate
        return max(link.now + min(lead, self.rules.most_lead_seconds), _late_at(family, link))


def _fill(
    queue: Queue[Note],
    turn: Turn,
    lead_at: float,
    last_at: float,
    room: float,
    size: Callable[[int], int],
) -> Iterator[QueuedWant[Note]]:
    """One want of a lane, and then whichever others fit. The caller must remove each in turn."""
    taken: set[bytes] = set()

    def fits(want: QueuedWant[Note]) -> bool:
        fitting = len(taken) < MAX_LANE_STRIPES and size(want.stripe.size) <= room
        return not taken or (fitting and want.stripe.digest not in taken)

    def dated(until: float) -> Iterator[QueuedWant[Note]]:
        yield from filter(fits, queue.dated(until))

    opening, bulk = queue.in_turn(Urgency.OPENING, fits), queue.in_turn(Urgency.BULK, fits)
    sources = {
        Urgency.TINY: (queue.in_turn(Urgency.TINY, fits),),
        Urgency.OPENING: (opening, dated(last_at), bulk),
        Urgency.BULK: (bulk, opening, dated(last_at)),
    }.get(turn.urgency, (dated(lead_at), opening, dated(last_at), bulk))
    for want in chain(*sources):
        room -= size(want.stripe.size)
        taken.add(want.stripe.digest)
        yield want


@lru_cache(maxsize=1024)
def _step_stripes(array: Array, busy: int) -> float:
    """The payload of a step with one stripe in each of `busy` lanes, in stripes."""
    return float(array.load((np.arange(array.slots) < busy).astype(np.int64))) / array.rows


def _step_bytes(family: _Family) -> float:
    """The payload of a step with one stripe in every lane."""
    if isinstance(family, str):
        return CHUNK_BYTES
    if isinstance(family, Scatter):
        return family.stripe_bytes
    return _step_stripes(family, family.slots) * family.stripe_bytes


def _late_at(family: _Family, link: LinkState) -> float:
    """What is due by this time cannot wait for another step to go first."""
    return link.now + link.round_trip + 2 * _step_bytes(family) / link.rate


def _rough_size(dispatch: Dispatch[Note]) -> int:
    """Good enough for taking turns. The exact size of a coded step is dear to work out."""
    return max(sum(s.size for s in dispatch.step.stripes(r)) for r in set(dispatch.roles.values()))
