from typing import Annotated

import typer

from .options import Json, Server, TokenFile
from .simple import run_simple


def token(
    name: Annotated[str, typer.Argument(help="The --name of the site's client.", metavar="NAME")],
    server: Server = None,
    token_file: TokenFile = None,
    json: Json = False,
) -> None:
    """Print a token that works for one site only.

    The token stays the same until you `remove` the site.
    """
    from codedcast_protocol.control.admin import Done, GetToken

    from ..display import print_json
    from ..remote import Remote

    text = Remote(server, token_file).call(GetToken(name), Done).message
    print_json({"name": name, "token": text}) if json else print(text)


def remove(
    name: Annotated[
        str, typer.Argument(help="The --name of the client to remove.", metavar="NAME")
    ],
    server: Server = None,
    token_file: TokenFile = None,
    json: Json = False,
) -> None:
    """Remove a site from the server.

    This revokes the site's own token, stops its client, and frees its name.
    """
    from codedcast_protocol.control.admin import Remove

    run_simple(Remove(name), server, token_file, json=json)


def rotate(
    role: Annotated[
        str, typer.Argument(help="The token to replace: client or admin.", metavar="TOKEN")
    ],
    server: Server = None,
    token_file: TokenFile = None,
    json: Json = False,
) -> None:
    """Replace a token. The old one stops working at once."""
    from codedcast_protocol.control.admin import Rotate

    run_simple(Rotate(role), server, token_file, json=json)
