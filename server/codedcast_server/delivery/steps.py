"""Delivery: gather what clients want, and turn the scheduler's steps into shipments."""

import logging
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import trio

from codedcast_coding.baseline import Demanded, hpf_bytes
from codedcast_coding.scheduler import Dispatch, Scheduler, Want
from codedcast_coding.shares import Share
from codedcast_coding.steps import Step, cheapest
from codedcast_coding.stripes import Data
from codedcast_protocol.control import messages
from codedcast_protocol.control.codec import ProtocolError
from codedcast_protocol.limits import MAX_QUEUED_STRIPES
from codedcast_protocol.repair.outgoing import Tally

from ..library.index import ChangedError, Library, Source
from ..link import Link, Shipment
from ..placement.filling import Placement
from ..route import MULTICAST
from ..session import Session

log = logging.getLogger(__name__)

_RECENT_SECONDS = 2.0
_CHANGED = "the file changed while it was being sent"


class _Note(NamedTuple):
    session: Session
    epoch: int
    source: Source
    tally: Tally | None

    @property
    def live(self) -> bool:
        return self.epoch == self.session.route.epoch


@dataclass
class _Expected:
    """A round's request, which is worth waiting for until `deadline`."""

    tally: Tally
    deadline: float


class Lineup:
    """The wants of the multicast group, or of one unicast client."""

    def __init__(self, scheduler: Scheduler[_Note]) -> None:
        self.scheduler = scheduler
        self.dispatches: deque[Dispatch[_Note]] = deque()

    def __bool__(self) -> bool:
        return bool(self.dispatches or self.scheduler.waiting)


class Delivery:
    def __init__(
        self,
        library: Library,
        link: Link,
        placement: Placement,
        sessions: Mapping[str, Session],
        window: float,
    ) -> None:
        self._library, self._link, self._placement = library, link, placement
        self._sessions, self._window = sessions, window
        self.total = Tally()
        self.hpf_bytes = 0  # What HPF caches would have been sent for the same wants.
        self._lineups: dict[Session | None, Lineup] = {}
        self._fetches: dict[int, _Expected] = {}
        self._asked_at: dict[Session, float] = {}
        self._gathering_until: float | None = None
        self._awaited: set[str] = set()
        link.on_reset.append(self._forget)

    def expect(self, fetch: int, tally: Tally, session: Session) -> None:
        round_trip = session.route.peer.round_trip if session.route.peer else 0
        patience = max(self._window, 1 + 3 * round_trip + 0.02 * len(self._sessions))
        self._fetches[fetch] = _Expected(tally, trio.current_time() + patience)

    def finish(self, fetch: int) -> None:
        self._fetches.pop(fetch, None)
        self._link.changed.notify()

    def on_want(self, session: Session, want: messages.Want) -> None:
        if not session.route.transport:
            return  # A Reset follows once its transport is known, and then it asks again.
        fetch = self._fetches.get(want.fetch)
        if fetch:
            fetch.deadline = 0
        self._link.changed.notify()
        entry = self._library.entries.get(want.path)
        lineup = self._lineup(None if session.route.transport == MULTICAST else session)
        if entry is None or entry.version != want.version:
            session.send(messages.Gone(want.path, want.version, _CHANGED))
        elif lineup.scheduler.waiting[session.name] + len(want.indices) > MAX_QUEUED_STRIPES:
            reason = f"this client is at its limit of {MAX_QUEUED_STRIPES:,} queued stripes"
            session.send(messages.Gone(want.path, want.version, reason, changed=False))
        elif want.indices:
            if max(want.indices) * want.stripe_bytes >= entry.size:
                raise ProtocolError("a wanted stripe is past the end of its file")
            if session.route.transport == MULTICAST:
                self._gather(session, want)
            for index in want.indices:
                source = entry.source(index, want.stripe_bytes)
                note = _Note(session, session.route.epoch, source, fetch.tally if fetch else None)
                lineup.scheduler.add(Want(session.name, source.stripe, want.path, note, want.plain))

    def on_unwant(self, session: Session, unwant: messages.Unwant) -> None:
        for lineup in (self._lineups.get(None), self._lineups.get(session)):
            if lineup is not None:
                lineup.scheduler.withdraw(session.name, unwant.digests)

    def pending(self, session: Session | None) -> bool:
        return bool(self._lineups.get(session))

    def pause(self) -> float:
        """How long the group's pump may sleep if nothing else happens."""
        left = (self._gathering_until or 0) - trio.current_time()
        return left if 0 < left < 0.1 else 0.1

    async def next_shipment(self, session: Session | None) -> Shipment | None:
        """For the group, or for one unicast client. None if nothing is ready."""
        lineup = self._lineups.get(session)
        while lineup:
            if not lineup.dispatches and (session or self._gathered()):
                # On a fast link, longer steps spread the fixed cost of each.
                plain_bytes = min(int(self._link.sender.pacer.rate * 0.03), 4 << 20)
                lineup.dispatches.extend(lineup.scheduler.cycle(self._link.quiet(), plain_bytes))
            if not lineup.dispatches:
                break
            dispatch = lineup.dispatches.popleft()
            if any(want.note.live for want in dispatch.wants):
                try:
                    return self._shipment(dispatch, *await self._encode(dispatch))
                except ChangedError as error:
                    self._give_up(error, dispatch, lineup)
        return None

    async def _encode(self, dispatch: Dispatch[_Note]) -> tuple[Step, Data]:
        sources = {want.stripe: want.note.source for want in dispatch.wants}

        def encode() -> tuple[Step, Data]:
            step = cheapest(dispatch.step)
            return step, step.encode(lambda stripe: self._library.read(sources[stripe]))

        return await trio.to_thread.run_sync(encode, abandon_on_cancel=True)

    def _shipment(self, dispatch: Dispatch[_Note], step: Step, payload: Data) -> Shipment:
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
        told = {note.session: (step, dispatch.roles[note.session.name]) for note in notes}
        tallies = {self.total, *(note.tally for note in notes if note.tally)}
        return Shipment(payload, told, True, list(tallies))

    def _give_up(self, error: ChangedError, dispatch: Dispatch[_Note], lineup: Lineup) -> None:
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
            session.send(messages.Gone(entry.path, entry.version, _CHANGED, True, tuple(digests)))

    def _gather(self, session: Session, want: messages.Want) -> None:
        """On an idle link, hold a want until those who may join it have, or the window ends."""
        now = trio.current_time()
        if not self._lineup(None).scheduler.waiting:
            self._gathering_until, self._awaited = now + self._window, set()
        if want.fetch or want.plain:
            return
        self._asked_at[session] = now
        if want.first:
            self._awaited = {
                s.name for s in self._sessions.values() if s.route.transport == MULTICAST
            }
        else:
            recent = (s for s, at in self._asked_at.items() if now - at < _RECENT_SECONDS)
            self._awaited |= {each.name for each in recent}

    def _gathered(self) -> bool:
        if self._gathering_until is not None:
            now, waiting = trio.current_time(), self._lineup(None).scheduler.waiting
            if now < self._gathering_until and not self._awaited <= waiting.keys():
                return False
            late = now > self._gathering_until + 10  # Rounds that keep coming must not starve it.
            if not late and any(fetch.deadline > now for fetch in self._fetches.values()):
                return False
            self._gathering_until = None
        return True

    def _lineup(self, session: Session | None) -> Lineup:
        if session not in self._lineups:
            self._lineups[session] = Lineup(Scheduler(self._share_of))
        return self._lineups[session]

    def _share_of(self, name: str, digest: bytes) -> Share | None:
        return self._placement.caches[self._sessions[name]].holdings.get(digest)

    def _forget(self, session: Session) -> None:
        self._lineups.pop(session, None)
        self._asked_at.pop(session, None)
        self._lineup(None).scheduler.withdraw(session.name)
