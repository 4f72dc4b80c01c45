"""Delivery: gather what clients want, and turn the scheduler's steps into shipments."""

import logging
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import trio

from codedcast_coding.codes.shares import Share
from codedcast_coding.planning.baseline import Demanded, hpf_bytes
from codedcast_coding.scheduler import Dispatch, LinkState
from codedcast_coding.steps import ArrayStep, PlainStep, Step, cheapest
from codedcast_coding.stripes import Data, Stripe
from codedcast_protocol.control import messages
from codedcast_protocol.control.codec import ProtocolError
from codedcast_protocol.limits import MAX_QUEUED_STRIPES
from codedcast_protocol.repair.outgoing import Tally

from ..caches.coordinator import Placement
from ..caches.traffic import Keeping
from ..library import ChangedError, Entry, Library, Location
from ..link.multicast import Link, Transmission
from ..link.route import MULTICAST
from ..link.session import Session
from .loop import DeliveryLoop

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.1  # Held wants fall due by the clock.
_IDLE_SECONDS = 0.5
_ROUND_PATIENCE_SECONDS = 10.0  # Rounds that keep coming must not starve the first.
_CHANGED = "the file changed while it was being sent"


class _Note(NamedTuple):
    session: Session
    epoch: int
    source: Location
    tally: Tally | None

    @property
    def live(self) -> bool:
        return self.epoch == self.session.route.epoch


@dataclass
class _Expected:
    """A round's request, which is worth waiting for until `deadline`."""

    tally: Tally
    deadline: float


class Delivery:
    def __init__(
        self,
        library: Library,
        link: Link,
        placement: Placement,
        keeping: Keeping,
        sessions: Mapping[str, Session],
        window: float,
    ) -> None:
        self._library, self._link, self._placement = library, link, placement
        self._keeping, self._sessions, self._window = keeping, sessions, window
        self.total = Tally()
        self.hpf_bytes = 0  # What HPF caches would have been sent for the same wants.
        self.coded_bytes = 0  # Of the payload.
        self._lineups: dict[Session | None, DeliveryLoop[_Note]] = {}
        self._dispatches: dict[Session | None, deque[tuple[Dispatch[_Note], float]]] = {}
        self._fetches: dict[int, _Expected] = {}
        self._round: list[tuple[messages.Want, list[_Note]]] = []  # Waiting for its other wants.
        self._round_began_at = 0.0
        link.on_reset.append(self._forget)

    def expect(self, fetch: int, tally: Tally, session: Session) -> None:
        round_trip = session.route.peer.round_trip if session.route.peer else 0
        patience = max(self._window, 1 + 3 * round_trip + 0.02 * len(self._sessions))
        self._fetches[fetch] = _Expected(tally, trio.current_time() + patience)

    def finish(self, fetch: int) -> None:
        self._fetches.pop(fetch, None)
        self._link.changed.notify()

    def on_request(self, session: Session, entry: Entry) -> None:
        """HPF would have been sent what this cache has kept beyond it."""
        kept, start = self._keeping.on_request(session, entry), self._placement.start(entry.path)
        self.hpf_bytes += hpf_bytes([Demanded(entry.path, kept, start, session.client.cache_size)])

    def on_want(self, session: Session, want: messages.Want) -> None:
        if not session.route.transport:
            return  # A Reset follows once its transport is known, and then it asks again.
        fetch = self._fetches.get(want.fetch)
        if fetch:
            fetch.deadline = 0
        self._link.changed.notify()
        entry = self._library.entries.get(want.path)
        lineup = self._lineup_of(session)
        if entry is None or entry.version != want.version:
            session.send(messages.Gone(want.path, want.version, _CHANGED))
        elif lineup.scheduler.waiting[session.name] + len(want.indices) > MAX_QUEUED_STRIPES:
            reason = f"this client is at its limit of {MAX_QUEUED_STRIPES:,} queued stripes"
            session.send(messages.Gone(want.path, want.version, reason, changed=False))
        elif want.indices:
            if max(want.indices) * want.stripe_bytes >= entry.size:
                raise ProtocolError("a wanted stripe is past the end of its file")
            epoch, tally = session.route.epoch, fetch.tally if fetch else None
            sources = (entry.source(index, want.stripe_bytes) for index in want.indices)
            notes = [_Note(session, epoch, source, tally) for source in sources]
            if not want.fetch and self._keeping.on_want(session, entry, want):
                want = replace(want, plain=True)
            if fetch and not want.plain and session.route.transport == MULTICAST:
                self._join_round(want, notes)
            else:
                self._queue(want, notes)

    def on_retime(self, session: Session, retime: messages.Retime) -> None:
        self._lineup_of(session).retime(session.name, retime, trio.current_time())
        self._link.changed.notify()

    def on_unwant(self, session: Session, unwant: messages.Unwant) -> None:
        if any(notes[0].session is session for _, notes in self._round):
            self._start_round()
        self._lineup_of(session).scheduler.withdraw(session.name, unwant.digests)

    def busy(self) -> bool:
        """Whether the group has a step to send now."""
        return self._lineup(None).next_turn(self._outlook(None)) is not None

    def pause(self) -> float:
        """How long a pump may sleep if nothing else happens."""
        if not (self._round or any(each.scheduler.waiting for each in self._lineups.values())):
            return _IDLE_SECONDS
        left = (self._lineup(None).batching.until or 0) - trio.current_time()
        return left if 0 < left < _POLL_SECONDS else _POLL_SECONDS

    async def next_shipment(self, session: Session | None) -> Transmission | None:
        """For the group, or for one unicast client. None if nothing is ready or has room."""
        if session is None and self._round and self._round_is_complete():
            self._start_round()
        while (lineup := self._lineups.get(session)) is not None:
            dispatches = self._dispatches.setdefault(session, deque())
            if not dispatches:
                turn = lineup.next_turn(link_state := self._outlook(session))
                if turn is None or not self._link.has_room(session, turn.due):
                    break
                served = lineup.scheduler.serve(turn, link_state)
                dispatches.extend((d, min(turn.due, *(w.due for w in d.wants))) for d in served)
            elif not self._link.has_room(session, dispatches[0][1]):
                break
            dispatch, due = dispatches.popleft()
            if any(want.note.live for want in dispatch.wants):
                try:
                    return self._shipment(lineup, dispatch, due, *await self._encode(dispatch))
                except ChangedError as error:
                    self._give_up(error, dispatch, lineup)
        return None

    def _outlook(self, session: Session | None) -> LinkState:
        link = self._link
        state = link.sender.pacer.rate, link.round_trip(), link.quiet()
        return LinkState(trio.current_time(), *state, holding=session is None)

    def _queue(self, want: messages.Want, notes: list[_Note]) -> None:
        session = notes[0].session
        group = (s.name for s in self._sessions.values() if s.route.transport == MULTICAST)
        stripes = [(note.source.stripe, note) for note in notes]
        self._lineup_of(session).add(session.name, want, stripes, group, trio.current_time())

    def _join_round(self, want: messages.Want, notes: list[_Note]) -> None:
        """On an idle link, a round's wants wait for each other. On a busy one they join in."""
        if not self._round:
            if self.busy():
                self._queue(want, notes)
                return
            self._round_began_at = trio.current_time()
        self._round.append((want, notes))

    def _round_is_complete(self) -> bool:
        now = trio.current_time()
        late = now > self._round_began_at + self._window + _ROUND_PATIENCE_SECONDS
        return late or all(fetch.deadline <= now for fetch in self._fetches.values())

    def _start_round(self) -> None:
        gathered, self._round = self._round, []
        for want, notes in gathered:
            if notes[0].live:
                self._queue(want, notes)

    async def _encode(self, dispatch: Dispatch[_Note]) -> tuple[Step, Data]:
        sources = {want.stripe: want.note.source for want in dispatch.wants}

        raptorq = all(want.note.session.raptorq for want in dispatch.wants)

        def encode() -> tuple[Step, Data]:
            step = cheapest(dispatch.step, raptorq=raptorq)
            return step, step.encode(partial(read, step))

        def read(step: Step, stripe: Stripe) -> Data:
            if not isinstance(step, ArrayStep):
                return self._library.reader.read(sources[stripe])
            # Hashing would double the work. What a client finds wrong, it asks for again, plain.
            padded = step.array.rows * step.array.width(stripe.size)
            return self._library.reader.read_unchecked(sources[stripe], padded)

        return await trio.to_thread.run_sync(encode, abandon_on_cancel=True)

    def _shipment(
        self,
        lineup: DeliveryLoop[_Note],
        dispatch: Dispatch[_Note],
        due: float,
        step: Step,
        payload: Data,
    ) -> Transmission:
        notes = [want.note for want in dispatch.wants if want.note.live]
        self.hpf_bytes += hpf_bytes(
            Demanded(
                source.stripe.digest,
                source.stripe.size,
                self._placement.start(source.entry.path, source.offset),
                session.client.cache_size,
            )
            for session, _, source, _ in notes
        )
        self.coded_bytes += 0 if isinstance(step, PlainStep) or not notes else len(payload)
        told = {note.session: (step, dispatch.roles[note.session.name]) for note in notes}
        tallies = {self.total, *(note.tally for note in notes if note.tally)}
        keeps = {}
        if read := [(w, w.note.source) for w in dispatch.wants if w.note.live and not w.note.tally]:
            group, waiting = lineup is self._lineups.get(None), self._link.readers()
            waiting.update(lineup.scheduler.waiting if group else ())
            keeps = self._keeping.on_step(step, dispatch.roles, read, waiting, group=group)
            told = dict.fromkeys(keeps, (step, 0)) | told
        return Transmission(
            payload, told, due, list(tallies), keeps, {want.client for want, _ in read}
        )

    def _give_up(
        self, error: ChangedError, dispatch: Dispatch[_Note], lineup: DeliveryLoop[_Note]
    ) -> None:
        """Tell those who wanted the changed file, and queue the step's other wants again."""
        entry = error.entry
        self._placement.suspect(entry)
        dropped: dict[Session, list[bytes]] = {}
        for want in (want for want in dispatch.wants if want.note.live):
            if want.note.source.entry is entry:
                dropped.setdefault(want.note.session, []).append(want.stripe.digest)
            else:
                lineup.scheduler.add(replace(want))
        for session, digests in dropped.items():
            cause = error.fault or _CHANGED, not error.fault
            session.send(messages.Gone(entry.path, entry.version, *cause, tuple(digests)))

    def _lineup_of(self, session: Session) -> DeliveryLoop[_Note]:
        return self._lineup(None if session.route.transport == MULTICAST else session)

    def _lineup(self, session: Session | None) -> DeliveryLoop[_Note]:
        if session not in self._lineups:
            self._lineups[session] = DeliveryLoop(self._share_of, 0 if session else self._window)
        return self._lineups[session]

    def _share_of(self, name: str, digest: bytes) -> Share | None:
        return self._placement.share_of(self._sessions[name], digest)

    def _forget(self, session: Session) -> None:
        self._lineups.pop(session, None)
        self._dispatches.pop(session, None)
        self._lineup(None).forget(session.name)
