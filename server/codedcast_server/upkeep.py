"""Work that the server does by the clock."""

import logging
from datetime import datetime, time, timedelta

import trio

from codedcast_coding.errors import CodedcastError
from codedcast_protocol.admin import MIN_GAIN, Place

from .blueprint import ORPHANED
from .core import Core

log = logging.getLogger(__name__)

_RESCAN_SECONDS = 15.0


async def watch_library(core: Core) -> None:
    """Notice changed files, and save the request counts. Scans take at most 1% of the time."""
    pause = _RESCAN_SECONDS
    while True:
        await trio.sleep(pause)
        started, hashed = trio.current_time(), core.library.hashed_bytes
        try:
            await trio.to_thread.run_sync(core.library.scan, abandon_on_cancel=True)
        except CodedcastError as error:
            log.error("%s", error)
        if core.library.hashed_bytes == hashed:
            pause = max(_RESCAN_SECONDS, 100 * (trio.current_time() - started))
        await trio.to_thread.run_sync(core.demand.save)


def next_time(now: datetime, daily: time) -> datetime:
    today = datetime.combine(now.date(), daily)
    return today if today > now else today + timedelta(days=1)


async def replace_daily(core: Core, daily: time) -> None:
    """Place by learned popularity, with the scheme and conditions of the plan in force."""
    while True:
        due = next_time(datetime.now(), daily)
        # In short naps, since the wall clock can be set and summer time can begin.
        while (left := (due - datetime.now()).total_seconds()) > 0:
            await trio.sleep(min(left, 60))
        request = Place(popularity="learned", min_gain=MIN_GAIN)
        if blueprint := core.placement.blueprint:
            if blueprint.orphaned:
                log.warning("daily placement skipped: %s", ORPHANED)
                continue
            scheme, saved = blueprint.plan.scheme, blueprint.saved
            request = Place(scheme, "learned", None, saved.active, saved.batch, min_gain=MIN_GAIN)
        try:
            result = await core.planner.place(request, lambda progress: None)
        except (CodedcastError, OSError) as error:
            log.warning("daily placement skipped: %s", error)
        else:
            outcome = "kept the plan" if result.kept else "made a new plan"
            log.info("daily placement %s and sent %s bytes", outcome, f"{result.wire_bytes:,}")
