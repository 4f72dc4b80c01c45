"""Timeouts for questions to the server. They depend on what the site can do without an answer."""

from math import inf

import trio

from ..errors import OfflineError
from ..link.uplink import Answer, Question, Uplink

_SHORT_PATH_SECONDS = 0.03  # A leased file is checked first if the answer comes this quickly.
_FALLBACK_SECONDS = 2.5  # A cached file without a lease waits this long to hear if it is current.
_RESTART_SECONDS = 10.0  # An uncached file waits this long for a server that has just gone away.


async def ask(uplink: Uplink, question: Question, *, leased: bool, has_fallback: bool) -> Answer:
    """Ask the server a question. Raise OfflineError if no answer comes in time."""
    offline_for = None if uplink.online else uplink.offline_for
    silence, longest = timeouts(offline_for, uplink.round_trip, leased, has_fallback)
    with trio.move_on_after(longest):
        return await uplink.ask(question, silence)
    raise OfflineError


def is_short(round_trip: float) -> bool:
    return round_trip < _SHORT_PATH_SECONDS


def timeouts(
    offline_for: float | None, round_trip: float, leased: bool, has_fallback: bool
) -> tuple[float, float]:
    """Return two timeouts: one for a silent server, and one for the whole wait."""
    if leased and not is_short(round_trip):
        return _SHORT_PATH_SECONDS, 0
    if leased and has_fallback:
        return _SHORT_PATH_SECONDS, _SHORT_PATH_SECONDS
    if offline_for is None:
        return _FALLBACK_SECONDS if has_fallback or leased else 3 * _RESTART_SECONDS, inf
    # The server may only be restarting. Once it has been away for a while, say so at once.
    return 0 if has_fallback else _RESTART_SECONDS - offline_for, inf
