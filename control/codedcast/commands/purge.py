from typing import Annotated

import typer

from .options import Json, Server, TokenFile
from .simple import run_simple


def purge(
    path: Annotated[
        str,
        typer.Argument(
            help="The file or prefix to purge, or its URL at the origin; / purges everything.",
            metavar="PATH",
        ),
    ],
    server: Server = None,
    token_file: TokenFile = None,
    json: Json = False,
) -> None:
    """Make the server and every site fetch an origin's files again."""
    from codedcast_protocol.control.admin import Purge

    run_simple(Purge(path), server, token_file, json=json)
