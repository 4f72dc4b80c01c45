from typing import Annotated

import typer

from .options import Json, Server, TokenFile
from .simple import run_simple


def remove(
    name: Annotated[str, typer.Argument(help="The client.", metavar="NAME")],
    server: Server = None,
    token_file: TokenFile = None,
    json: Json = False,
) -> None:
    """Forget a client that is gone for good, and free its slot."""
    from codedcast_protocol.control.admin import Remove

    run_simple(Remove(name), server, token_file, json=json)


def rotate(
    role: Annotated[str, typer.Argument(help="client or admin.", metavar="TOKEN")],
    server: Server = None,
    token_file: TokenFile = None,
    json: Json = False,
) -> None:
    """Replace a token. The old one stops working at once."""
    from codedcast_protocol.control.admin import Rotate

    run_simple(Rotate(role), server, token_file, json=json)
