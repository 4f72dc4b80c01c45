"""Measure the gateway with downloads. `viewers` and `players` measure it with films."""

import filecmp
import time
from statistics import median

import numpy as np

from tests.testbed import MIB, as_release

from .common import deployment, metered, run, show, timed


def twelve_curls():
    """Download different files of 4 MiB on 12 hosts, with a quarter of the library cached."""
    with deployment(12) as site:
        site.fill([4 * MIB] * 48)
        site.network.server.sh("ip link set eth0 gso_max_segs 64")
        site.start(12, "48MiB", gateways=True).place("uniform")
        site.network.server.sh("ip link set eth0 gso_max_segs 1")
        urls = {name: f"http://{site.gateway(name)}/files/" for name in site.names}
        for skip in (0, 12, 24):
            pairs = list(zip(site.names, site.paths[skip:], strict=False))
            with metered(site.network.server) as meter:
                curls = [
                    site.host(name).spawn(
                        [
                            "curl",
                            "-sf",
                            "--noproxy",
                            "*",
                            "-o",
                            site.folder / path,
                            urls[name] + path,
                        ]
                    )
                    for name, path in pairs
                ]
                assert not any(curl.wait(120) for curl in curls)
            same = all(
                filecmp.cmp(site.folder / p, site.library / p, shallow=False) for _, p in pairs
            )
            show("twelve-curls", identical=same, files_on_the_wire=meter.sent / (4 * MIB))


def first_byte():
    """Time the wait for the first body byte of an uncached file, on a fresh server."""
    with deployment(2) as site:
        site.fill([8 * MIB] * 5)
        site.start(2, 0, gateways=True)
        waits = []
        for path in site.paths:
            started = time.monotonic()
            with site.get("c000", path) as response:
                response.read(1)
                waits.append(round(time.monotonic() - started, 3))
            time.sleep(2.5)
        show("first-byte", seconds=waits)


def small_files():
    """Fetch 300 files of 2 to 200 kB in a row, on a fresh server and again after placement."""
    with deployment(4) as site:
        site.fill(np.geomspace(2_000, 200_000, 300)[np.random.default_rng(0).permutation(300)])
        site.network.server.shape("50mbit")
        site.start(4, "3400kB", gateways=True)
        for placed in (False, True):
            plan = placed and site.place("uniform", batch=16).plan
            times = [timed(lambda p=path: site.watch("c000", p, 1e12)) for path in site.paths]
            show("small-files", plan=plan, median_ms=median(times) * 1e3, all_seconds=sum(times))


def lone_download():
    """Measure one reader's Mbit/s on uncached files, for commit a572421 and this code in turn."""
    for rate, size, delay in (("50mbit", 32, 0), ("10gbit", 256, 0), ("50mbit", 64, 0.3)):
        for patch in (as_release("a572421"), ""):
            megabits = _lone_download(patch, rate, size * MIB, delay)
            show("lone-download", released=bool(patch), link=rate, delay=delay, megabits=megabits)


def _lone_download(patch, rate, size, delay):
    with deployment(2, delay=delay) as site:
        site.fill([size] * 3)  # The first download lets the server find the link's rate.
        site.network.server.sh(f"ip link set eth0 gso_max_segs {1 if delay else 64}; sync")
        site.network.server.shape(rate, f"latency {50 + 500 * delay:.0f}ms")
        site.start(2, 0, gateways=True, patch=patch)
        curl = "curl -sf --noproxy '*' -o /dev/null -w '%{speed_download}' "
        urls = (f"http://{site.gateway('c000')}/files/{path}" for path in site.paths)
        return [round(float(site.host("c000").sh(curl + url)) * 8e-6, 1) for url in urls]


if __name__ == "__main__":
    run(__doc__, twelve_curls, first_byte, small_files, lone_download)
