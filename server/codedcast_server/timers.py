"""Work that the server does by the clock."""

import logging
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, time
from itertools import count
from math import inf

import trio

from codedcast_coding.errors import CodedcastError
from codedcast_protocol.control.admin import MIN_GAIN, Place

from .components import Server
from .plan.targets import ORPHANED

log = logging.getLogger(__name__)

_SAVE_SECONDS = 15.0
_CHECKPOINT_SAVES = 40  # A checkpoint is large, so it is taken only at every so many.
_DAY, _LOOK_SECONDS = 86_400, 5.0
# Summer time can skip the hour, or bring it twice. A longer jump must not start placement at noon.
_LATE_SECONDS, _APART_SECONDS = 2 * 3600, 3 * 3600


async def save_regularly(server: Server) -> None:
    saved = 0.0
    for tick in count(1):
        await trio.sleep(_SAVE_SECONDS)
        await server.library.requests.save()
        asked = server.caches.learned.concurrency.asked
        if (
            tick % _CHECKPOINT_SAVES == 0
            and asked != saved
            and (taken := server.caches.checkpoint())
        ):
            saved = asked
            await trio.to_thread.run_sync(taken.save, server.state)


def save_finally(server: Server) -> None:
    with suppress(OSError):
        server.registry.flush()
    if checkpoint := server.caches.checkpoint():
        checkpoint.save(server.state)


class Daily:
    """When a time of day has come round. Dates play no part, since the clock may be set at will."""

    def __init__(self, at: time, now: datetime) -> None:
        self._at, self._last = at, -inf
        self._within = self.since(now) < _LATE_SECONDS

    def since(self, now: datetime) -> float:
        return (now - datetime.combine(now.date(), self._at)).total_seconds() % _DAY

    def has_come(self, now: datetime, steady: float) -> bool:
        was_within, self._within = self._within, self.since(now) < _LATE_SECONDS
        if due := self._within and not was_within and steady > self._last + _APART_SECONDS:
            self._last = steady
        return due


async def replace_daily(server: Server, daily: time) -> None:
    """Place by learned popularity, with the scheme and conditions of the plan in force."""
    clock = Daily(daily, datetime.now())
    while True:
        await trio.sleep(min(_DAY - clock.since(datetime.now()), _LOOK_SECONDS))
        if not clock.has_come(datetime.now(), trio.current_time()):
            continue
        request = Place(popularity="learned", min_gain=MIN_GAIN, check=False, measure=True)
        if targets := server.caches.targets:
            if targets.orphaned:
                log.warning("daily placement skipped: %s", ORPHANED)
                continue
            saved = targets.saved
            request = replace(request, scheme=saved.plan.scheme, measure=saved.follows_concurrency)
            request = replace(request, active=saved.active, batch=saved.batch)
        try:
            result = await server.planner.place(request, lambda progress: None)
        except (CodedcastError, OSError) as error:
            log.warning("daily placement skipped: %s", error)
        else:
            outcome = "kept the plan" if result.kept else "made a new plan"
            log.info("daily placement %s and sent %s bytes", outcome, f"{result.wire_bytes:,}")
