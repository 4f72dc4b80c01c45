"""Find one host's limits, with a fast link, many clients, large or many files, and start-up."""

import json
import signal
import subprocess
import sys
from statistics import mean, median

import numpy as np
import psutil

from tests.testbed import MIB, as_release

from .common import deployment, peak_megabytes, run, show, timed


def fast_link():
    """Measure the processor seconds per round of `12-clients` at 200 Mbit/s.

    This code and a released commit take turns.
    """
    with deployment(12) as site:
        server = site.network.server
        site.fill([8 * MIB] * 100)
        server.sh("ip link set eth0 gso_max_segs 64")
        site.start(12, "200MiB", patch=as_release("3186c5b")).place()
        site.kill("server", signal.SIGTERM)
        site.serve("--rate", "200Mbit")
        for segments in (64, 1):
            server.sh(f"ip link set eth0 gso_max_segs {segments}; sync")
            server.shape("200mbit")
            turns = [
                processor_seconds(site, patch)
                for patch in (as_release("3186c5b"), "", "", as_release("3186c5b"))
            ]
            old, new = (np.mean(each, axis=0) for each in (turns[::3], turns[1:3]))
            for n, part in enumerate(("server", "client", "wall")):
                figures = {"released": old[n], "now": new[n], "ratio": new[n] / old[n]}
                show("fast-link", offload=segments > 1, part=part, **figures)


def processor_seconds(site, patch, rounds=6):
    """Return the server's and an average client's processor seconds, and the wall time, per round.

    The first round warms up the daemons, and is not counted.
    """
    for name in site.processes:
        site.kill(name)
    for name in site.processes:
        site.restart(name, patch)
    site.wait_ready()
    site.round(seed=rounds)
    processes = [psutil.Process(site.processes[name].pid) for name in ("server", *site.names)]
    spent = -np.array([sum(process.cpu_times()[:2]) for process in processes])
    seconds = sum(site.round(seed=seed).seconds for seed in range(rounds))
    spent += [sum(process.cpu_times()[:2]) for process in processes]
    return np.array([spent[0], spent[1:].mean(), seconds]) / rounds


def peaks(site):
    clients = [peak_megabytes(site.processes[name]) for name in site.names]
    return {"server_mb": peak_megabytes(site.processes["server"]), "client_mb": max(clients)}


def memory():
    """Measure peak memory in placement and rounds, with 12 clients that cache a quarter."""
    for mebibytes in (8, 80):
        with deployment() as site:
            site.fill([mebibytes * MIB] * 16)
            site.start(12, 4 * mebibytes * MIB + 50_000).place("uniform")
            for skip in range(3):
                site.round(dict(zip(site.names, site.paths[skip:], strict=False)))
            show("memory", files=16, file_mib=mebibytes, **peaks(site))


def hundred_clients():
    """Run 100 clients on loopback. Each caches a tenth of 200 files of 1 MiB, under Zipf 0.6."""
    with deployment() as site:
        site.fill([MIB] * 200)
        placed = site.start(100, "20MiB").place()
        results = [site.round(seed=seed) for seed in range(10)]
        setting = (
            "--popularity zipf:0.6 --files 200 --clients 100 --cache-files 20 --file-size 1MiB"
        )
        simulated = json.loads(site.cli("simulate", *setting.split(), "--json").stdout)
        show(
            "hundred-clients",
            plan=placed.plan,
            placement_seconds=placed.seconds,
            load=mean(result.payload_bytes for result in results) / MIB,
            simulated_load=simulated["rate"],
            round_seconds=mean(result.seconds for result in results),
        )


def many_files():
    """Time the server's start and planning, with 100,000 files of 1 to 20 kB and 12 clients."""
    with deployment() as site:
        for number in range(100_000):
            site.write(f"{number // 1000}/{number}", 1000 + number * 7919 % 19_000)
        first = timed(site.serve)
        site.kill("server", signal.SIGTERM)
        again = timed(lambda: site.restart("server"))
        for _ in range(12):
            site.add_client("250MB")
        site.wait_ready()
        show(
            "many-files",
            first_start_seconds=first,
            restart_seconds=again,
            restart_hashed_nothing=", 0 of them hashed" in site.log("server"),
            plan_seconds=site.place(dry_run=True).seconds,
            server_mb=peaks(site)["server_mb"],
        )


def start_up():
    """Time two commands from the interpreter's start to its exit, as the median of 15 runs."""
    with deployment() as site:
        site.write("file", 1)
        site.start(2, 0)
        for arguments in (["--help"], ["status", "--token-file", site.state / "admin.token"]):
            command = [sys.executable, "-m", "codedcast", *arguments]
            times = [timed(lambda c=command: subprocess.check_output(c)) for _ in range(15)]
            show("start-up", command=arguments[0], seconds=median(times))


if __name__ == "__main__":
    run(__doc__, fast_link, memory, hundred_clients, many_files, start_up)
