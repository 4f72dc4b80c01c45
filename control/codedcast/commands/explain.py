from dataclasses import asdict
from typing import Annotated

import typer

from .options import Json, Server, TokenFile


def explain(
    path: Annotated[
        str,
        typer.Argument(help="The library file, library folder or URL to explain.", metavar="PATH"),
    ],
    server: Server = None,
    token_file: TokenFile = None,
    json: Json = False,
) -> None:
    """Show which sites cache a file, in what form, and why."""
    from codedcast_protocol.control.admin import Explain, Explanation

    from ..display import print_json
    from ..remote import Remote
    from ..reports import print_explanation

    result = Remote(server, token_file).call(Explain(path), Explanation)
    if json:
        print_json(asdict(result))
    else:
        print_explanation(result)
