"""Sends the jobs' files. The server queues wants for the sites, and the scheduler codes them.

This module keeps no state except a short queue. What a site lacks follows from what it has
reported, so a crash, a loss or a changed file needs no special handling. A site that cannot decode
a stripe drops its share of that stripe, and is therefore sent the stripe plain the next time.
"""

from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from math import inf
from typing import NamedTuple

import trio
from pyroaring import BitMap

from codedcast_coding.scheduler import Dispatch, QueuedWant, Scheduler
from codedcast_coding.stripes import CHUNK_BYTES

from ..caches.filling import Filling
from ..caches.group import Caches
from ..caches.required import Assignment
from ..caches.traffic import Traffic
from ..library import ChangedError, Library
from ..link.channels import Channel, Transmission
from ..link.session import Session
from .encoding import BackgroundEncoder, Note, compression_of

# A site's next stripes are queued far enough ahead for the scheduler to see which of them many
# sites want.
_AHEAD_BYTES, _LEAST_AHEAD, _MOST_AHEAD = 32 * CHUNK_BYTES, 4, 256
# These limits are needed because each want takes the event loop about 50 microseconds.
_WANTS_AT_ONCE, _MOST_WANTS = 1024, 32_768
# Pushing pauses this long when it has no work, because looking at every site after each step for
# readers would cost too much.
_RESTING_SECONDS = 0.2
_GATHERING_SECONDS = 3.0  # The other sites wait this long for a cache that is being reviewed.


class _Owed(NamedTuple):
    job: Assignment
    epoch: int
    # A site leads if no other site's job is more urgent. The other sites receive only those of the
    # leaders' stripes that they also need.
    leads: bool


class Pushing:
    """Sends one channel's sites what they lack of their jobs, the most urgent job first."""

    def __init__(
        self,
        channel: Channel,
        library: Library,
        caches: Caches,
        traffic: Traffic,
        filling: Filling,
        new_scheduler: Callable[[], Scheduler[Note]],
    ) -> None:
        self._channel, self._caches = channel, caches
        self._traffic, self._filling, self._new_scheduler = traffic, filling, new_scheduler
        self._scheduler, self._steps = new_scheduler(), deque[Dispatch[Note]]()
        self._queued_for: Mapping[Session, _Owed] = {}
        self._rest, self._ready_at, self._busy_seconds = (0, -inf), inf, 0.0
        self._encoder = BackgroundEncoder(channel, library)

    def receivers(self) -> dict[Session, _Owed] | None:
        """Return the sites to which a step can go now, or None if there is nothing to wait for."""
        caches, now = self._caches, trio.current_time()
        if self._rest[0] == caches.requirements.revision and now < self._rest[1]:
            return None
        owed = {s: job for s in self._channel.receivers() if (job := caches.next_job(s))}
        heard = owed and owed.keys() - map(
            self._channel.link.sessions.get, self._channel.link.quiet()
        )
        if not heard or not caches.targets or caches.targets.orphaned or self._filling.obstacle:
            self._rest, self._ready_at = (caches.requirements.revision, now + _RESTING_SECONDS), inf
            self._queue_for({})
            return None
        ready = {s for s in owed if caches.connected[s].admits(now, placing=False)}
        # Waiting until all sites are ready lets one step serve them all.
        self._ready_at = inf if heard <= ready else min(self._ready_at, now + _GATHERING_SECONDS)
        if now < self._ready_at < inf or not heard & ready:
            return {}
        first = min(owed[each].priority for each in heard & ready)
        return {
            each: _Owed(job, each.route.epoch, each in heard and job.priority == first)
            for each, job in owed.items()
            if each in ready
        }

    async def send(self, receivers: Mapping[Session, _Owed]) -> None:
        """Send one step, and then pause for as long as that kept the event loop from readers."""
        self._busy_seconds = 0.0
        await self._send(receivers)
        await trio.sleep(self._busy_seconds)

    @contextmanager
    def _timed(self) -> Iterator[None]:
        began = trio.current_time()
        yield
        self._busy_seconds += trio.current_time() - began

    async def _send(self, receivers: Mapping[Session, _Owed]) -> None:
        channel = self._channel
        self._queue_for(receivers)
        if not self._steps:
            with self._timed():
                self._top_up()
                self._steps.extend(self._scheduler.cycle(channel.state()))
        if not self._steps:
            await channel.wait(_RESTING_SECONDS)
            return
        dispatch = self._steps.popleft()
        try:
            step, payload, coding = await self._encoder.encode(dispatch)
        except ChangedError as error:
            self._filling.suspect(error.entry)
            self._queue_for({})
            return
        async with channel.lock:
            wants = [want for want in dispatch.wants if want.note.live]
            passing = [(want.client, want.note.location) for want in wants]
            with self._timed():
                keeps = self._traffic.on_push(channel, step, dispatch.roles, passing)
            told = {each: (step, dispatch.roles[each.name]) for each in keeps}
            for each, kept in keeps.items():
                stripes = step.stripes(dispatch.roles[each.name])
                size = sum(stripes[place].size for place, _ in kept)
                channel.link.accounts.charge_ordinary(each, size * compression_of(step, payload))
            deferrable = not any(receivers[each].job.any_hour for each in keeps)
            about = payload, told, inf, [self._filling.total], keeps
            await channel.send(Transmission(*about, coding=coding, deferrable=deferrable))

    def _queue_for(self, receivers: Mapping[Session, _Owed]) -> None:
        """Start a new queue if the sites or their jobs have changed."""
        if receivers != self._queued_for:
            self._scheduler, self._queued_for = self._new_scheduler(), receivers
            self._steps.clear()
            if receivers and (states := self._caches.desired):
                sets = {owed.job.files for owed in receivers.values()}
                states.policy.on_pushing(BitMap().union(*(files.names for files in sets)))

    def _top_up(self) -> None:
        """Queue the next stripes of each leading site whose queue is empty.

        Each stripe is also queued for every other site that requires it and lacks it.
        """
        caches, waiting, sites = self._caches, self._scheduler.waiting, self._queued_for
        assert caches.targets is not None
        count = min(max(_WANTS_AT_ONCE // len(sites), _LEAST_AHEAD), _MOST_AHEAD)
        for leader, (job, _, leads) in sites.items():
            if not leads or waiting[leader.name] or waiting.total() > _MOST_WANTS:
                continue
            numbers = caches.unsent(job.files.stripes, caches.connected[leader])[:count]
            fitting = int(job.files.sizes(numbers).cumsum().searchsorted(_AHEAD_BYTES, "right"))
            numbers = numbers[: max(fitting, _LEAST_AHEAD)]
            locations = {number: caches.targets.location(number) for number in numbers}
            for each, owed in sites.items():
                wanted = numbers & caches.sets(each).required.stripes
                for number in wanted and caches.unsent(wanted, caches.connected[each]):
                    note = Note(each, owed.epoch, location := locations[number])
                    self._scheduler.add(QueuedWant(each.name, location.stripe, "", note))
