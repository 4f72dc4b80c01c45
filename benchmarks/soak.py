"""Seeded rounds and gateway reads under kills, freezes, loss, damage and library changes."""

import argparse
import random
import signal
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from http.client import HTTPException

import psutil

from codedcast.remote import UnreachableError
from tests.testbed import MIB

from .common import deployment, require_root, show

ROUND_LIMIT = 150  # Seconds. A round that takes longer counts as a hang.
CACHE_BYTES = 7 * MIB
SURVIVORS = 2  # These clients are never killed, so that their memory can be watched throughout.


class Soak:
    def __init__(self, site, seed, rounds):
        self.site, self.random, self.rounds = site, random.Random(seed), rounds
        self.faults, self.favourite = Counter(), "f0000"

    def before(self):
        """A fault that is in place when the round begins."""
        site, pick = self.site, self.random
        fault = pick.choices(["none", "loss", "damage", "rewrite", "replan"], [60, 20, 14, 5, 1])[0]
        self.faults[fault] += 1
        if fault == "loss":
            share, what = (
                pick.choice([0, 0, 0.01, 0.05, 0.3]),
                pick.choice(["", "meta l4proto udp"]),
            )
            pick.choice(site.network.clients).drop(
                share, what if share < 0.3 else "meta l4proto udp"
            )
        elif fault == "damage":
            store = site.store(pick.choice(site.names))
            self._damage(pick.choice([*sorted(store.glob("pieces/*.*")), store / "small.sqlite"]))
        elif fault == "rewrite":
            site.write(pick.choice(site.paths), self.size())
        elif fault == "replan":
            site.place(f"zipf:{pick.choice([0, 0.3, 0.8])}")

    def during(self, number):
        site, pick = self.site, self.random
        # The server lives through the later rounds, so that its memory can level off too.
        weights = [84, 6, 9, 6 * (number < self.rounds / 4)]
        fault = pick.choices(["none", "kill", "freeze", "kill server"], weights)[0]
        self.faults[fault] += 1
        time.sleep(pick.uniform(0, 0.1))
        if fault == "freeze":
            name = pick.choice([*site.names, "server"])
            site.kill(name, signal.SIGSTOP)
            time.sleep(pick.choice([0.1, 0.5, 0.5, 1, 2, 2, 12] if number % 10 == 0 else [0.1, 1]))
            site.kill(name, signal.SIGCONT)
        elif fault != "none":
            name = pick.choice(site.names[SURVIVORS:]) if fault == "kill" else "server"
            site.kill(name)
            site.restart(name)

    def readings(self):
        """Favourites drift, and readers come back for them, so the caches keep changing."""
        pick, paths = self.random, self.site.paths
        self.favourite = pick.choice(paths) if pick.random() < 0.2 else self.favourite
        return [
            (pick.choice(self.site.names), pick.choice([self.favourite, pick.choice(paths)]))
            for _ in range(2)
        ]

    def read(self, *readings):
        for name, path in readings:
            try:
                response = self.site.get(name, path)
                body = response.read()
            except (ConnectionError, HTTPException):  # Its gateway was killed.
                continue
            if response.status != 503:
                assert body == (self.site.library / path).read_bytes(), (name, path)
                self.faults["gateway reads"] += 1

    def check_sizes(self):
        for name in self.site.names:
            sizes = []
            for path in self.site.store(name).glob("pieces/*.*"):
                with suppress(FileNotFoundError):
                    sizes.append(path.stat().st_size)
            # A damaged piece may have grown, until it is read.
            assert sum(sizes) <= CACHE_BYTES + 64 * len(sizes), name

    def size(self):
        return int(self.random.lognormvariate(0, 0.3) * MIB * self.random.choice([0.2, 1, 1]))

    def _damage(self, path):
        try:
            if self.random.random() < 0.3:
                path.unlink()
                return
            with path.open("r+b") as stream:
                stream.seek(self.random.randrange(path.stat().st_size + 1))
                stream.write(self.random.randbytes(64))
        except FileNotFoundError:
            pass

    def run(self):
        site, slowest = self.site, 0
        with ThreadPoolExecutor() as pool:
            for number in range(1, self.rounds + 1):
                self.before()
                requests = [(name, self.random.choice(site.paths)) for name in site.names]
                started, delivery = time.monotonic(), pool.submit(site.round, requests)
                reading = pool.submit(self.read, *self.readings())
                self.during(number)
                try:
                    delivery.result(ROUND_LIMIT)
                except UnreachableError:
                    pool.submit(site.round, requests).result(ROUND_LIMIT)
                except TimeoutError:
                    site.kill("server")
                    raise
                reading.result(ROUND_LIMIT)
                self.check_sizes()
                slowest = max(slowest, time.monotonic() - started)
                if number % 50 == 0:
                    show("soak", round=number, **self.usage("server"), **self.usage(site.names[0]))
        del self.faults["none"]
        show("soak", rounds=self.rounds, slowest_seconds=slowest, faults=self.faults)

    def usage(self, name):
        process = psutil.Process(self.site.processes[name].pid)
        return {
            f"{name}_mb": round(process.memory_info().rss / 1e6),
            f"{name}_files": process.num_fds(),
        }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=500)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    require_root()
    with deployment(5) as site:
        soak = Soak(site, options.seed, options.rounds)
        site.fill([soak.size() for _ in range(20)])
        site.start(5, CACHE_BYTES, gateways=True).place("zipf:0.3")
        soak.run()


if __name__ == "__main__":
    main()
