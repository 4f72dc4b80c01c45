"""The three demos (random rounds, paced viewers and a job), and what each prints."""

from dataclasses import asdict
from functools import partial
from itertools import accumulate
from pathlib import Path

import numpy as np

from codedcast_coding.formats.popularity import law
from codedcast_coding.planning.prediction import Demanded, hpf_bytes
from codedcast_host.units import format_size
from codedcast_protocol.control.admin import Progress
from codedcast_protocol.control.jobs import COMPLETE
from codedcast_server.library.folder.tree import Folder

from ..display import note, print_json, progress_bar, saving, show, table
from ..job_reports import print_sites
from ..sample import generate_library
from . import viewing as films
from .network import POPULARITY, LocalNetwork, local_network

_PUSHED_FILES = 4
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


def run_push(library: Path | None, clients: int, seed: int, *, json: bool) -> None:
    source = library or partial(generate_library, files=400, size=256 << 10)
    with progress_bar() as report, local_network(source, clients, report) as network:
        _place(network)
        sizes, random = Folder(network.library).sizes(), np.random.default_rng(seed)
        paths, before = sorted(sizes), network.status()
        count, chances = min(_PUSHED_FILES, len(paths)), law(POPULARITY, len(paths))
        draws = (random.choice(len(paths), count, False, chances) for _ in network.names)
        wanted = {
            n: [paths[r] for r in ranks] for n, ranks in zip(network.names, draws, strict=True)
        }
        note(f"Each of the {clients} sites is now pushed {count} files of its own.")
        job = network.push(wanted)
        wire = network.status().placement_wire_bytes - before.placement_wire_bytes
        whole = {site.client: wanted[site.client] for site in job.sites if site.state == COMPLETE}
        network.check_offline(whole)
    starts = dict(zip(paths, accumulate((sizes[path] for path in paths), initial=0), strict=False))
    demands = ((path, before.clients[0].cache_size) for own in whole.values() for path in own)
    hpf = hpf_bytes(Demanded(path, sizes[path], starts[path], cache) for path, cache in demands)
    if json:
        print_json({"wire_bytes": wire, "hpf_bytes": hpf, "sites": asdict(job)["sites"]})
        return
    print_sites(job)
    show(
        "",
        "With the server stopped, each complete site served its files, identical to their sources.",
        f"The job sent {format_size(wire)} on the wire. Ordinary caches, with each missing file "
        f"multicast once, would have needed {format_size(hpf)}.",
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
