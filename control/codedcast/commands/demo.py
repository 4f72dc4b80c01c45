from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from .options import Json, option

_SUMMED = "delivered", "failed", "payload_bytes", "wire_bytes", "hpf_bytes", "seconds"


def demo(
    library: Annotated[
        Path | None,
        typer.Argument(help="A folder of yours. Default: 100 files of 1 MiB.", metavar="[LIBRARY]"),
    ] = None,
    clients: Annotated[int, option("How many client processes.", "K", min=1, max=200)] = 12,
    rounds: Annotated[int, option("How many random rounds.", "R", min=1)] = 10,
    seed: Annotated[int, option("For the requests.", "N", min=0, max=2**32)] = 0,
    json: Json = False,
) -> None:
    """Run a server and clients on this host, and show the saving."""
    from codedcast_host.units import format_size
    from codedcast_protocol.control.admin import Progress

    from ..display import note, print_json, progress_bar, saving, show, table
    from ..local_network import local_network

    results = []
    with progress_bar() as report, local_network(library, clients, report) as network:
        placed = network.place()
        note(placed.plan)
        note(f"Placement sent {format_size(placed.wire_bytes)} in {placed.seconds:.1f} s.")
        for done in range(rounds):
            report(Progress("delivering", done, rounds))
            results.append(network.round(seed * rounds + done))
    total = {key: sum(asdict(result)[key] for result in results) for key in _SUMMED}
    if json:
        print_json(total)
        return
    rows = [
        (
            str(n),
            *map(format_size, (r.payload_bytes, r.wire_bytes, r.hpf_bytes)),
            f"{r.seconds:.2f}",
        )
        for n, r in enumerate(results, 1)
    ]
    show(
        *table(("round", "payload", "on the wire", "HPF payload", "seconds"), rows, range(5)),
        "",
        f"All {total['delivered']} files are identical to their sources.",
        saving(total["payload_bytes"], total["hpf_bytes"]),
    )
