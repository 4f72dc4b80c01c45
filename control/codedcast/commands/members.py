from typing import TYPE_CHECKING, Annotated

import typer

from .options import Json, Server, TokenFile

if TYPE_CHECKING:
    from codedcast_protocol.control.admin import Command


def remove(
    name: Annotated[str, typer.Argument(help="The client.", metavar="NAME")],
    server: Server = None,
    token_file: TokenFile = None,
    json: Json = False,
) -> None:
    """Forget a client that is gone for good, and free its slot."""
    from codedcast_protocol.control.admin import Remove

    _run(Remove(name), server, token_file, json=json)


def rotate(
    role: Annotated[str, typer.Argument(help="client or admin.", metavar="TOKEN")],
    server: Server = None,
    token_file: TokenFile = None,
    json: Json = False,
) -> None:
    """Replace a token. The old one stops working at once."""
    from codedcast_protocol.control.admin import Rotate

    _run(Rotate(role), server, token_file, json=json)


def _run(command: "Command", server: Server, token_file: TokenFile, *, json: bool) -> None:
    from codedcast_protocol.control.admin import Done

    from ..display import print_json, show
    from ..remote import Remote

    message = Remote(server, token_file).call(command, Done).message
    print_json({"message": message}) if json else show(message)
