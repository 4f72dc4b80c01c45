"""A clock that continues across restarts, so that stored responses can stay fresh through them.

While a daemon runs, it counts with the steady clock, so setting the wall clock has no effect. Only
the time between two runs is taken from the wall clock. If the wall clock is unset, has gone back,
or is corrected later, the length of the outage is not known. Then all that was stored before is
*doubted*: it counts as stale, and is revalidated once.
"""

import logging
import time
from contextlib import suppress
from math import inf, isfinite
from pathlib import Path

import trio

from codedcast_coding.errors import CodedcastError

from .files import read_record, write_record

log = logging.getLogger(__name__)

_FORMAT = 1
_SAVE_SECONDS, _LOOK_SECONDS = 60.0, 1.0
_JUMP_SECONDS = 5.0  # NTP makes smaller corrections than this all the time.
_UNSET_BEFORE = 1_735_689_600  # A board without a battery starts before 2025.


class LastingClock:
    """Converts between trio's times and times that can be stored. The constructor blocks."""

    def __init__(self, path: Path) -> None:
        self._path, wall = path, time.time()
        self._started, self._doubted = wall, wall
        if saved := _read(path):
            clock, then, self._doubted = saved
            if _UNSET_BEFORE < then <= wall:
                self._started = clock + wall - then
            else:
                log.warning("the clock is unset or has gone back; what is cached is revalidated")
                # A crash may have left later times in the stores than the one that was saved.
                self._started = self._doubted = clock + 2 * _SAVE_SECONDS
        self._offset = self._started - (now := loop_time())
        self._wall_offset, self._saved_at = wall - now, -inf
        self._saving, self._saved_doubt = trio.Lock(), saved[2] if saved else -inf

    def lasting(self, steady: float) -> float:
        return steady + self._offset

    def steady(self, lasting: float, now: float) -> float:
        """Convert a stored time to trio's. A time in the future is wrong, so it is doubted."""
        return (lasting if lasting <= self.lasting(now) else self._doubted - 1) - self._offset

    def trusts(self, steady: float) -> bool:
        """Return whether the age of something that was stored at this time is known."""
        return self.lasting(steady) > self._doubted

    def doubt(self, now: float) -> None:
        """Have all that was stored until now revalidated. `save` makes this survive a restart."""
        self._doubted, self._saved_at = max(self._doubted, self.lasting(now)), -inf

    @property
    def is_saved(self) -> bool:
        return self._saved_doubt == self._doubted

    async def run(self) -> None:
        while True:
            now = trio.current_time()
            jump, self._wall_offset = time.time() - now - self._wall_offset, time.time() - now
            # The wall clock was behind, so the outage was longer than it seemed.
            if jump > _JUMP_SECONDS:
                self._doubted = max(self._doubted, self._started)
            if abs(jump) > _JUMP_SECONDS or now > self._saved_at + _SAVE_SECONDS:
                # The code that stores data on this disk reports its errors.
                with suppress(OSError):
                    await self.save()
            await trio.sleep(_LOOK_SECONDS)

    async def save(self) -> None:
        """Write the clock's state to its file, or raise OSError."""
        async with self._saving:
            self._saved_at = now = trio.current_time()
            fields = {"clock": self.lasting(now), "wall": time.time(), "doubted": self._doubted}
            await trio.to_thread.run_sync(write_record, self._path, _FORMAT, fields)
            self._saved_doubt = fields["doubted"]


def _read(path: Path) -> tuple[float, float, float] | None:
    with suppress(CodedcastError, KeyError, TypeError, ValueError, OverflowError):
        record = read_record(path, _FORMAT) or {}
        clock, wall, doubted = (float(record[name]) for name in ("clock", "wall", "doubted"))
        if isfinite(clock + wall + doubted):
            return clock, wall, doubted
    return None


def loop_time() -> float:
    """Return trio's time, even from one of its threads. Outside trio, return monotonic time."""
    with suppress(RuntimeError):
        return trio.current_time()
    with suppress(RuntimeError):
        return trio.from_thread.run_sync(trio.current_time)
    return time.monotonic()
