from typing import Annotated

from .options import Json, Server, TokenFile, option


def status(
    wait_clients: Annotated[
        int | None,
        option(
            "First wait until the server is up and this many clients are connected.", "K", min=0
        ),
    ] = None,
    timeout: Annotated[
        float, option("The longest that --wait-clients waits.", "SECONDS", min=0)
    ] = 120,
    watch: Annotated[bool, option("Refresh every second until Ctrl-C.", None, "--watch")] = False,
    server: Server = None,
    token_file: TokenFile = None,
    json: Json = False,
) -> None:
    """Show the library, the plan, the clients and the savings."""
    from ..remote import Remote
    from ..reports import print_status, watch_status

    remote = Remote(server, token_file)
    now = remote.status() if wait_clients is None else remote.wait_for(wait_clients, timeout)
    if watch:
        watch_status(remote, now, json=json)
    else:
        print_status(now, json=json)
