"""Measure memory, start-up time and the cost of hits and misses, with millions of small objects.

This benchmark needs nginx, wrk and 20 GB of disk. The first 200,000 objects arrive by real
requests. The rest are copies of one of them under other names, which are written while the daemons
are stopped.
"""

import signal
import time
from contextlib import closing
from itertools import count
from statistics import median

from codedcast_coding.stripes import checksum
from codedcast_host.objects.table import ObjectTable, Row, Tier
from tests.testbed import eventually

from .common import deployment, peak_megabytes, run, show, timed
from .hits import OBJECTS, TRIALS, load_on_daemons, origin_of
from .origins import LOCAL

SIZE, FEW, REAL = 4000, 2000, 200_000
MANY = 2_000_000
ROOMY = "40GB"
UNUSED = count(10**7, 10**6)  # Each run of misses begins at the next of these numbers.


def start(site, cache_size, spool_size, cached=0):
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
    assert len(site.get("c000", OBJECTS % cached, port="site").read()) == SIZE
    client = time.monotonic() - began
    site.wait_ready()
    return {"server_seconds": server, "site_seconds": client}


def stop(site):
    for name in ("c000", "server"):
        assert site.kill(name, signal.SIGTERM) == 0


def link_use(site):
    return (status := site.status()).origins[0].requests, status.payload_bytes


def costs(site, hot, trial):
    """Return the microseconds of a hit on any of the `hot` objects, and of a miss."""
    time.sleep(1)  # Let the last requests of an earlier run finish.
    load, before = load_on_daemons(site), link_use(site)
    # wrk draws the same numbers each time, so each trial has a third of the objects to itself.
    own = hot[trial * len(hot) // TRIALS :][: len(hot) // TRIALS] if len(hot) > FEW else hot
    hit, _ = load(OBJECTS, own.start, len(own))
    assert link_use(site) == before
    return hit, load(OBJECTS, next(UNUSED), 10**6, "order")[0]


def report(name, site, hot, **more):
    """Compare the costs with those of new daemons that hold few objects.

    The two deployments take turns, and the medians of their trials are reported.
    """
    with deployment(1) as small, origin_of(small, SIZE):
        start(small, ROOMY, ROOMY)
        ask_for(small, 0, FEW)
        trials = [(*costs(small, range(FEW), n), *costs(site, hot, n)) for n in range(TRIALS)]
    few_hit, few_miss, hit, miss = map(median, zip(*trials, strict=True))
    status = site.status()
    show(
        name,
        server_objects=status.objects,
        site_objects=status.clients[0].objects,
        hit_microseconds=hit,
        miss_microseconds=miss,
        hit_ratio=hit / few_hit,
        miss_ratio=miss / few_miss,
        server_megabytes=peak_megabytes(site.processes["server"]),
        site_megabytes=peak_megabytes(site.processes["c000"]),
        **more,
    )


def ask_for(site, first, last):
    """Fetch the objects numbered from `first` to `last` by real requests."""
    load = load_on_daemons(site)
    while first < last:
        # Step back by 32, to repeat the requests that were under way when wrk stopped.
        first += (
            load(OBJECTS, first, 10**7, "order", seconds=2 if last - first < 20_000 else 20)[1] - 32
        )


def add_in_bulk(path, body):
    """Fill the table with copies of the first object, whose content is `body`.

    Return the total size of the objects in the table.
    """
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
    with deployment(1) as site, origin_of(site, SIZE):
        start(site, ROOMY, ROOMY)
        seconds = timed(lambda: ask_for(site, 0, REAL))
        report("by-real-requests", site, range(REAL), seconds=seconds)
        body = site.get("c000", OBJECTS % 0, port="site").read()
        stop(site)
        files = site.state / "objects.sqlite", site.store("c000") / "objects.sqlite"
        spool_size, cache_size = (add_in_bulk(path, body) for path in files)
        report("millions", site, range(MANY), **start(site, ROOMY, ROOMY))
        for name in ("c000", "server"):
            site.kill(name)
        # A site's objects may take 1% more than its cache size. The oldest are evicted first.
        times = start(site, int(cache_size / 1.01), spool_size, MANY - 1)
        eventually(lambda: site.status().spool_bytes <= spool_size, 300)
        disk = files[1].stat().st_size / cache_size
        report("millions-full", site, range(MANY // 10, MANY), **times, disk_ratio=disk)


if __name__ == "__main__":
    run(__doc__, millions)
