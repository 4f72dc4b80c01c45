from pathlib import Path
from typing import Annotated

import typer

from codedcast_coding.errors import InputError

from .options import Json, option


def demo(
    library: Annotated[
        Path | None,
        typer.Argument(help="A folder of yours. Default: a generated one.", metavar="[LIBRARY]"),
    ] = None,
    clients: Annotated[int, option("How many client processes.", "K", min=1, max=200)] = 12,
    rounds: Annotated[int, option("How many random rounds.", "R", min=1)] = 10,
    seed: Annotated[int, option("For the requests.", "N", min=0, max=2**32)] = 0,
    json: Json = False,
    viewers: Annotated[
        bool, option("Paced viewers of films, in place of rounds: two minutes.", None, "--viewers")
    ] = False,
    push: Annotated[
        bool, option("A job of four files for each site, in place of rounds.", None, "--push")
    ] = False,
) -> None:
    """Run a server and clients on this host, and show the saving."""
    from ..demo.runs import run_push, run_rounds, run_viewers

    if viewers and push:
        raise InputError("give --viewers or --push, and not both")
    if push:
        run_push(library, clients, seed, json=json)
    elif viewers:
        run_viewers(library, clients, seed, json=json)
    else:
        run_rounds(library, clients, rounds, seed, json=json)
