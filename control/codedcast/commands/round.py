from dataclasses import asdict
from typing import Annotated

import typer

from codedcast_coding.errors import CodedcastError, InputError
from codedcast_protocol.limits import check_path

from .options import Json, Server, TokenFile, Wait, option


def round(
    requests: Annotated[
        list[str] | None,
        typer.Argument(
            help="The requests. Each names a client and the file to deliver to it.",
            metavar="CLIENT=PATH...",
        ),
    ] = None,
    random: Annotated[
        bool,
        option(
            "Give each client one random file, drawn by the plan's popularity.", None, "--random"
        ),
    ] = False,
    seed: Annotated[int | None, option("The seed for --random.", "N", min=0, max=2**61)] = None,
    wait: Wait = 30,
    server: Server = None,
    token_file: TokenFile = None,
    json: Json = False,
) -> None:
    """Deliver files to several clients at once, and show the saving."""
    from codedcast_protocol.control.admin import Round, RoundResult

    from ..display import print_json, progress_bar
    from ..remote import Remote
    from ..reports import print_round

    if random == bool(requests):
        raise InputError("give either CLIENT=PATH requests or --random")
    command = Round(tuple(map(_parse, requests or ())), seed, wait)
    with progress_bar() as report:
        result = Remote(server, token_file).call(command, RoundResult, report)
    if json:
        print_json(asdict(result))
    elif result.delivered:
        print_round(result)
    if failures := [f"{r.client}={r.path}: {r.error}" for r in result.requests if r.error]:
        more = f"; and {len(failures) - 20:,} more" if len(failures) > 20 else ""
        raise CodedcastError("; ".join(failures[:20]) + more)


def _parse(request: str) -> tuple[str, str]:
    client, _, path = request.partition("=")
    if not (client and path):
        raise InputError(f"a request is CLIENT=PATH, not {request!r}")
    return client, check_path(path.removeprefix("./"))
