"""Work that the server does by the clock."""

import logging
from datetime import datetime, time, timedelta

import trio

from codedcast_coding.errors import CodedcastError
from codedcast_protocol.control.admin import MIN_GAIN, Place

from .components import Components
from .placement.targets import ORPHANED

log = logging.getLogger(__name__)

_RESCAN_SECONDS = 15.0


async def watch_library(server: Components) -> None:
    """Notice changed files, and save the request counts. Scans take at most 1% of the time."""
    pause = _RESCAN_SECONDS
    while True:
        await trio.sleep(pause)
        started, hashed = trio.current_time(), server.library.hashed_bytes
        try:
            await trio.to_thread.run_sync(server.library.scan, abandon_on_cancel=True)
        except CodedcastError as error:
            log.error("%s", error)
        if server.library.hashed_bytes == hashed:
            pause = max(_RESCAN_SECONDS, 100 * (trio.current_time() - started))
        await trio.to_thread.run_sync(server.demand.save)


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
        request = Place(popularity="learned", min_gain=MIN_GAIN)
        if targets := server.placement.targets:
            if targets.orphaned:
                log.warning("daily placement skipped: %s", ORPHANED)
                continue
            scheme, saved = targets.plan.scheme, targets.saved
            request = Place(scheme, "learned", None, saved.active, saved.batch, min_gain=MIN_GAIN)
        try:
            result = await server.planner.place(request, lambda progress: None)
        except (CodedcastError, OSError) as error:
            log.warning("daily placement skipped: %s", error)
        else:
            outcome = "kept the plan" if result.kept else "made a new plan"
            log.info("daily placement %s and sent %s bytes", outcome, f"{result.wire_bytes:,}")
