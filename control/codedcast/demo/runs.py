"""The two demos, of random rounds and of paced viewers, and what each prints."""

from dataclasses import asdict
from functools import partial
from pathlib import Path

from codedcast_host.units import format_size
from codedcast_protocol.control.admin import Progress

from ..display import note, print_json, progress_bar, saving, show, table
from ..sample import generate_library
from . import viewing as films
from .network import LocalNetwork, local_network

_SUMMED = "delivered", "failed", "payload_bytes", "wire_bytes", "hpf_bytes", "seconds"


def _place(network: LocalNetwork) -> None:
    placed = network.place()
    note(placed.plan)
    note(f"Placement sent {format_size(placed.wire_bytes)} in {placed.seconds:.1f} s.")


def run_viewers(library: Path | None, clients: int, seed: int, *, json: bool) -> None:
    source = library or partial(films.generate_films, viewers=clients)
    rate = films.link_rate(clients)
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


def run_rounds(library: Path | None, clients: int, rounds: int, seed: int, *, json: bool) -> None:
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
