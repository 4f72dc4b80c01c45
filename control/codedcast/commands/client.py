from pathlib import Path
from typing import Annotated

from codedcast_coding.errors import InputError

from ..folders import client_folder, find_server, shown
from .options import Apply, ConfigFile, Daemon, Dscp, Server, TokenFile, Verbose, daemon, option

_FOLDER = shown(client_folder("NAME"))


@daemon
def client(
    name: Annotated[
        str, option("This client's name, which must be unique on its server.", "NAME", "--name")
    ],
    cache_size: Annotated[
        str, option("The most disk space that cached data may take, like 2GiB.", "SIZE")
    ],
    store: Annotated[
        Path | None, option(f"The folder that holds the cache. Default: {_FOLDER}/store", "DIR")
    ] = None,
    output: Annotated[
        Path | None,
        option(
            "The folder where the `round` command delivers files. "
            f"Default: {_FOLDER}/output, or inside --store if that is given.",
            "DIR",
        ),
    ] = None,
    interface: Annotated[
        str | None,
        option(
            "The network interface on which to listen for multicast. "
            "Default: the one that leads to the server.",
            "NAME_OR_ADDR",
        ),
    ] = None,
    http: Annotated[
        str | None,
        option("Serve the library over HTTP at this address, under /files/.", "HOST:PORT"),
    ] = None,
    server: Server = None,
    token_file: TokenFile = None,
    verbose: Verbose = False,
    site: Annotated[
        str | None,
        option("Serve the library over HTTP at this address, as a web site at /.", "HOST:PORT"),
    ] = None,
    allow_origin: Annotated[
        list[str] | None,
        option(
            "Let web pages from this origin read from the gateway (CORS); * allows all. "
            "Repeatable.",
            "ORIGIN",
        ),
    ] = None,
    access_log: Annotated[
        Path | None,
        option("Write an access log in the combined format to this file; - is stdout.", "FILE"),
    ] = None,
    metrics: Annotated[
        str | None, option("Serve only /metrics and /healthz at this address.", "HOST:PORT")
    ] = None,
    config: ConfigFile = None,
    site_tls: Annotated[
        str | None,
        option("Serve the library over HTTPS at this address, as a web site at /.", "HOST:PORT"),
    ] = None,
    tls_cert: Annotated[
        Path | None,
        option("The PEM file with the certificate and its chain, for --site-tls.", "FILE"),
    ] = None,
    tls_key: Annotated[
        Path | None, option("The PEM file with the private key, for --site-tls.", "FILE")
    ] = None,
    dscp: Dscp = "0",
) -> Daemon:
    """Run a site's client, which keeps its cache and serves readers."""
    import trio

    from codedcast_client.daemon import ClientSettings, run_client
    from codedcast_client.gateway import Ports
    from codedcast_host.http import check_origin
    from codedcast_host.units import parse_size
    from codedcast_protocol.sockets.address import parse_address
    from codedcast_protocol.sockets.dscp import parse_dscp

    address, token_file = find_server(server, token_file, "client")
    http_at, site_at, metrics_at, tls_at = (
        None if a is None else parse_address(a) for a in (http, site, metrics, site_tls)
    )
    if len({site_tls is None, tls_cert is None, tls_key is None}) > 1:
        raise InputError("--site-tls, --tls-cert and --tls-key must be given together")
    origins = tuple(map(check_origin, allow_origin or ()))
    settings = ClientSettings(
        name=name,
        cache_size=parse_size(cache_size),
        store=store or client_folder(name) / "store",
        output=output or (store or client_folder(name)) / "output",
        server=address,
        token_file=token_file,
        interface=interface,
        ports=Ports(http_at, site_at, metrics_at, origins, access_log, tls_at, tls_cert, tls_key),
        dscp=parse_dscp(dscp),
    )

    async def start(nursery: trio.Nursery, reload: object) -> Apply:
        reconfigure = await nursery.start(run_client, settings)
        return lambda new: reconfigure(new.ports)

    return Daemon(settings, start, ("allow_origin", "access_log"))
