from pathlib import Path
from typing import Annotated

from codedcast_coding.errors import InputError

from ..folders import client_folder, find_server, shown
from .options import Apply, ConfigFile, Daemon, Dscp, Server, TokenFile, Verbose, daemon, option

_FOLDER = shown(client_folder("NAME"))


@daemon
def client(
    name: Annotated[str, option("This client's name, unique on its server.", "NAME", "--name")],
    cache_size: Annotated[str, option("The most that it may cache, like 2GiB.", "SIZE")],
    store: Annotated[Path | None, option(f"The cache. Default: {_FOLDER}/store", "DIR")] = None,
    output: Annotated[
        Path | None,
        option(f"For a round's files. Default: {_FOLDER}/output, or in a given --store.", "DIR"),
    ] = None,
    interface: Annotated[
        str | None, option("Where to listen. Default: the way to the server.", "NAME_OR_ADDR")
    ] = None,
    http: Annotated[str | None, option("Serve the library at /files/PATH.", "HOST:PORT")] = None,
    server: Server = None,
    token_file: TokenFile = None,
    verbose: Verbose = False,
    site: Annotated[
        str | None, option("Serve the library at /, as a web site.", "HOST:PORT")
    ] = None,
    allow_origin: Annotated[
        list[str] | None,
        option("Let this origin's pages read, or * for all. Repeatable.", "ORIGIN"),
    ] = None,
    access_log: Annotated[Path | None, option("In combined format; - for stdout.", "FILE")] = None,
    metrics: Annotated[
        str | None, option("Serve /metrics and /healthz alone.", "HOST:PORT")
    ] = None,
    config: ConfigFile = None,
    site_tls: Annotated[str | None, option("As --site, over HTTPS.", "HOST:PORT")] = None,
    tls_cert: Annotated[
        Path | None, option("For --site-tls: the certificate and its chain, in PEM.", "FILE")
    ] = None,
    tls_key: Annotated[Path | None, option("For --site-tls: the private key.", "FILE")] = None,
    dscp: Dscp = "0",
) -> Daemon:
    """Run a client daemon: keep a cache, and decode."""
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
        raise InputError("--site-tls, --tls-cert and --tls-key go together")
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
