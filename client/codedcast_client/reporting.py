"""The figures that a client reports to its server, for as long as one connection lasts."""

import trio

from codedcast_protocol.control.history import Served
from codedcast_protocol.control.objects import Usage

from .components import Client

_USAGE_SECONDS, _USAGE_REPEAT_SECONDS = 0.5, 30.0
_SERVED_SECONDS = 1.0  # A client that is killed takes this much of its traffic out of the history.


async def report_usage(client: Client) -> None:
    """The same report is repeated, since the server may not have granted all of it."""
    reported, reported_at = Usage(), trio.current_time()
    while True:
        usage, now = client.objects.take_usage(), trio.current_time()
        is_due = usage.wanted and now > reported_at + _USAGE_REPEAT_SECONDS
        if usage != reported or usage.overheard or is_due:
            reported, reported_at = usage, now
            client.uplink.send(usage)
        await trio.sleep(_USAGE_SECONDS)


async def report_served(client: Client) -> None:
    """The first report also covers what the site has served while it was cut off."""
    counters = client.counters
    reported = Served(counters.run, 0, 0)
    while True:
        if (served := Served(counters.run, counters.served_bytes, counters.hit_bytes)) != reported:
            client.uplink.send(reported := served)
        await trio.sleep(_SERVED_SECONDS)
