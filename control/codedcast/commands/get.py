from typing import Annotated

import typer

from .options import Json, option


def get(
    path: Annotated[str, typer.Argument(help="The file's path in the library.", metavar="PATH")],
    gateway: Annotated[
        str,
        option(
            "The gateway to download from, which is a client's --http address.",
            "HOST:PORT",
            envvar="CODEDCAST_GATEWAY",
        ),
    ] = "127.0.0.1:8080",
    output: Annotated[
        str | None,
        option(
            "The file or folder to save to; - is stdout. Default: the current folder.",
            "FILE",
            "--output",
            "-o",
        ),
    ] = None,
    json: Json = False,
) -> None:
    """Fetch one file through a client's gateway."""
    from codedcast_host.units import format_size
    from codedcast_protocol.limits import check_path
    from codedcast_protocol.sockets.address import parse_address

    from ..display import note, print_json, progress_bar
    from ..download import choose_target, download

    address = parse_address(gateway.removeprefix("http://").removesuffix("/"), 8080)
    path = check_path(path.removeprefix("./"))
    target = choose_target(path, output)
    with progress_bar() as report:
        size = download(address, path, target, report)
    if json and target is not None:
        print_json({"path": path, "output": str(target), "bytes": size})
    else:
        note(f"Saved {format_size(size)} to {target or 'standard output'}.")
