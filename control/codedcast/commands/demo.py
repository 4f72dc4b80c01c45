from pathlib import Path
from typing import Annotated

import typer

from codedcast_coding.errors import InputError

from .options import Json, option


def demo(
    library: Annotated[
        Path | None,
        typer.Argument(
            help="The folder of files to use. Default: a generated library.", metavar="[LIBRARY]"
        ),
    ] = None,
    clients: Annotated[int, option("The number of clients to start.", "K", min=1, max=200)] = 12,
    rounds: Annotated[int, option("The number of rounds of random requests.", "R", min=1)] = 10,
    seed: Annotated[int, option("The seed for the random requests.", "N", min=0, max=2**32)] = 0,
    json: Json = False,
    viewers: Annotated[
        bool,
        option(
            "Simulate viewers who watch films, instead of rounds. This takes two minutes.",
            None,
            "--viewers",
        ),
    ] = False,
    push: Annotated[
        bool, option("Push four files to each site, instead of running rounds.", None, "--push")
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
