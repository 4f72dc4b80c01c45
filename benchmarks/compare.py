"""Compare codedcast with nginx, UFTP and udpcast, on the same library, cache size and requests."""

import argparse
import os
import signal
import sys
from collections import defaultdict
from dataclasses import dataclass, replace
from statistics import mean

import numpy as np

from codedcast import zipf
from tests.testbed import MIB

from .common import deployment, metered, require_root, show
from .peers import PEERS

SCHEMES = ("auto", "grouped", "hpf")


@dataclass(frozen=True)
class Case:
    clients: int = 12
    files: int = 100
    file_bytes: int = 8 * MIB
    alpha: float = 0.6
    cached: float = 0.25
    sigma: float = 0.0
    active: float = 1.0
    losses: tuple = (0,)
    rounds: int = 20
    megabits: int = 50


CASES = {
    "12-clients": Case(losses=(0, 0.05)),
    "50-clients": Case(
        clients=50, files=500, file_bytes=MIB, alpha=0.5, cached=0.1, losses=(0.01,), megabits=4
    ),
    "log-normal": Case(file_bytes=2 * MIB, sigma=1.0),
    "half-idle": Case(file_bytes=2 * MIB, active=0.5),
}


class Comparison:
    def __init__(self, name, case, site):
        self.name, self.case, self.site, self.network = name, case, site, site.network
        random = np.random.default_rng(0)
        spread = random.lognormal(0, case.sigma, case.files)
        self.sizes = (case.file_bytes * spread / spread.mean()).astype(int)
        self.cache = int(self.sizes.sum() * case.cached)
        site.fill(self.sizes)
        chances, askers = zipf(case.files, case.alpha), round(case.clients * case.active)
        self.rounds = [
            [
                (int(client), int(random.choice(case.files, p=chances)))
                for client in random.permutation(case.clients)[:askers]
            ]
            for _ in range(case.rounds)
        ]
        # The other tools cache only whole files, so they may keep the file that only partly fits.
        self.hpf_files = int(np.searchsorted(self.sizes.cumsum(), self.cache)) + 1
        self.results, self.placed = defaultdict(dict), {}

    def codedcast(self, scheme):
        site, case = self.site, self.case
        # Placement starts from empty caches, because its bytes are counted. It is not timed, so the
        # link is not shaped.
        self._conditions(None, 0)
        site.start(case.clients, self.cache)
        placed = site.place(f"zipf:{case.alpha}", scheme, active=case.active)
        self.placed[scheme] = placed.wire_bytes
        os.sync()  # Otherwise the rounds' own syncs would wait for placement's writes.
        site.kill("server", signal.SIGTERM)
        site.serve("--rate", f"{case.megabits}Mbit")
        site.wait_ready()

        def one_round(requests):
            result = site.round(
                [(site.names[client], site.paths[rank]) for client, rank in requests]
            )
            return result.seconds, 0

        site.round(seed=1)  # A daemon's first round builds its tables, and is not counted.
        self._measure(scheme, one_round, plan=placed.plan, placement_mb=placed.wire_bytes / 1e6)
        for line in site.log("server").splitlines():
            if "WARNING" in line:
                print(line, file=sys.stderr)
        site.clear()

    def peer(self, tool):
        site = self.site
        with PEERS[tool](site.folder, site.library, self.network, self.case.megabits) as peer:

            def one_round(requests):
                misses = defaultdict(list)
                for client, rank in requests:
                    if rank >= self.hpf_files:
                        misses[site.paths[rank]].append(client)
                return peer.round(misses)

            self._measure(tool, one_round)

    def summarise(self):
        for loss, tools in self.results.items():
            peers = [figures for tool, figures in tools.items() if tool in PEERS]
            if "auto" in tools and peers:
                ours, (size, seconds) = tools["auto"], map(min, zip(*peers, strict=True))
                extra, saved = self.placed["auto"] - self.cache * 1.05, size - ours[0]
                show(
                    self.name,
                    loss=loss,
                    fewer_bytes_than_best_peer=size / ours[0],
                    less_time_than_best_peer=seconds / ours[1],
                    rounds_to_repay_placement=extra / saved if saved > 0 else None,
                )

    def _conditions(self, megabits, loss):
        server = self.network.server
        server.sh(f"ip link set eth0 gso_max_segs {1 if megabits else 64}")
        server.shape(f"{megabits}mbit") if megabits else server.sh(
            "tc qdisc replace dev eth0 root noqueue"
        )
        for host in self.network.hosts:
            host.drop(loss)

    def _measure(self, tool, one_round, **more):
        for loss in self.case.losses:
            self._conditions(self.case.megabits, loss)
            with metered(self.network.server) as meter:
                seconds, failed = zip(*map(one_round, self.rounds), strict=True)
            if not any(failed):
                self.results[loss][tool] = meter.sent / len(seconds), mean(seconds)
            sent, returned = (n / len(seconds) / 1e6 for n in (meter.sent, meter.received))
            figures = {
                "mb": sent,
                "return_mb": returned,
                "seconds": mean(seconds),
                "failed": sum(failed),
            }
            show(self.name, tool=tool, loss=loss, **figures, **more)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument(
        "--tools", nargs="+", choices=[*SCHEMES, *PEERS], default=[*SCHEMES, *PEERS]
    )
    parser.add_argument("--rounds", type=int, default=Case.rounds)
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"no case {unknown.pop()}")
    require_root()
    for name in options.cases or CASES:
        case = replace(CASES[name], rounds=options.rounds)
        with deployment(case.clients) as site:
            comparison = Comparison(name, case, site)
            for tool in options.tools:
                comparison.peer(tool) if tool in PEERS else comparison.codedcast(tool)
            comparison.summarise()


if __name__ == "__main__":
    main()
