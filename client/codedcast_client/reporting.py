"""The figures that a client reports to its server, for as long as one connection lasts."""

import trio

from codedcast_protocol.control.history import Served
from codedcast_protocol.control.objects import Usage

from .components import Client

_USAGE_SECONDS, _USAGE_REPEAT_SECONDS = 0.5, 30.0
# If a client is killed, the history misses up to this many seconds of its traffic.
_SERVED_SECONDS = 1.0


async def report_usage(client: Client) -> None:
    """Report the objects' use of the cache whenever it changes.

    An unchanged report is repeated now and then, because the server may not have granted all the
    room that it asked for.
    """
    reported, reported_at = Usage(), trio.current_time()
    while True:
        usage, now = client.objects.take_usage(), trio.current_time()
        is_due = usage.wanted and now > reported_at + _USAGE_REPEAT_SECONDS
        if usage != reported or usage.overheard or is_due:
            reported, reported_at = usage, now
            client.uplink.send(usage)
        await trio.sleep(_USAGE_SECONDS)


async def report_served(client: Client) -> None:
    """Report the bytes served. The first report includes what was served while offline."""
    counters = client.counters
    reported = Served(counters.run, 0, 0)
    while True:
        totals = counters.served_bytes, counters.hit_bytes, counters.reread_bytes
        if (served := Served(counters.run, *totals)) != reported:
            client.uplink.send(reported := served)
        await trio.sleep(_SERVED_SECONDS)
