"""Millions of small objects: the daemons' memory, their start, and the cost of hits and misses.

It needs nginx, wrk and 20 GB of disk. The first 200,000 objects arrive by real requests. The rest
are copies of one of them under other names, which are written while the daemons are stopped.
"""

import signal
import time
from contextlib import closing
from statistics import median

from codedcast_coding.stripes import checksum
from codedcast_host.objects.table import ObjectTable, Row, Tier
from tests.testbed import eventually

from .common import deployment, peak_megabytes, run, show
from .hits import OBJECTS, TRIALS, load_on_daemons, origin_of
from .origins import LOCAL

SIZE, FEW, REAL = 4000, 2000, 200_000
MANY = 2_000_000
ROOMY = "40GB"


def start(site, cache_size, spool_size):
    """Start both daemons. Return the seconds until each has served a request."""
    site.names, began = [], time.monotonic()
    site.serve("--origin", LOCAL, "--spool-size", spool_size, folder=False)
    server = time.monotonic() - began
    log = site.folder / "c000.log"
    starts, began = log.read_text().count("site at") if log.exists() else 0, time.monotonic()
    site.add_client(cache_size, "--site", "127.0.0.1:0")
    eventually(lambda: site.log("c000").count("site at") > starts)
    if not starts:
        site.wait_ready()
    assert len(site.get("c000", OBJECTS % 7, port="site").read()) == SIZE
    client = time.monotonic() - began
    site.wait_ready()
    return {"server_seconds": server, "site_seconds": client}


def stop(site):
    for name in ("c000", "server"):
        assert site.kill(name, signal.SIGTERM) == 0


def origin_requests(site):
    return site.status().origins[0].requests


def costs(site, first, count, unused):
    """Return the microseconds of a hit on any of `count` objects, and of a miss."""
    load, asked = load_on_daemons(site), origin_requests(site)
    sent = site.status().payload_bytes
    hit = median(
        load(OBJECTS, first + n * count // TRIALS, count // TRIALS)[0] for n in range(TRIALS)
    )
    assert (origin_requests(site), site.status().payload_bytes) == (asked, sent)
    miss = median(load(OBJECTS, unused + n * 10**6, 10**6, "order")[0] for n in range(TRIALS))
    return hit, miss


def ask_for(site, first, last):
    """Fetch these objects by real requests."""
    load = load_on_daemons(site)
    while first < last:
        # The requests that were under way when wrk stopped are asked again.
        first += (
            load(OBJECTS, first, 10**7, "order", seconds=2 if last - first < 20_000 else 20)[1] - 32
        )


def add_in_bulk(path, body):
    """Copy the first object, which has this content. Return the bytes that all of them take."""
    old = OBJECTS[1:] % 0
    with closing(ObjectTable(path)) as table:
        (row,) = table.load([old])
        digest = checksum(body)
        for first in range(REAL, MANY, 20_000):
            rows = []
            for name in (
                OBJECTS[1:] % number for number in range(first, min(first + 20_000, MANY))
            ):
                own = checksum(body.replace(old.encode(), name.encode()))
                data = row.data.replace(old.encode(), name.encode()).replace(digest, own)
                data = data.replace(checksum(digest)[:16], checksum(own)[:16])
                rows.append(Row(name, Tier.ASKED, data, SIZE))
            table.write([], [each.url for each in rows], rows, 1 << 50)
        return sum(table.totals.sizes)


def millions():
    def report(name, hit, miss, **more):
        status, peaks = (
            site.status(),
            [peak_megabytes(site.processes[n]) for n in ("server", "c000")],
        )
        show(
            name,
            server_objects=status.objects,
            site_objects=status.clients[0].objects,
            hit_microseconds=hit,
            miss_microseconds=miss,
            hit_ratio=hit / few[0],
            miss_ratio=miss / few[1],
            server_megabytes=peaks[0],
            site_megabytes=peaks[1],
            **more,
        )

    with deployment(1) as site, origin_of(site, SIZE):
        times = start(site, ROOMY, ROOMY)
        ask_for(site, 0, FEW)
        report("few", *(few := costs(site, 0, FEW, 10**8)), **times)
        began = time.monotonic()
        ask_for(site, 0, REAL)
        report(
            "by-real-requests", *costs(site, 0, REAL, 2 * 10**8), seconds=time.monotonic() - began
        )
        body = site.get("c000", OBJECTS % 0, port="site").read()
        stop(site)
        files = site.state / "objects.sqlite", site.store("c000") / "objects.sqlite"
        spool_size, cache_size = (add_in_bulk(path, body) for path in files)
        times = start(site, ROOMY, ROOMY)
        report("millions", *costs(site, 0, MANY, 3 * 10**8), **times)
        for name in ("c000", "server"):
            site.kill(name)
        # A site's objects may take 1% more than its cache size.
        times = start(site, int(cache_size / 1.01), spool_size)
        eventually(lambda: site.status().spool_bytes <= spool_size, 300)
        figures = costs(site, MANY // 10, MANY - MANY // 10, 4 * 10**8)
        report("millions-full", *figures, **times, disk_ratio=files[1].stat().st_size / cache_size)


if __name__ == "__main__":
    run(__doc__, millions)
