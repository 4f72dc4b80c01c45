"""Small helpers for trio tasks, and for keeping one task's error from ending a daemon."""

import logging
import os
import traceback
from collections.abc import Awaitable, Callable
from typing import Self

import trio

from .text import printable

log = logging.getLogger(__name__)

_RESTART_SECONDS = 1.0  # A task that fails each time must not spin, nor flood the log.
_MOST_MESSAGE = 200


class Signal:
    """Wakes all waiting tasks, which must then check for themselves what has changed."""

    def __init__(self) -> None:
        self._lot = trio.lowlevel.ParkingLot()

    def notify(self) -> None:
        if self._lot:
            self._lot.unpark_all()

    async def wait(self, seconds: float | None = None) -> None:
        if seconds is None:
            await self._lot.park()
        else:
            with trio.move_on_after(max(seconds, 0)):
                await self._lot.park()


def first_error(group: BaseExceptionGroup[BaseException]) -> BaseException:
    error = group.exceptions[0]
    return first_error(error) if isinstance(error, BaseExceptionGroup) else error


def log_unexpected(what: str, error: BaseException) -> str:
    """Log one line with the error and where it arose. Return text that a reader may be shown."""
    kind, frames = type(error).__name__, traceback.extract_tb(error.__traceback__)
    place = f" ({os.path.basename(frames[-1].filename)}:{frames[-1].lineno})" if frames else ""
    # What follows a question mark may be a URL's query, which may hold a reader's token.
    what, message = (text.partition("?")[0][:_MOST_MESSAGE] for text in (what, str(error)))
    log.error("unexpected error in %s: %s: %s%s", printable(what), kind, printable(message), place)
    log.debug("its details follow", exc_info=error)
    return f"an unexpected error ({kind}); see the log"


class Containment:
    """Implements `contained`. A generator would be slower, and each request uses several."""

    __slots__ = ("_passing", "_what", "error")

    def __init__(self, what: str, passing: tuple[type[Exception], ...]) -> None:
        self._what, self._passing = what, passing
        self.error: str | None = None  # This is set if the block has failed.

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, raised: BaseException | None, frames: object) -> bool:
        if not isinstance(raised, Exception | BaseExceptionGroup):
            return False
        try:
            raise raised
        except* self._passing:
            raise
        except* Exception as group:  # noqa: BLE001
            self.error = log_unexpected(self._what, first_error(group))
        return True


def contained(what: str, *passing: type[Exception]) -> Containment:
    """Log an unexpected error, and end only this block. Errors of `passing` types propagate."""
    return Containment(what, passing)


async def keep_running(what: str, task: Callable[[], Awaitable[object]]) -> None:
    """Run a task until it returns, and start it again whenever it fails."""
    while True:
        with contained(what):
            await task()
            return
        await trio.sleep(_RESTART_SECONDS)
