from functools import partial
from math import isnan
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from codedcast_coding.errors import InputError
from codedcast_protocol.limits import DEFAULT_GROUP, DEFAULT_PORT

from ..folders import server_state, shown
from .options import Apply, ConfigFile, Daemon, Dscp, FollowLinks, Prefetch, Verbose, daemon, option

if TYPE_CHECKING:
    from codedcast_server.library.origin import OriginSettings


_RELOADABLE = (
    "origin",
    "pass_through",
    "spool_size",
    "rate",
    "fill_hours",
    "prefetch",
    "replace_at",
    "show_names",
)


@daemon
def serve(
    library: Annotated[
        Path | None,
        typer.Argument(help="The folder to serve. Optional with --origin.", metavar="[LIBRARY]"),
    ] = None,
    state: Annotated[
        Path | None,
        option(
            f"The folder for the server's tokens, index and plan. Default: {shown(server_state())}",
            "DIR",
        ),
    ] = None,
    listen: Annotated[
        str | None,
        option(
            f"The address that clients and commands connect to. Default: port {DEFAULT_PORT}, on "
            "all addresses with --interface, and otherwise on loopback.",
            "HOST:PORT",
        ),
    ] = None,
    group: Annotated[str, option("The multicast group to send to.", "ADDR:PORT")] = DEFAULT_GROUP,
    interface: Annotated[
        str | None,
        option(
            "The network interface to multicast on. "
            "Default: loopback, so nothing leaves this host.",
            "NAME_OR_ADDR",
        ),
    ] = None,
    ttl: Annotated[
        int | None,
        option(
            "The datagrams' time to live. Raise it to cross multicast routers. "
            "Default: 1 with --interface, else 0.",
            "HOPS",
            min=0,
            max=255,
        ),
    ] = None,
    rate: Annotated[
        str | None,
        option(
            "Send at this fixed rate, like 200Mbit, or follow a timetable of maximum rates, "
            'like "08:00,2Mbit 17:00,off". '
            "Default: the rate is found from the clients' feedback.",
            "R",
        ),
    ] = None,
    mtu: Annotated[
        int | None,
        option(
            "The largest packet to send, for a path whose MTU is below that of the hosts' "
            "interfaces. Default: found by probing.",
            "BYTES",
            min=576,
        ),
    ] = None,
    window: Annotated[
        float,
        option(
            "The longest that a request waits for other requests to be coded with.",
            "SECONDS",
            min=0,
            max=20,
        ),
    ] = 0.3,
    replace_at: Annotated[
        str | None,
        option("Refill the caches by learned popularity every day at this local time.", "HH:MM"),
    ] = None,
    half_life: Annotated[
        str, option("The age at which a request counts half in learned popularity.", "TIME")
    ] = "7d",
    metrics: Annotated[
        str | None,
        option("Serve a status page, /metrics and /healthz at this address.", "HOST:PORT"),
    ] = None,
    copy_client_token: Annotated[
        Path | None,
        option(
            "Keep a current copy of client.token in this file, apart from the admin token.", "FILE"
        ),
    ] = None,
    verbose: Verbose = False,
    show_names: Annotated[
        bool, option("Let the status page show files' paths.", None, "--show-names")
    ] = False,
    follow_links: FollowLinks = False,
    origin: Annotated[
        list[str] | None,
        option(
            "Serve this web server's content, under PREFIX if one is given. Repeatable.",
            "[PREFIX=]URL",
        ),
    ] = None,
    spool_size: Annotated[
        str, option("The disk space for the server's copies of origins' content.", "SIZE")
    ] = "4GiB",
    config: ConfigFile = None,
    pass_through: Annotated[
        bool,
        option(
            "Let readers log in and write: pass all HTTP methods, cookies and credentials on to "
            "the origins.",
            None,
            "--pass-through",
        ),
    ] = False,
    fill_hours: Annotated[
        str,
        option(
            "The hours in which jobs, cache refills and prefetch may use the link, like "
            "01:00-06:00.",
            "HOURS",
        ),
    ] = "always",
    dscp: Dscp = "0",
    prefetch: Prefetch = False,
    exclude: Annotated[
        list[str] | None,
        option(
            "Do not serve the paths in LIBRARY that match this pattern, like .git. Repeatable.",
            "PATTERN",
        ),
    ] = None,
) -> Daemon:
    """Run the server, for a folder of files or for web servers."""
    import trio

    from codedcast_host.timetable import parse_hours, parse_rates
    from codedcast_host.units import parse_seconds, parse_size, parse_time_of_day
    from codedcast_protocol.control.admin import Progress
    from codedcast_protocol.sockets.address import Address, parse_address
    from codedcast_protocol.sockets.dscp import parse_dscp
    from codedcast_protocol.sockets.interfaces import find_interface
    from codedcast_protocol.sockets.multicast import group_version
    from codedcast_server.components import Reload, ServerSettings
    from codedcast_server.server import reconfigure, run_server

    from ..display import progress_bar

    if isnan(window):
        raise InputError("--window takes a number of seconds")
    device = find_interface("127.0.0.1" if interface is None else interface)
    everywhere = Address("127.0.0.1" if device.loopback else "", DEFAULT_PORT)
    settings = ServerSettings(
        library=library,
        state=state or server_state(),
        listen=everywhere if listen is None else parse_address(listen, DEFAULT_PORT),
        group=parse_address(group, parse_address(DEFAULT_GROUP).port),
        interface=device,
        ttl=int(not device.loopback) if ttl is None else ttl,
        rate=None if rate is None else parse_rates(rate),
        mtu=mtu,
        window=window,
        half_life=parse_seconds(half_life),
        replace_at=None if replace_at is None else parse_time_of_day(replace_at),
        metrics=None if metrics is None else parse_address(metrics),
        client_token_copy=copy_client_token,
        show_names=show_names,
        follow_links=follow_links,
        origins=_origins(origin or [], config, pass_through),
        spool_size=parse_size(spool_size),
        fill_hours=parse_hours(fill_hours),
        dscp=parse_dscp(dscp),
        prefetch=prefetch,
        exclude=tuple(exclude or ()),
    )
    if not (library or settings.origins):
        raise InputError("give a LIBRARY folder, or an --origin")
    group_version(settings.group)

    async def start(nursery: trio.Nursery, reload: Reload) -> Apply:
        with progress_bar() as report:
            server = await nursery.start(
                run_server,
                settings,
                reload,
                lambda done, total: report(Progress("hashing", done, total)),
            )
        return partial(reconfigure, server)

    return Daemon(settings, start, _RELOADABLE, {"origin": settings.origins})


def _origins(
    given: list[str], config: Path | None, pass_through: bool
) -> "tuple[OriginSettings, ...]":
    """Return the origins. One on the command line replaces the file's with the same prefix."""
    from codedcast_server.library.origin.settings import parse_origin

    from ..config import Config

    own = {origin.route.prefix: origin for origin in map(parse_origin, given)}
    own = {prefix: origin.with_pass_through(pass_through) for prefix, origin in own.items()}
    if len(own) < len(given):
        raise InputError("two origins have the same prefix; give each its own, as in films=URL")
    filed = Config(config).origins(pass_through) if config else []
    return tuple(({origin.route.prefix: origin for origin in filed} | own).values())
