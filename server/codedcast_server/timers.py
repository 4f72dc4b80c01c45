"""Work that the server does by the clock."""

import logging
from dataclasses import replace
from datetime import datetime, time, timedelta

import trio

from codedcast_coding.errors import CodedcastError
from codedcast_protocol.control.admin import MIN_GAIN, Place

from .components import Components
from .placement.targets import ORPHANED

log = logging.getLogger(__name__)

_SAVE_SECONDS, _MEMORY_SECONDS = 15.0, 600.0


async def save_demand(server: Components) -> None:
    while True:
        await trio.sleep(_SAVE_SECONDS)
        await trio.to_thread.run_sync(server.demand.save)


def save_memory(server: Components) -> None:
    if memory := server.placement.memorise():
        memory.save(server.state)


async def save_memory_regularly(server: Components) -> None:
    saved = 0.0
    while True:
        await trio.sleep(_MEMORY_SECONDS)
        if server.placement.crowd.asked != saved and (memory := server.placement.memorise()):
            saved = server.placement.crowd.asked
            await trio.to_thread.run_sync(memory.save, server.state)


def next_time(now: datetime, daily: time) -> datetime:
    today = datetime.combine(now.date(), daily)
    return today if today > now else today + timedelta(days=1)


async def replace_daily(server: Components, daily: time) -> None:
    """Place by learned popularity, with the scheme and conditions of the plan in force."""
    while True:
        due = next_time(datetime.now(), daily)
        # In short naps, since the wall clock can be set and summer time can begin.
        while (left := (due - datetime.now()).total_seconds()) > 0:
            await trio.sleep(min(left, 60))
        request = Place(popularity="learned", min_gain=MIN_GAIN, check=False, measure=True)
        if targets := server.placement.targets:
            if targets.orphaned:
                log.warning("daily placement skipped: %s", ORPHANED)
                continue
            saved = targets.saved
            request = replace(request, scheme=saved.plan.scheme, measure=saved.follows_crowd)
            request = replace(request, active=saved.active, batch=saved.batch)
        try:
            result = await server.planner.place(request, lambda progress: None)
        except (CodedcastError, OSError) as error:
            log.warning("daily placement skipped: %s", error)
        else:
            outcome = "kept the plan" if result.kept else "made a new plan"
            log.info("daily placement %s and sent %s bytes", outcome, f"{result.wire_bytes:,}")
