"""Driving the delivery loops: clients' messages go in, and encoded steps go to the channels.

A channel has one loop, so that all its wants can be coded together. But a step waits for its
slowest read. A volume that lags therefore gets its own loop for a while, so that it does not delay
the files of other volumes.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from math import inf

import trio

from codedcast_coding.codes.shares import Share
from codedcast_coding.scheduler import Dispatch, QueuedWant, Scheduler, SchedulerRules
from codedcast_coding.steps import PlainStep, Step
from codedcast_coding.stripes import Data
from codedcast_host.tasks import contained, keep_running
from codedcast_protocol.control import messages
from codedcast_protocol.control.admin import Refused
from codedcast_protocol.control.codec import ProtocolError
from codedcast_protocol.control.objects import Usage
from codedcast_protocol.limits import MAX_QUEUED_STRIPES
from codedcast_protocol.repair.outgoing import Tally

from ..caches.filling import Filling
from ..caches.group import Caches
from ..caches.traffic import Keeps, Traffic
from ..library import ChangedError, Entry, LaggingError, Library, Location
from ..link.channels import Channel, Multicast, Transmission, Unicast
from ..link.sending import Link
from ..link.session import MULTICAST, Session
from ..prefetch.service import Prefetch
from .baseline import Baseline
from .encoding import Note, compression_of, encode
from .live import LiveDelivery
from .loop import POLL_SECONDS, DeliveryLoop
from .objects import ObjectDelivery
from .prefetching import Boarded, Prefetching
from .pushing import Pushing

_IDLE_SECONDS = 0.5
# Lagging volumes have their own threads, because many clients of a hung volume would use up trio's
# default pool.
_LAGGING_THREADS = 40
_LAGGING_SECONDS = 30.0  # After this time, a lagging volume returns to the shared loop.
# This timeout keeps a stream of new rounds from starving the first round.
_ROUND_PATIENCE_SECONDS = 10.0
_CHANGED = "the file changed while it was being sent"


_Loop = DeliveryLoop[Note]


class Delivery:
    """Feeds each channel with steps: readers' first, then jobs', placement's and prefetch's."""

    def __init__(
        self,
        library: Library,
        link: Link,
        caches: Caches,
        filling: Filling,
        prefetch: Prefetch,
        rules: SchedulerRules,
    ) -> None:
        self._library, self._link, self._caches = library, link, caches
        self._filling, self._rules, self.traffic = filling, rules, Traffic(caches)
        self._prefetch, self._prefetching = prefetch, dict[Channel, Prefetching]()
        self.total = Tally()
        self.live = LiveDelivery(library.live, link, self.total)
        self._baseline = Baseline(caches, self.traffic, link.accounts)
        self.coded_bytes = 0  # This counts the payload bytes that were sent coded.
        self._multicast = Multicast(link)
        self.objects = ObjectDelivery(
            self._multicast, self.total, rules, lambda: library.origins.marks.purge
        )
        self._unicasts: dict[Session, Unicast] = {}
        # Each channel has its shared loop under None, and one loop for each lagging volume.
        self._loops: dict[Channel, dict[str | None, _Loop]] = {}
        self._encoding: set[_Loop] = set()
        self._lagging_threads = trio.CapacityLimiter(_LAGGING_THREADS)
        self._tallies: dict[int, Tally] = {}  # This maps each fetch to its round's tally.
        # A round waits for each fetch's wants until this time.
        self._awaited: dict[int, float] = {}
        # These wants of a round are held until its other wants arrive.
        self._round: list[tuple[messages.Want, list[Note]]] = []
        self._round_began_at = 0.0

    @property
    def hpf_bytes(self) -> int:
        """The bytes that ordinary (HPF) caches would have been sent for the same wants."""
        return self._baseline.hpf_bytes + self.live.unshared_bytes + self.objects.unshared_bytes

    async def run_multicast(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self.objects.run)
            await self._run(self._multicast)

    async def run_unicast(self, session: Session) -> None:
        """Run a client's unicast channel while the client is connected.

        The channel is idle while the client receives multicast.
        """
        self._unicasts[session] = Unicast(self._link, session)
        try:
            await self._run(self._unicasts[session])
        finally:
            channel = self._unicasts.pop(session)
            del self._loops[channel], self._prefetching[channel]

    def expect(self, fetch: int, tally: Tally, session: Session) -> None:
        round_trip = session.route.peer.round_trip if session.route.peer else 0
        patience = max(self._rules.window, 1 + 3 * round_trip + 0.02 * len(self._link.sessions))
        self._tallies[fetch], self._awaited[fetch] = tally, trio.current_time() + patience

    def finish(self, fetch: int) -> None:
        self._tallies.pop(fetch, None)
        self._awaited.pop(fetch, None)
        self._link.changed.notify()

    def on_request(self, session: Session, entry: Entry) -> None:
        """Count a reader's request."""
        self._baseline.on_request(session, entry, self.traffic.on_request(session, entry))

    def on_usage(self, session: Session, usage: Usage) -> None:
        self._baseline.on_overheard_hits(session, usage.overheard, self.objects.compression)
        self.traffic.on_usage(self._multicast, session, usage)

    def on_passed(self, session: Session, size: int, wire: int) -> None:
        """Count bytes of a pass-through response. An ordinary cache would be sent them too."""
        self.total.payload, self.total.wire = self.total.payload + size, self.total.wire + wire
        self._baseline.on_passed(session, size, wire)

    def on_want(self, session: Session, want: messages.Want) -> None:
        if not session.route.transport:
            return  # The client gets a Reset once its transport is known, and then asks again.
        self._awaited.pop(want.fetch, None)
        self._link.changed.notify()
        entry = self._library.entry(want.path, want.version)
        queued = sum(loop.scheduler.waiting[session.name] for loop in self._loops_of(session))
        if entry is None:
            session.send(messages.Gone(want.path, want.version, _CHANGED))
        elif queued + len(want.indices) > MAX_QUEUED_STRIPES:
            reason = f"this client is at its limit of {MAX_QUEUED_STRIPES:,} queued stripes"
            session.send(messages.Gone(want.path, want.version, reason, changed=False))
        elif want.indices:
            epoch, tally = session.route.epoch, self._tallies.get(want.fetch)
            notes = [Note(session, epoch, location, tally) for location in _locate(entry, want)]
            if not want.fetch and self.traffic.on_want(session, entry, want):
                want = replace(want, plain=True)
            together = tally and not want.plain and session.route.transport == MULTICAST
            # On an idle link, a round's wants wait for each other. On a busy link they are queued
            # at once.
            if together and (self._round or not self._has_step(self._multicast)):
                self._round_began_at = self._round_began_at if self._round else trio.current_time()
                self._round.append((want, notes))
            else:
                self._queue(want, notes)

    def on_retime(self, session: Session, retime: messages.Retime) -> None:
        for loop in self._loops_of(session):
            loop.retime(session.name, retime, trio.current_time())
        self._link.changed.notify()

    def on_unwant(self, session: Session, unwant: messages.Unwant) -> None:
        if any(notes[0].session is session for _, notes in self._round):
            self._start_round()
        for loop in self._loops_of(session):
            loop.scheduler.withdraw(session.name, unwant.digests)

    def on_offer(self, session: Session, offer: messages.Offer) -> None:
        entry = self._library.entries.get(offer.path)
        if entry and entry.version == offer.version and session.route.transport:
            self.traffic.on_offer(self._multicast, session, _locate(entry, offer))

    def forget(self, session: Session) -> None:
        for loop in self._loops_of(session):
            loop.forget(session.name)
        self.live.forget(session)

    async def _run(self, channel: Channel) -> None:
        self._loops[channel] = {None: self._new_loop(channel)}
        parts = self._library, self._caches, self.traffic, self._filling, self._prefetch
        self._prefetching[channel] = Prefetching(channel, *parts, self.total)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._pump, channel, None, nursery)
            nursery.start_soon(self.live.pump, channel)
            await keep_running("filling the caches", partial(self._fill, channel))

    async def _fill(self, channel: Channel) -> None:
        """Send jobs, placement and prefetch whenever the readers leave the link idle."""
        parts = self._library, self._caches, self.traffic, self._filling
        pushing = Pushing(channel, *parts, partial(Scheduler, self._share_of, self._rules))
        while True:
            placed = self._filling.receivers(channel)
            pushed = None if self._filling.is_urgent(placed) else pushing.receivers()
            placed = placed if pushed is None else {}
            if (pushed or placed) and self._is_idle(channel) and channel.has_room(inf):
                with contained("filling the caches") as outcome:
                    await (pushing.send(pushed) if pushed else self._filling.send(channel, placed))
                for session in (pushed or placed) if outcome.error else ():
                    session.end(Refused("the server could not fill this cache", "busy"))
                await trio.sleep(POLL_SECONDS if outcome.error else 0)
            elif pushed is None and not placed and self._prefetch.is_on:
                may_send = self._is_idle(channel) and channel.has_room(inf)
                if not (may_send and await self._prefetching[channel].send()):
                    await channel.wait(POLL_SECONDS)
            else:
                await channel.wait(_IDLE_SECONDS if pushed is None and not placed else POLL_SECONDS)

    async def _pump(self, channel: Channel, volume: str | None, nursery: trio.Nursery) -> None:
        """Send one loop's steps whenever the channel has room.

        The loop of a lagging `volume` ends after _LAGGING_SECONDS.
        """
        loop = self._loops[channel][volume]
        until = inf if volume is None else trio.current_time() + _LAGGING_SECONDS
        while trio.current_time() < until:
            if self._round and self._round_is_complete():
                self._start_round()
            state = self.live.leftover(channel.state())
            if (step := loop.next_step(state, channel.has_room)) is None:
                pause = POLL_SECONDS if loop.scheduler.waiting or self._round else _IDLE_SECONDS
                await channel.wait(min(loop.wake_at(state) - state.now, pause))
                continue
            with contained("sending a step") as outcome:
                try:
                    await self._send(channel, loop, *step, volume)
                except ChangedError as error:
                    self._filling.suspect(error.entry)
                    self._give_up(channel, error, step[0])
                except LaggingError as error:
                    self._set_aside(channel, loop, error, step[0], nursery)
            if outcome.error:  # Give up one file, so that the same step cannot fail for ever.
                entry = step[0].wants[0].note.location.entry
                self._give_up(
                    channel, ChangedError(entry, f"the server met {outcome.error}"), step[0]
                )
        self._requeue(channel, self._loops[channel].pop(volume).extract(lambda want: True))
        self._link.changed.notify()

    async def _send(
        self,
        channel: Channel,
        loop: _Loop,
        dispatch: Dispatch[Note],
        due: float,
        volume: str | None,
    ) -> None:
        if not any(want.note.live for want in dispatch.wants):
            return
        patient, prefetching, boarded = volume is not None, self._prefetching[channel], None
        read = partial(self._library.reader, patient=patient, own=volume)
        with contained("prefetching"):
            if len(self._loops[channel]) == 1:  # No volume lags.
                boarded = prefetching.ride(dispatch, due, self.live.leftover(channel.state()))
        whole = boarded.dispatch if boarded else dispatch
        self._encoding.add(loop)
        try:
            step, payload, used = await trio.to_thread.run_sync(
                partial(encode, whole, read, channel.coding, self._link.compressor),
                abandon_on_cancel=True,
                limiter=self._lagging_threads if patient else None,
            )
            async with channel.lock:
                transmission = self._transmission(channel, dispatch, due, step, payload, boarded)
                await channel.send(replace(transmission, coding=used))
        except (ChangedError, LaggingError) as error:
            if boarded is None:
                raise
            prefetching.on_unread(boarded, error)
            self._requeue(channel, dispatch.wants)
        finally:
            self._encoding.remove(loop)

    def _transmission(
        self,
        channel: Channel,
        dispatch: Dispatch[Note],
        due: float,
        step: Step,
        payload: Data,
        boarded: Boarded | None,
    ) -> Transmission:
        notes = [want.note for want in dispatch.wants if want.note.live]
        self._baseline.on_wants(notes, compression := compression_of(step, payload))
        self.coded_bytes += 0 if isinstance(step, PlainStep) or not notes else len(payload)
        told = {note.session: (step, dispatch.roles[note.session.name]) for note in notes}
        tallies = {self.total, *(note.tally for note in notes if note.tally)}
        keeps: Keeps = {}
        read = [(w, w.note.location) for w in dispatch.wants if w.note.live and not w.note.tally]
        if read:  # Only gateways' wants change the caches; a round's wants do not.
            queues = (loop.scheduler.waiting for loop in self._loops[channel].values())
            waiting = self._multicast.readers().union(*queues if channel.shared else ())
            # If the policy fails, the step is still sent, and no site keeps it.
            with contained("the cache policy"):
                size = step.size() - (boarded.load.payload if boarded else 0)
                keeps = self.traffic.on_step(channel, step, dispatch.roles, read, waiting, size)
            overhearers = keeps.keys() - told.keys()
            self._baseline.on_overheard(overhearers, [place for _, place in read], compression)
            told = dict.fromkeys(keeps, (step, 0)) | told
        if boarded:
            with contained("prefetching"):
                for each, kept in self._prefetching[channel].admit(boarded, step).items():
                    told[each] = step, boarded.dispatch.roles[each.name]
                    keeps[each] = tuple((dict(keeps.get(each, ())) | dict(kept)).items())
        readers, wanting = {want.client for want, _ in read}, {note.session for note in notes}
        return Transmission(payload, told, due, list(tallies), keeps, readers, wanted_by=wanting)

    def _give_up(self, channel: Channel, error: ChangedError, dispatch: Dispatch[Note]) -> None:
        """Tell the clients that wanted a changed file, and queue the step's other wants again."""
        entry = error.entry
        self._requeue(channel, (w for w in dispatch.wants if w.note.location.entry is not entry))
        dropped: dict[Session, list[bytes]] = {}
        for want in dispatch.wants:
            if want.note.live and want.note.location.entry is entry:
                dropped.setdefault(want.note.session, []).append(want.stripe.digest)
        for session, digests in dropped.items():
            cause = error.fault or _CHANGED, not error.fault
            session.send(messages.Gone(entry.path, entry.version, *cause, tuple(digests)))

    def _set_aside(
        self,
        channel: Channel,
        loop: _Loop,
        error: LaggingError,
        dispatch: Dispatch[Note],
        nursery: trio.Nursery,
    ) -> None:
        """Move a lagging volume's wants out of `loop`, and into a loop for that volume alone."""
        for volume in error.volumes - (loops := self._loops[channel]).keys():
            loops[volume] = self._new_loop(channel)
            nursery.start_soon(self._pump, channel, volume, nursery)
        moving = loop.extract(lambda want: self._loop_for(channel, want.note.location) is not loop)
        self._requeue(channel, [*dispatch.wants, *moving])

    def _requeue(self, channel: Channel, wants: Iterable[QueuedWant[Note]]) -> None:
        for want in wants:
            if want.note.live:
                self._loop_for(channel, want.note.location).scheduler.add(replace(want))

    def _queue(self, want: messages.Want, notes: list[Note]) -> None:
        session, stripes = notes[0].session, [(note.location.stripe, note) for note in notes]
        shared = session.route.transport == MULTICAST
        channel = self._multicast if shared else self._unicasts[session]
        others = (each.name for each in channel.receivers()) if want.first else ()
        loop = self._loop_for(channel, notes[0].location)
        loop.add(session.name, want, stripes, others, trio.current_time())

    def _round_is_complete(self) -> bool:
        now = trio.current_time()
        late = now > self._round_began_at + self._rules.window + _ROUND_PATIENCE_SECONDS
        return late or all(until <= now for until in self._awaited.values())

    def _start_round(self) -> None:
        gathered, self._round = self._round, []
        for want, notes in gathered:
            if notes[0].live:
                self._queue(want, notes)
        self._link.changed.notify()

    def _has_step(self, channel: Channel) -> bool:
        return self._loops[channel][None].has_step(self.live.leftover(channel.state()))

    def _is_idle(self, channel: Channel) -> bool:
        """Return whether no reader needs this channel or the multicast channel.

        Both share the link, so placement gives way to the readers of both.
        """
        channels = {channel, self._multicast}
        return not any(
            self._loops[c][None] in self._encoding or self._has_step(c) for c in channels
        )

    def _loops_of(self, session: Session) -> Iterator[_Loop]:
        for channel in filter(None, (self._multicast, self._unicasts.get(session))):
            yield from self._loops[channel].values()

    def _loop_for(self, channel: Channel, location: Location) -> _Loop:
        loops = self._loops[channel]
        volume = self._library.volume(location.entry) if len(loops) > 1 else None
        return loops.get(volume, loops[None])

    def _new_loop(self, channel: Channel) -> _Loop:
        rules = self._rules if channel.shared else replace(self._rules, window=0)
        return DeliveryLoop(self._share_of, rules)

    def _share_of(self, name: str, digest: bytes) -> Share | None:
        return self._caches.connected[self._link.sessions[name]].share_of(digest)


def _locate(entry: Entry, request: messages.Want | messages.Offer) -> list[Location]:
    if max(request.indices, default=-1) * request.stripe_bytes >= entry.size:
        raise ProtocolError("a wanted stripe is past the end of its file")
    return [entry.locate(index, request.stripe_bytes) for index in request.indices]
