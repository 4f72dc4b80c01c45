from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from .options import Json, option

if TYPE_CHECKING:
    from ..demo.network import LocalNetwork

_SUMMED = "delivered", "failed", "payload_bytes", "wire_bytes", "hpf_bytes", "seconds"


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
) -> None:
    """Run a server and clients on this host, and show the saving."""
    if viewers:
        _viewers(library, clients, seed, json=json)
    else:
        _rounds(library, clients, rounds, seed, json=json)


def _place(network: "LocalNetwork") -> None:
    from codedcast_host.units import format_size

    from ..display import note

    placed = network.place()
    note(placed.plan)
    note(f"Placement sent {format_size(placed.wire_bytes)} in {placed.seconds:.1f} s.")


def _viewers(library: Path | None, clients: int, seed: int, *, json: bool) -> None:
    from ..demo import viewing as films
    from ..demo.network import local_network
    from ..display import note, print_json, progress_bar, saving, show, table

    source, rate = (
        library or partial(films.generate_films, viewers=clients),
        films.link_rate(clients),
    )
    with progress_bar() as report, local_network(source, clients, report, films.CACHED) as network:
        _place(network)
        network.slow_down(rate)
        note(f"{clients} viewers now watch {films.FILM_SECONDS} s each, on a link of {rate}/s.")
        viewings, status = films.watch(network, seed, report), network.status()
    if json:
        sent = {key: value for key, value in asdict(status).items() if key in _SUMMED}
        print_json({**sent, "viewers": [asdict(each) for each in viewings]})
        return
    rows = [
        (v.client, v.path, f"{v.start_up_seconds:.2f}", f"{v.stalled_seconds:.2f}")
        for v in viewings
    ]
    show(
        *table(("viewer", "film", "start-up, s", "stalls, s"), rows, (2, 3)),
        "",
        "Every byte that was played is identical to its source.",
        saving(status.payload_bytes, status.hpf_bytes),
    )


def _rounds(library: Path | None, clients: int, rounds: int, seed: int, *, json: bool) -> None:
    from codedcast_host.units import format_size
    from codedcast_protocol.control.admin import Progress

    from ..demo.network import local_network
    from ..display import print_json, progress_bar, saving, show, table
    from ..sample import generate_library

    results, source = [], library or generate_library
    with progress_bar() as report, local_network(source, clients, report) as network:
        _place(network)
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
        *table(("round", "payload", "on the wire", "ordinary caches", "seconds"), rows, range(5)),
        "",
        f"All {total['delivered']} files are identical to their sources.",
        saving(total["payload_bytes"], total["hpf_bytes"]),
    )
