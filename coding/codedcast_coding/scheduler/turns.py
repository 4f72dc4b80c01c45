"""Whose turn it is, and what goes into that turn's steps."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from enum import IntEnum
from functools import lru_cache
from itertools import chain, count
from math import inf
from statistics import median_low
from typing import Generic

import numpy as np

from ..codes.arrays import Array
from ..codes.shares import Layout, Scatter
from ..stripes import CHUNK_BYTES
from .dispatch import Dispatch, coded_dispatches, plain_dispatches
from .rules import SchedulerRules
from .wants import MAX_LANE_STRIPES, Backlog, Note, Queue, QueuedWant, ShareOf, Urgency

# A family is the wants that can share steps: those of one layout, or one client's uncoded ones.
_Family = Layout | str
_URGENCIES = tuple(Urgency)
# Dated wants can starve wants of these urgencies.
_STARVING = Urgency.OPENING, Urgency.BUFFERING, Urgency.BULK


class Rank(IntEnum):
    """The order of priority for a turn.

    Among dated wants, the earliest goes first. In the other ranks, the families take turns.
    """

    STARVED = 0  # These undated wants have been passed over for too long.
    TINY = 1  # A tiny want costs the others almost nothing.
    LATE = 2  # This dated want cannot wait for another step.
    OPENING = 3
    DUE = 4  # This dated want is due within the lead.
    BUFFERING = 5
    BULK = 6  # This includes what players ask for long before they play it.


@dataclass(frozen=True)
class LinkState:
    """The current time, and the state of the link at that time."""

    now: float = 0.0
    rate: float = 1e6  # The rate is in bytes a second.
    round_trip: float = 0.0
    paused: Collection[str] = ()  # These clients piggyback on others' steps, but start none.
    # This is False if no other client could share a step. Then no want is held.
    shared: bool = True


@dataclass(frozen=True)
class Turn:
    family: _Family
    urgency: Urgency  # The wants of this urgency come first in the turn.
    due: float  # The link sends the steps that are due earliest first.


class Scheduler(Generic[Note]):
    """The scheduler queues wants, and decides which of them go out together next."""

    def __init__(self, share_of: ShareOf, rules: SchedulerRules = SchedulerRules()) -> None:
        self._backlog: Backlog[Note] = Backlog(share_of)
        self.rules = rules
        self._served: dict[_Family, int] = {}
        # Each array's sweep has an end time, and the number of lanes with which it began.
        self._sweeps: dict[Array, tuple[float, int]] = {}
        self._turns, self._coded_at = count(), -inf
        # This is when a coded step last found most lanes busy, and some viewer's wants held.
        self._crowded_at = -inf
        self._passed_over = 0  # This many bytes have been sent since bulk last had a turn.

    @property
    def waiting(self) -> Counter[str]:
        """Return how many wants each client has queued."""
        return self._backlog.waiting

    @property
    def eager(self) -> Collection[str]:
        """Return the clients whose readers are waiting for a coded stripe."""
        return self._backlog.eager.keys()

    def add(self, want: QueuedWant[Note]) -> QueuedWant[Note]:
        """Queue a want. If its client already wants that stripe, keep the more urgent deadline."""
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
        """Remove the wants for which `chosen` is true, and return them in order of arrival."""
        wants = sorted(filter(chosen, self._backlog.everything()), key=lambda want: want.number)
        return list(map(self._backlog.remove, wants))

    def cycle(
        self, link: LinkState = LinkState(), *, batching: bool = False
    ) -> list[Dispatch[Note]]:
        """Serve the next turn and return its steps, or an empty list if no turn is due."""
        turn = self.next_turn(link, batching=batching)
        return self.serve(turn, link) if turn else []

    def next_turn(self, link: LinkState, *, batching: bool = False) -> Turn | None:
        """Return the next turn, without changing any state.

        Return None while every want is held, or is waiting for the `batching` window.
        """
        offers: list[tuple[Rank, float, bool, Turn]] = []
        for layout in self._backlog.queues:
            for urgency, front in zip(
                _URGENCIES, self._backlog.fronts(layout, link.paused), strict=True
            ):
                waits = batching and layout is not None
                if front and not (waits and urgency not in (Urgency.TINY, Urgency.HELD)):
                    offers += self._offers(layout, urgency, front, link, waits=waits)
        return min(offers, key=lambda offer: offer[:3])[3] if offers else None

    def wake_at(self, link: LinkState) -> float:
        """Return the earliest time at which a want that is now held back is released."""
        times = [inf]
        for layout in self._backlog.queues:
            if front := self._backlog.fronts(layout, ())[Urgency.HELD]:
                times.append(min(front.values()) - self._lead_at(layout or "", link) + link.now)
            for urgency in (Urgency.BUFFERING, Urgency.AWAITED):
                if layout and self._backlog.fronts(layout, ())[urgency]:
                    times.append(self._patient_until(layout, urgency, link))
        return min(times)

    def serve(self, turn: Turn, link: LinkState) -> list[Dispatch[Note]]:
        backlog, family = self._backlog, turn.family
        if isinstance(family, str):
            queue, until = backlog.queues[None][family], self._lead_at(family, link)
            room = max(
                min(link.rate * self.rules.plain_step_seconds, self.rules.plain_step_bytes),
                CHUNK_BYTES,
            )
            wants = _fill(queue, turn, until, until, room, int, shortest_first=True)
            stripes = (want.stripe for want in wants)
            dispatches = plain_dispatches(backlog, [w for s in stripes for w in backlog.claim(s)])
        else:
            many = isinstance(family, Array) and len(backlog.queues[family]) > family.slots / 2
            if many and backlog.fronts(family, ())[Urgency.HELD]:
                self._crowded_at = link.now
            dispatches = coded_dispatches(backlog, family, self._take(family, turn, link))
            self._coded_at = link.now
        self._served[family] = next(self._turns)
        if not backlog.waiting:
            self._served.clear()
        self._passed_over += sum(_rough_size(dispatch) for dispatch in dispatches)
        starved = self._passed_over >= self.rules.starved_bytes and turn.urgency in _STARVING
        if turn.urgency == Urgency.BULK or starved or not backlog.waiting:
            self._passed_over = 0
        return dispatches

    def _offers(
        self,
        layout: Layout | None,
        urgency: Urgency,
        front: dict[int | str, float],
        link: LinkState,
        *,
        waits: bool,
    ) -> list[tuple[Rank, float, bool, Turn]]:
        """Return the turns that these wants compete for, each after its sort keys.

        Uncoded stripes win ties, since they serve every client that wants them.
        """
        now, rules, coded = link.now, self.rules, layout is not None
        if urgency >= Urgency.AWAITED:
            due = front[lane := min(front, key=front.__getitem__)]
            late = due <= _late_at(family := layout or str(lane), link)
            if late or (not waits and due <= self._lead_at(family, link)):
                turn = Turn(family, Urgency.HELD, due - link.round_trip)
                return [(Rank.LATE if late else Rank.DUE, due, coded, turn)]
        if urgency == Urgency.HELD or (layout and now < self._patient_until(layout, urgency, link)):
            return []
        rank, due = {
            Urgency.TINY: (Rank.TINY, now - rules.tiny_head_start),
            Urgency.OPENING: (Rank.OPENING, now),
            Urgency.BUFFERING: (Rank.BUFFERING, now + rules.margin_seconds),
        }.get(urgency, (Rank.BULK, now + rules.most_lead_seconds))
        if urgency in _STARVING and self._passed_over >= rules.starved_bytes:
            rank = Rank.STARVED
        families: Iterable[_Family] = [layout] if layout else map(str, front)
        return [(rank, self._served.get(f, -1), coded, Turn(f, urgency, due)) for f in families]

    def _patient_until(self, layout: Layout, urgency: Urgency, link: LinkState) -> float:
        """Return the time until which a player that is buffering waits for a coded step.

        Return -inf if no such step is likely.
        """
        rules, wait = self.rules, self.rules.awaited_seconds
        # This may be a download, so it waits only if there are many viewers.
        if urgency == Urgency.BUFFERING:
            if link.now > self._crowded_at + rules.least_sweep_seconds:
                return -inf
            wait = min(wait, rules.buffering_steps * _step_bytes(layout) / link.rate)
        elif urgency != Urgency.AWAITED:
            return -inf
        return self._coded_at + wait if len(self._backlog.waiting) > 2 else -inf

    def _take(self, layout: Layout, turn: Turn, link: LinkState) -> list[QueuedWant[Note]]:
        backlog, lead_at = self._backlog, self._lead_at(layout, link)
        if isinstance(layout, Scatter):
            queues = list(backlog.queues[layout].values())
            lanes = (_fill(queue, turn, lead_at, inf, 0, int) for queue in queues)
            return [backlog.remove(want) for want in chain.from_iterable(lanes)]
        last_at = max(self._sweep(layout, lead_at, link), lead_at)
        *eager, held = backlog.fronts(layout, ())
        busy = {lane for lane, due in held.items() if due <= last_at}.union(*eager)
        queues = [queue for lane, queue in backlog.queues[layout].items() if lane in busy]
        room = self._lane_room(layout, queues, turn, link)
        taken: list[QueuedWant[Note]] = []
        for queue in queues:
            for want in _fill(queue, turn, lead_at, last_at, room, layout.width):
                # Clients that share a slot and want one stripe share its place in the lane.
                alike = [each for each in backlog.alike(want.stripe) if each.share == want.share]
                taken += map(backlog.remove, alike)
        return taken

    def _sweep(self, array: Array, lead_at: float, link: LinkState) -> float:
        """Return the time by which a held want must be due to piggyback on this turn."""
        *eager, held = self._backlog.fronts(array, link.paused)
        rules, queues = self.rules, self._backlog.queues[array]
        if not (held and rules.sweeps):
            return lead_at
        first, (end, lanes) = min(held.values()), self._sweeps.get(array, (-inf, 0))
        if first > lead_at:  # The turn is for a start or a download.
            busy = set().union(*eager)
            alone, full = (_step_stripes(array, len(each)) for each in (busy, busy.union(held)))
            delay = (full - alone) * array.stripe_bytes / link.rate
            if full > rules.cheap_piggyback * alone and (
                first > end or delay > rules.piggyback_seconds
            ):
                return lead_at
        deep = sum(queues[lane].held >= rules.sweep_stripes for lane in held)
        if first > end or deep >= rules.full_sweep * lanes:
            typical = median_low(queues[lane].last_due() for lane in held)
            end = max(typical, first + rules.least_sweep_seconds)
            self._sweeps[array] = end, len(held)
        return end

    def _lane_room(
        self, array: Array, queues: list[Queue[Note]], turn: Turn, link: LinkState
    ) -> int:
        """Return the width to which this turn may fill each lane.

        That is one stripe's width, or more when there are odd sizes to pack and time to send them.
        """
        full, rows = array.stripe_bytes, array.rows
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
        if self._backlog.fronts(array, ())[Urgency.AWAITED]:
            most = 1  # Starts would keep overtaking a wide step, with stripes that players await.
        in_time = (turn.due - link.now) * link.rate / _step_bytes(array)
        until = self._lead_at(array, link) + self.rules.batch_seconds
        soon = max(sum(-(-w.stripe.size // rows) for w in queue.dated(until)) for queue in queues)
        if soon <= one:
            return soon
        return one * int(max(min(in_time, most, -(-soon // one)), 1))

    def _lead_at(self, family: _Family, link: LinkState) -> float:
        """Return the end of the lead. A want that is due by then is no longer held."""
        if not link.shared:
            return inf
        # The lead includes one more round trip, to allow for a repair.
        lead = _late_at(family, link) - link.now + link.round_trip + self.rules.margin_seconds
        return max(link.now + min(lead, self.rules.most_lead_seconds), _late_at(family, link))


def _fill(
    queue: Queue[Note],
    turn: Turn,
    lead_at: float,
    last_at: float,
    room: float,
    size: Callable[[int], int],
    *,
    shortest_first: bool = False,
) -> Iterator[QueuedWant[Note]]:
    """Yield one want of a lane, and then any others that fit.

    The caller must remove each in turn.
    """
    taken: set[bytes] = set()

    def fits(want: QueuedWant[Note]) -> bool:
        fitting = len(taken) < MAX_LANE_STRIPES and size(want.stripe.size) <= room
        return not taken or (fitting and want.stripe.digest not in taken)

    def dated(until: float) -> Iterator[QueuedWant[Note]]:
        yield from filter(fits, queue.dated(until))

    opening = chain(queue.in_turn(Urgency.OPENING, fits), queue.in_turn(Urgency.BUFFERING, fits))
    bulk = queue.in_turn(Urgency.BULK, fits)
    sources = {
        Urgency.TINY: (queue.in_turn(Urgency.TINY, fits),),
        Urgency.OPENING: (opening, dated(last_at), bulk),
        Urgency.BUFFERING: (opening, dated(last_at), bulk),
        Urgency.BULK: (bulk, opening, dated(last_at)),
    }.get(turn.urgency, (dated(lead_at), opening, dated(last_at), bulk))
    # A page must not wait for the first stripe of each download that has started before it.
    short = queue.overtaking(fits) if shortest_first and turn.urgency == Urgency.OPENING else ()
    for want in chain(short, *sources):
        room -= size(want.stripe.size)
        taken.add(want.stripe.digest)
        yield want


@lru_cache(maxsize=1024)
def _step_stripes(array: Array, busy: int) -> float:
    """Return the payload, in stripes, of a step with one stripe in each of `busy` lanes."""
    return float(array.load((np.arange(array.slots) < busy).astype(np.int64))) / array.rows


@lru_cache(maxsize=1024)
def _step_bytes(family: _Family) -> float:
    """Return the payload bytes of a step with one stripe in every lane."""
    if isinstance(family, str):
        return CHUNK_BYTES
    if isinstance(family, Scatter):
        return family.stripe_bytes
    return _step_stripes(family, family.slots) * family.stripe_bytes


def _late_at(family: _Family, link: LinkState) -> float:
    """Return the time such that a want due by then cannot wait for another step to go first."""
    return link.now + link.round_trip + 2 * _step_bytes(family) / link.rate


def _rough_size(dispatch: Dispatch[Note]) -> int:
    """Estimate a step's size for taking turns. A coded step's exact size is slow to compute."""
    return max(sum(s.size for s in dispatch.step.stripes(r)) for r in set(dispatch.roles.values()))
