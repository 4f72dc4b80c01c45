"""The link's timetable: the rate limit on everything that is sent, and the fill hours."""

import time
from collections.abc import Callable
from math import inf

import trio

from codedcast_host.timetable import ALWAYS, UNLIMITED, Hours, Timetable, Weekly, periods
from codedcast_protocol.repair.sender import Sender

_TICK_SECONDS = 0.25
# Control messages never wait, so other traffic is slowed down later to pay for them. Repayment
# takes at most _REPAID_SHARE of the link, because a silent multicast group would look like a
# failure. The debt is capped at _MOST_DEBT_SECONDS of traffic.
_REPAID_SHARE, _MOST_DEBT_SECONDS = 0.5, 30.0
_MOST_CREDIT_SECONDS = 0.25  # Bytes are booked a little before the kernel sends them.
_HORIZON_SECONDS = 400 * 86_400


class Schedule:
    """Keeps the sender's ceiling at the timetable's rate, and charges connections' bytes to it."""

    def __init__(self, sender: Sender) -> None:
        self._sender, self._pacer = sender, sender.pacer
        self.rates, self.hours = UNLIMITED, ALWAYS
        self._debt = 0.0  # The connections have sent this much more than was booked.

    def configure(self, rate: float | Timetable | None, hours: Hours) -> None:
        """Set the rate and the fill hours.

        A single number fixes the rate. A timetable only caps the rate that congestion control
        finds.
        """
        self.rates = rate if isinstance(rate, Weekly) else Weekly((0,), (rate or inf,))
        self.hours = hours
        self._sender.fix_rate(None if isinstance(rate, Weekly) else rate)

    @property
    def may_fill(self) -> bool:
        return self.hours.at(time.time())

    def reserve(self, size: int) -> float:
        """Count a connection's bytes against the rate limit. Return when they are paid for."""
        self._debt -= size
        return self._pacer.charge(size, trio.current_time())

    def finish_time(self, size: float, start: float, *, any_hour: bool, rate: float) -> float:
        """Predict when `size` bytes will have been sent on an otherwise idle link of `rate`."""
        hours = ALWAYS if any_hour else self.hours
        for begin, end, ceiling in periods(self.rates, hours, start, start + _HORIZON_SECONDS):
            if (seconds := size / min(ceiling, rate)) <= end - begin:
                return begin + seconds
            size -= (end - begin) * min(ceiling, rate)
        return inf

    def next_opening(self) -> float:
        return self.finish_time(0, time.time(), any_hour=False, rate=inf)

    async def run(self, connection_bytes: Callable[[], int]) -> None:
        counted = connection_bytes()
        while True:
            now, ceiling = trio.current_time(), self.rates.at(time.time())
            self._pacer.set_ceiling(ceiling, now)
            earlier, counted = counted, connection_bytes()
            self._debt += counted - earlier
            rate = ceiling if ceiling < inf else 0
            self._debt = min(
                max(self._debt, -rate * _MOST_CREDIT_SECONDS), rate * _MOST_DEBT_SECONDS
            )
            if self._debt > 0:
                self.reserve(int(min(self._debt, ceiling * _TICK_SECONDS * _REPAID_SHARE)))
            await trio.sleep(_TICK_SECONDS)
