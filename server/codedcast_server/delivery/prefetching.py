"""Prefetch's steps: stripes that ride in the idle lanes of readers' steps, and steps of its own."""

from collections.abc import Sequence
from dataclasses import replace
from math import inf
from typing import NamedTuple

import trio
from pyroaring import BitMap

from codedcast_coding.codes.shares import SlotShare
from codedcast_coding.prefetch.lanes import spare_bytes
from codedcast_coding.prefetch.prefetcher import Item, Load, Prefetcher
from codedcast_coding.scheduler import Dispatch, LinkState, QueuedWant
from codedcast_coding.steps import ArrayStep, Part, PlainStep, Step
from codedcast_protocol.repair.outgoing import Tally

from ..caches.filling import Filling
from ..caches.group import Caches
from ..caches.traffic import Keeps, Traffic, bystanders
from ..library import ChangedError, Library
from ..link.channels import Channel, Transmission
from ..prefetch.service import Prefetch
from .encoding import BackgroundEncoder, Note

# Prefetch pauses this long when it has no work, because looking at every site after each step for
# readers would cost too much.
_RESTING_SECONDS = 0.2
_READING_SECONDS = 5.0  # Jobs and refills wait this long at most for a slow origin or volume.
# No prefetched stripe rides for this long after a step with such stripes could not be read.
_SHY_SECONDS = 30.0


class Boarded(NamedTuple):
    """A step that carries prefetched stripes. Their wants come last in `dispatch.wants`."""

    dispatch: Dispatch[Note]
    load: Load
    prefetcher: Prefetcher


class Prefetching:
    """Makes prefetch's steps for one channel."""

    def __init__(
        self,
        channel: Channel,
        library: Library,
        caches: Caches,
        traffic: Traffic,
        filling: Filling,
        prefetch: Prefetch,
        sent: Tally,
    ) -> None:
        self._channel, self._caches = channel, caches
        self._traffic, self._filling, self._prefetch, self._sent = traffic, filling, prefetch, sent
        self._rests_until = self._shy_until = -inf
        self._encoder = BackgroundEncoder(channel, library)

    def ride(self, dispatch: Dispatch[Note], due: float, link: LinkState) -> Boarded | None:
        """Add prefetched stripes to the idle lanes of a step for readers, if that is worthwhile."""
        prefetcher, channel = self._prefetch.prefetcher, self._channel
        if not (prefetcher and channel.shared and isinstance(dispatch.step, ArrayStep)):
            return None
        numbers = [self._caches.table.find(want.stripe.digest) for want in dispatch.wants]
        is_round = any(want.note.tally for want in dispatch.wants)
        if is_round or None in numbers or link.now < self._shy_until:
            return None
        able = self._traffic.able([s for s in bystanders(channel) if prefetcher.has_work(s.name)])
        stripes = BitMap(number for number in numbers if number is not None)
        about = dispatch, stripes, spare_bytes(due, link), able, self._prefetch.now
        load = prefetcher.ride(*about, may_fill=channel.link.schedule.may_fill)
        if load is None:
            return None
        prefetcher.policy.on_riding((item.file for item in load.items), link.now)
        return Boarded(self._joined(dispatch, load), load, prefetcher)

    def on_unread(self, boarded: Boarded, error: Exception) -> None:
        """Handle a step with prefetched stripes that could not be read in time.

        Riding stops for a while, so that prefetch does not hold up readers again.
        """
        self._shy_until = trio.current_time() + _SHY_SECONDS
        self._set_aside(boarded, error)

    def admit(self, boarded: Boarded, step: Step) -> Keeps:
        """Return which sites keep which prefetched stripes. `step` is the form that is sent."""
        (dispatch, load, prefetcher), traffic = boarded, self._traffic
        if prefetcher is not self._prefetch.prefetcher:
            return {}
        wants = dispatch.wants[-len(load.items) :]
        sites = [want.note.session for want in wants if want.note.live]
        able = traffic.able([*sites, *bystanders(self._channel)])
        items = [
            item._replace(file=file)
            for item, want in zip(load.items, wants, strict=True)
            if want.note.live and item.site in able
            if (file := traffic.lacked(want.note.session, want.note.location, item.number))
        ]
        admitted = prefetcher.admit(load, items, able, trio.current_time())
        for site, kept in admitted.items():
            traffic.unasked(self._channel.link.sessions[site]).update(kept)
        stripes = {item.number: want.stripe for item, want in zip(load.items, wants, strict=True)}
        self._prefetch.on_sent()
        return traffic.keeps(self._channel, admitted, stripes, step, dispatch.roles)

    async def send(self) -> bool:
        """Send one step of prefetch's own. Return False if there is none to send now."""
        channel, began = self._channel, trio.current_time()
        if began < self._rests_until:
            return False
        if (boarded := self._next()) is None:
            self._rests_until = began + _RESTING_SECONDS
            return False
        dispatch = boarded.dispatch
        try:
            with trio.fail_after(_READING_SECONDS):
                step, payload, coding = await self._encoder.encode(dispatch)
        except (ChangedError, trio.TooSlowError) as error:
            self._set_aside(boarded, error)
            return False
        async with channel.lock:
            load = boarded.load._replace(payload=len(payload))
            keeps = self.admit(boarded._replace(load=load), step)
            told = {each: (step, dispatch.roles[each.name]) for each in keeps}
            about = payload, told, inf, [self._sent], keeps
            await channel.send(Transmission(*about, coding=coding, deferrable=True))
        return True

    def _set_aside(self, boarded: Boarded, error: Exception) -> None:
        """Recover from a failed read.

        An unreadable file is left out of the next choice, and a slow file is tried again later.
        """
        if isinstance(error, ChangedError):
            self._filling.suspect(error.entry)
        else:
            self._rests_until = trio.current_time() + _SHY_SECONDS
        for site in {item.site for item in boarded.load.items}:
            boarded.prefetcher.forget(site)
            self._prefetch.foresight.look_again(site)

    def _next(self) -> Boarded | None:
        prefetcher, link, now = self._prefetch.prefetcher, self._channel.link, self._prefetch.now
        if not (prefetcher and link.schedule.may_fill) or prefetcher.foresight.level.wait(now):
            return None
        quiet, receivers = link.quiet(), self._channel.receivers()
        heard = (each for each in receivers if not (each.route.stalled or each.name in quiet))
        able = self._traffic.able([each for each in heard if prefetcher.has_work(each.name)])
        if self._filling.obstacle or not (load := able and prefetcher.fill(able, now)):
            return None
        array = prefetcher.policy.utility.array if load.is_coded else None
        empty = ArrayStep(array, ((),) * array.slots) if array else PlainStep(())
        return Boarded(self._joined(Dispatch(empty, [], {}), load), load, prefetcher)

    def _joined(self, dispatch: Dispatch[Note], load: Load) -> Dispatch[Note]:
        wants, step, roles = self._wants(load.items), dispatch.step, dict(dispatch.roles)
        if isinstance(step, ArrayStep):
            lanes = [dict.fromkeys(lane) for lane in step.lanes]
            for want in wants:
                assert isinstance(want.share, SlotShare)
                lanes[want.share.slot][want.stripe], roles[want.client] = None, want.share.slot
            step = replace(step, lanes=tuple(map(tuple, lanes)))
        else:
            step = PlainStep(tuple(map(Part, dict.fromkeys(want.stripe for want in wants))))
            roles = {want.client: 0 for want in wants}
        return Dispatch(step, dispatch.wants + wants, roles)

    def _wants(self, items: Sequence[Item]) -> list[QueuedWant[Note]]:
        states, sessions = self._caches.desired, self._channel.link.sessions
        assert states is not None
        wants = []
        for item in items:
            session = sessions[item.site]
            note = Note(session, session.route.epoch, states.targets.location(item.number))
            share = states.policy.caches[item.site].share
            slot = share if isinstance(share, SlotShare) else None
            wants.append(QueuedWant(item.site, note.location.stripe, "", note, share=slot))
        return wants
