"""Run seeded rounds, reads, jobs and reloads while hosts, paths, clocks, disks and files fail."""

import argparse
import random
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from http.client import HTTPException
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil

from codedcast.remote import UnreachableError
from tests.testbed import MIB, WITHOUT_RAPTORQ
from tests.testbed.faults import SHORT_READS, flaky_mount, wrong_clock

from .common import deployment, require_root, show
from .soak_faults import Faults
from .soak_jobs import Operator
from .soak_readers import Readers

ROUND_LIMIT = 150  # A round that takes more seconds than this counts as a hang.
CACHE_BYTES = 7 * MIB
CLIENTS, FILES, TRACED_ROUNDS = 5, 20, 5


class Soak:
    def __init__(self, site, seed, pool, readers):
        self.site, self.random, self.pool, self.readers = site, random.Random(seed), pool, readers
        self.faults, self.favourite, self.reads = Faults(site, self.random, pool, readers), 0, 0
        self.seconds, self.slowest = [], []
        self.operator = Operator(site, random.Random(seed), readers)

    def start(self):
        site, folder = self.site, self.site.folder
        site.paths = [f"f{number:04}" for number in range(FILES)]
        for path in site.paths:
            (site.library / path).write_bytes(self.faults.content(path))
        mount = SHORT_READS + flaky_mount(folder / "orders")
        origin = "--origin", f"web={self.readers.origin.url}", "--spool-size", "32MiB"
        config = "--config", self.operator.config
        site.serve(*origin, *config, patch=wrong_clock(folder / "server-clock") + mount)
        for number in range(CLIENTS):
            patch = wrong_clock(folder / "clients-clock") + WITHOUT_RAPTORQ * (number == 1)
            site.add_client(CACHE_BYTES, "--http", "127.0.0.1:0", patch=patch)
        site.wait_ready()
        site.place("zipf:0.3")
        self.readers.start(self.pool)

    def readings(self):
        """Choose two reads, each as a site and a path.

        Readers come back for a favourite file, which changes at times, so the caches keep changing.
        """
        pick, paths = self.random, self.site.paths
        self.favourite = pick.randrange(FILES) if pick.random() < 0.2 else self.favourite
        choices = ([paths[self.favourite], pick.choice(paths)] for _ in range(2))
        return [(pick.choice(self.site.names), pick.choice(each)) for each in choices]

    def read(self, *readings):
        for name, path in readings:
            try:
                response = self.site.get(name, path)
                body = response.read()
            except (ConnectionError, HTTPException):  # The site's gateway was killed.
                continue
            if response.status != 503:
                assert body in self.faults.versions[path], (name, path, response.status)
                self.reads += 1

    def check_sizes(self):
        for name in self.site.names:
            sizes = []
            for path in self.site.store(name).glob("pieces/*.*"):
                with suppress(FileNotFoundError):
                    sizes.append(path.stat().st_size)
            # Damage may have lengthened a piece, and the client finds out only when it reads the
            # piece.
            assert sum(sizes) <= CACHE_BYTES + 64 * len(sizes), name

    def round(self, number, *, spare_server):
        site, faults, pool = self.site, self.faults, self.pool
        logged = {name: (site.folder / f"{name}.log").stat().st_size for name in site.processes}
        faults.before()
        requests = [(name, self.random.choice(site.paths)) for name in site.names]
        started, delivery = time.monotonic(), pool.submit(site.request, requests)
        reading = pool.submit(self.read, *self.readings())
        faults.during(spare_server=spare_server)
        try:
            try:
                result = delivery.result(ROUND_LIMIT)
            except UnreachableError:
                result = pool.submit(site.request, requests).result(ROUND_LIMIT)
            if faults.mend() and result.failed:
                assert all("Input/output" in r.error for r in result.requests if r.error), result
                result = pool.submit(site.request, requests).result(ROUND_LIMIT)
            site.check(result)
            reading.result(ROUND_LIMIT)
            self.readers.check()
            ended = time.monotonic()
            self.operator.act()
        except BaseException:
            show("failed", round=number, faults=faults.lately, standing=faults.standing)
            site.kill("server")
            raise
        self.check_sizes()
        self.seconds.append(seconds := ended - started - faults.down_seconds)
        if len(self.slowest) < TRACED_ROUNDS or seconds > self.slowest[-1]["seconds"]:
            logs = {
                name: site.log(name).encode()[at:].decode().splitlines()
                for name, at in logged.items()
            }
            trace = {"faults": faults.lately, "standing": dict(faults.standing), "logs": logs}
            self.slowest.append({"round": number, "seconds": seconds, **trace})
            self.slowest = sorted(self.slowest, key=lambda each: -each["seconds"])[:TRACED_ROUNDS]

    def run(self, rounds):
        for number in range(1, rounds + 1):
            # The server lives through the later rounds, so that its memory can level off too.
            self.round(number, spare_server=number > rounds / 4)
            if number % 50 == 0:
                assert not self.site.tracebacks(), self.site.tracebacks()[0]
                usage = self.usage("server") | self.usage(self.site.names[0])
                show("soak", round=number, slowest_seconds=max(self.seconds), **usage)
        for each in self.slowest:
            show("slow round", **each)
        median = sorted(self.seconds)[rounds // 2]
        show(
            "soak",
            rounds=rounds,
            median_seconds=median,
            slowest_seconds=max(self.seconds),
            reads=self.reads,
            readers=self.readers.counts,
            faults=self.faults.counts,
            operator=self.operator.counts,
        )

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
    # The library is on tmpfs, which keeps any file date that it is given.
    with (
        TemporaryDirectory(dir="/dev/shm") as library,
        ThreadPoolExecutor(16) as pool,
        deployment(CLIENTS) as site,
    ):
        site.library = Path(library)
        with closing(Readers(site, options.seed)) as readers:
            soak = Soak(site, options.seed, pool, readers)
            soak.start()
            soak.run(options.rounds)


if __name__ == "__main__":
    main()
