from typing import Annotated

import typer

from .options import Json, Server, TokenFile
from .simple import run_simple


def purge(
    path: Annotated[
        str,
        typer.Argument(
            help="A file or a prefix, or its URL at the origin; / for all.", metavar="PATH"
        ),
    ],
    server: Server = None,
    token_file: TokenFile = None,
    json: Json = False,
) -> None:
    """Have an origin's files fetched afresh, at the server and at every site."""
    from codedcast_protocol.control.admin import Purge

    run_simple(Purge(path), server, token_file, json=json)
