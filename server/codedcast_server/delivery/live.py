"""Sending live channels: each new segment once, with its playlist, to all the sites that watch."""

from dataclasses import dataclass, field, replace
from functools import partial
from math import inf
from typing import NamedTuple

import trio

from codedcast_coding.scheduler import LinkState
from codedcast_host.tasks import Signal, contained
from codedcast_protocol.control.admin import ChannelStatus
from codedcast_protocol.control.live import UPDATE, LiveStep, Unavailable, Update, Watch
from codedcast_protocol.limits import LIVE_LEVEL
from codedcast_protocol.repair.outgoing import Tally

from ..library import UnavailableError, live
from ..library.live import POLL_SECONDS, FeedFile, Item
from ..link.channels import Channel, Transmission
from ..link.sending import Link
from ..link.session import Session
from .audience import Audience
from .repeats import Repeats

# At most this many files of one channel are being read, or wait in memory for the link. Files at
# the live edge have twice this limit.
_MOST_LOADED = 8
_HOLD_SECONDS = 1.0  # A playlist waits this long for its new segments to be read.
_TICK_SECONDS = 1.0
# A film's step may wait for this many bursts of live segments: one may be going out already, and
# the next may come before the step has been sent.
_BURSTS = 2


@dataclass(eq=False)
class _Broadcast:
    """A channel that is being watched."""

    channel: live.LiveChannel
    audience: Audience[Session]
    # A file maps to None while it is being read.
    loaded: dict[Item, FeedFile | None] = field(default_factory=dict)
    # The playlist is held back until these segments are read, or until `held_until`.
    awaited: set[Item] = field(default_factory=set)
    held_until: float = -inf
    # This maps the newest segments to the time at which each became readable.
    newest: dict[Item, float] = field(default_factory=dict)
    # This holds the size of each track's last segment.
    sizes: dict[str | None, int] = field(default_factory=dict)

    def holds(self, now: float) -> bool:
        return bool(self.awaited) and now < self.held_until


class _Job(NamedTuple):
    due: float
    broadcast: _Broadcast
    item: Item | None  # This is None for a step that carries only the playlist.


class LiveDelivery:
    """Reads what each `Audience` is owed, and sends it ahead of everything else."""

    def __init__(self, channels: live.LiveChannels, link: Link, total: Tally) -> None:
        self._channels, self._link, self._total = channels, link, total
        self._broadcasts: dict[str, _Broadcast] = {}
        self._work, self._repeats = Signal(), Repeats()
        self.unshared_bytes = 0  # Sending each site its own copy would have taken this many bytes.
        self._nursery: trio.Nursery

    async def run(self, task_status: trio.TaskStatus[None]) -> None:
        async with trio.open_nursery() as self._nursery:
            task_status.started()
            await trio.sleep_forever()

    def on_watch(self, session: Session, watch: Watch) -> None:
        channel = self._channels.open.get(watch.channel)
        if not (channel and channel.version) or channel.closed:
            session.send(Unavailable(watch.channel))
            return
        if (it := self._broadcasts.get(channel.name)) is None or it.channel is not channel:
            it = self._broadcasts[channel.name] = _Broadcast(channel, Audience(channel.version))
            self._nursery.start_soon(self._follow, it)
        item, held = it.audience.version.items.get(watch.number), watch.held
        if watch.number and not (item or held):
            session.send(Unavailable(channel.name, watch.number))
        if item and item.seen and not held and it.audience.has_lost(session, item):
            self._repeats.on_lacking(session, item.seen[1])
        it.audience.on_watch(session, item, trio.current_time(), held=held)
        channel.watch(it.audience.patience)
        self._load(it)
        self._work.notify()

    def on_done(self, session: Session, steps: tuple[int, ...]) -> None:
        for it in self._broadcasts.values():
            if seat := it.audience.seats.get(session):
                for item in [seat.steps.pop(step) for step in steps if step in seat.steps]:
                    if item in it.newest:
                        seat.delay = trio.current_time() - it.newest[item]

    def forget(self, session: Session) -> None:
        self._repeats.forget(session)
        for it in self._broadcasts.values():
            it.audience.on_reset(session)
        self._work.notify()

    def leftover(self, link: LinkState) -> LinkState:
        """Return the link's state as it appears to traffic that is not live.

        The round trip is longer, because a step may have to wait for a segment of every live
        channel.
        """
        burst = sum(sum(it.sizes.values()) for it in self._broadcasts.values())
        return (
            replace(link, round_trip=link.round_trip + _BURSTS * burst / link.rate)
            if burst
            else link
        )

    def status(self) -> tuple[ChannelStatus, ...]:
        now, found = trio.current_time(), []
        for name in sorted(n for n, channel in self._channels.open.items() if channel.version):
            seats = it.audience.seats.items() if (it := self._broadcasts.get(name)) else ()
            viewers = {site.name: seat.delay for site, seat in seats if seat.until > now}
            delay = max(filter(None, viewers.values()), default=None)
            found.append(ChannelStatus(name.partition("?")[0], tuple(sorted(viewers)), delay))
        return tuple(found)

    async def pump(self, way: Channel) -> None:
        """Keep sending live steps over one multicast or unicast channel."""
        while True:
            if (job := self._next(way)) is None:
                await self._work.wait()
            elif not way.has_room(job.due):
                await way.wait(POLL_SECONDS)
            else:
                async with way.lock:
                    if job := self._next(way):
                        with contained(f"sending {job.broadcast.channel.name}") as outcome:
                            await self._send(way, job)
                        if outcome.error:
                            self._close(job.broadcast)

    async def _follow(self, it: _Broadcast) -> None:
        with contained(f"sending {it.channel.name}") as outcome:
            await self._keep_up(it)
        if outcome.error or it.channel.closed:
            self._close(it)
        it.audience.owed.clear()
        if self._broadcasts.get(it.channel.name) is it:
            del self._broadcasts[it.channel.name]

    def _close(self, it: _Broadcast) -> None:
        """Close a channel, and tell the sites to ask for its files as ordinary files."""
        it.channel.closed = True
        for session in it.audience.seats:
            session.send(Unavailable(it.channel.name))
        it.audience.owed.clear()
        it.audience.seats.clear()

    async def _keep_up(self, it: _Broadcast) -> None:
        channel, audience = it.channel, it.audience
        while not channel.closed and audience.viewers(now := trio.current_time()):
            if channel.version and channel.version is not audience.version:
                pushed = audience.on_version(channel.version, now)
                it.sizes = {item.track: it.sizes.get(item.track, 0) for item in pushed}
                it.awaited = {item for item in pushed if audience.ready_at(item) <= now}
                it.held_until = now + _HOLD_SECONDS
                recent = {i: at for i, at in it.newest.items() if audience.is_at_edge(i, now)}
                it.newest = dict(list(recent.items())[-_MOST_LOADED:]) | dict.fromkeys(pushed, now)
            audience.prune(set(self._link.sessions.values()), now)
            self._load(it)
            self._work.notify()
            pauses = (audience.ready_at(item) - now for item in audience.owed)
            await channel.changed.wait(min([_TICK_SECONDS, *(p for p in pauses if p > 0)]))

    def _load(self, it: _Broadcast) -> None:
        audience, now = it.audience, trio.current_time()
        for item in [item for item in audience.owed if item.number not in audience.version.items]:
            self._give_up(it, item)
        it.loaded = {i: data for i, data in it.loaded.items() if i in audience.owed or not data}
        ready = (i for i in audience.owed.keys() - it.loaded.keys() if audience.ready_at(i) <= now)
        for item in sorted(ready, key=lambda item: audience.due(item, now)):
            # Viewers who are far behind must leave room for the segments at the live edge.
            if len(it.loaded) < _MOST_LOADED * (1 + audience.is_at_edge(item, now)):
                it.loaded[item] = None
                self._nursery.start_soon(self._read, it, item)

    async def _read(self, it: _Broadcast, item: Item) -> None:
        while item in it.audience.owed:
            began, pause = trio.current_time(), None
            with contained(f"reading {item.listed.path}"):
                try:
                    it.loaded[item] = await it.channel.read(item)
                    it.newest.update({item: began} if item in it.newest else {})
                except UnavailableError as error:
                    pause = it.channel.retry_in(item, error)
            if not (it.loaded[item] or pause):
                self._give_up(it, item)
            it.awaited.discard(item)
            self._work.notify()
            if it.loaded[item]:
                return
            await trio.sleep(pause or 0)
        del it.loaded[item]

    def _give_up(self, it: _Broadcast, item: Item) -> None:
        for session in it.audience.owed.pop(item, ()):
            session.send(Unavailable(it.channel.name, item.number))

    def _reached(self, way: Channel) -> set[Session]:
        return {session for session in way.receivers() if session.level >= LIVE_LEVEL}

    def _next(self, way: Channel) -> _Job | None:
        now, jobs = trio.current_time(), []
        reached = self._reached(way) if self._broadcasts else set()
        for it in self._broadcasts.values() if reached else ():
            audience = it.audience
            ready = [
                i for i, data in it.loaded.items() if data and audience.owed.get(i, set()) & reached
            ]
            jobs += [_Job(audience.due(item, now), it, item) for item in ready]
            rides = any(audience.is_at_edge(item, now) for item in ready)
            if not (rides or it.holds(now)) and audience.behind(reached, now):
                jobs.append(_Job(audience.due(None, now), it, None))
        return min(jobs, key=lambda job: job.due, default=None)

    async def _send(self, way: Channel, job: _Job) -> None:
        (due, it, item), now, reached = job, trio.current_time(), self._reached(way)
        audience, fetched = it.audience, it.loaded[item] if item else None
        sites = audience.hearers(item, reached, now) if item else audience.behind(reached, now)
        update, wanting = Update(it.channel.name), set[Session]()
        if item and item.seen and fetched:
            wanting, digest, size = audience.owed[item] & reached, item.seen[1], len(fetched.data)
            it.sizes[item.track] = size
            self.unshared_bytes += size * len(wanting)
            for session in wanting:
                self._link.accounts.charge_read(session, size)
            update = replace(update, number=item.number, headers=fetched.headers)
            if wanting.issubset(holders := self._repeats.holders(sites, digest)):
                update, sites = replace(update, same_as=digest), holders
            else:
                update = replace(update, data=fetched.data)
            self._repeats.on_sent(sites, digest, size)
        edition = None if it.holds(now) else audience.edition(sites)
        payload = UPDATE.dumps(replace(update, packed_edition=edition.packed() if edition else b""))
        told = dict.fromkeys(sites, (LiveStep.of(payload), 0))
        on_begin = partial(audience.on_send, item=item, sites=sites, listed=edition is not None)
        await way.send(Transmission(payload, told, due, [self._total], wanted_by=wanting), on_begin)
        self._load(it)
