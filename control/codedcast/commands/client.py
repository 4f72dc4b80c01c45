from pathlib import Path
from typing import Annotated

from .options import Server, TokenFile, Verbose, option


def client(
    name: Annotated[str, option("This client's name, unique on its server.", "NAME", "--name")],
    cache_size: Annotated[str, option("The most that it may cache, like 2GiB.", "SIZE")],
    store: Annotated[Path | None, option("Where the cache is kept.", "DIR")] = None,
    output: Annotated[Path | None, option("Where a round's files land.", "DIR")] = None,
    interface: Annotated[
        str | None, option("Where to listen. Default: the way to the server.", "NAME_OR_ADDR")
    ] = None,
    http: Annotated[str | None, option("Serve the library at /files/PATH.", "HOST:PORT")] = None,
    server: Server = None,
    token_file: TokenFile = None,
    verbose: Verbose = False,
) -> None:
    """Run a client daemon: keep a cache, and decode."""
    from codedcast_client.daemon import Settings, run_client
    from codedcast_host.units import parse_size
    from codedcast_protocol.sockets.address import parse_address

    from ..folders import client_folder, find_server
    from ..service import run_daemon

    address, token_file = find_server(server, token_file, "client")
    settings = Settings(
        name=name,
        cache_size=parse_size(cache_size),
        store=store or client_folder(name) / "store",
        output=output or (store or client_folder(name)) / "output",
        server=address,
        token_file=token_file,
        interface=interface,
        http=None if http is None else parse_address(http),
    )
    run_daemon(lambda: run_client(settings), verbose=verbose)
