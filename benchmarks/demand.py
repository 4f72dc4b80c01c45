"""Measure caches that follow demand, in replays and with the same demand through real daemons.

$TRACES is a folder with cran-downloads.csv.gz, news-clicks.csv.gz, netflix-films.csv,
film-evening.csv, video-day.csv, video-day-restless.csv and video-titles.csv.
docs/performance.md says what they are.
"""

import csv
import gzip
import json
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPConnection
from itertools import islice
from pathlib import Path

import numpy as np

from codedcast import zipf
from codedcast.replay.workload import prepare
from codedcast_coding.codes.arrays import Subset
from codedcast_coding.formats.popularity import Counts
from codedcast_coding.planning.plan import Plan, Zone
from codedcast_server.plan.saved import SavedPlan
from tests.testbed import MIB, eventually, overriding
from tests.testbed.nginx import PORT, proxy_caches
from tests.traces import DAY, Demand, as_trace, replay

from .common import deployment, metered, run, show
from .viewers import APART, PACE, WATCHED, experience, place, set_link, watch_all, zapping

SLICE = range(60_000, 65_000)  # `honest_news` uses these rows of the news clicks.
SLICE_CACHE = 16_000_000


def traces(name):
    return Path(os.environ.get("TRACES") or sys.exit("Set TRACES; see --help.")) / name


def replayed(trace, clients, cache_size, *options, **labels):
    command = "replay", traces(trace), "--clients", clients, "--cache-size", cache_size, *options
    started = time.monotonic()
    with subprocess.Popen(
        [sys.executable, "-m", "codedcast", *map(str, command), "--json"],
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
    ) as process:
        result = json.load(process.stdout)
        usage = os.wait4(process.pid, 0)[2]
    policies = result["policies"].items()
    sizes = {f"{policy}_gb": each["bytes"] / 1e9 for policy, each in policies}
    sizes |= {f"{policy}_peak": each["peak_bits_per_second"] / 1e6 for policy, each in policies}
    if sent := (ours := result["policies"]["codedcast"]).get("prefetched_bytes"):
        sizes["used"] = ours["prefetched_used_bytes"] / sent
    cost = {"seconds": time.monotonic() - started, "mb": usage.ru_maxrss // 1000}
    show(trace, clients=clients, **labels, **sizes, scale=result["scale"], **cost)


def real_traces():
    replayed("news-clicks.csv.gz", 12, "100MB", "--warm-up", "7d")
    replayed("cran-downloads.csv.gz", 12, "1GB", "--warm-up", "7d")


def video_day():
    """Replay a day of video, with a tenth of the library in each cache.

    If $CHARTS names a folder, the day's chart is saved there.
    """
    setting = "346665MB", "--popularity", traces("video-titles.csv")
    chart = ("--plot", Path(os.environ["CHARTS"], "day.png")) if "CHARTS" in os.environ else ()
    for clients in (12, 40, 200):
        replayed("video-day.csv", clients, *setting, *chart * (clients == 40))
    replayed("video-day-restless.csv", 40, *setting)


def film_evening():
    for clients in (12, 50, 200):
        replayed("film-evening.csv", clients, "2TB", "--popularity", traces("netflix-films.csv"))


def ordinary_demand():
    """Replay generated traces that suit LRU or HPF, and divide our bytes by the better one's."""
    for *setting, cached in (
        (12_000, 3000, 12, 10, 0.9, 0.05),
        (8000, 300, 4, 11, 1.2, 0.1),
        (6000, 40, 6, 12, 0.7, 0.25),
    ):
        ratios = {}
        for kind in ("own_favourites", "own_bursts", "lone", "crawl"):
            demand = Demand(*setting)
            cache = demand.sizes.sum() * cached
            lru, hpf, ours = replay(
                getattr(demand, kind)(), demand.sites, cache, None, 2 * DAY
            ).values()
            ratios[kind] = ours.size / min(lru.size, hpf.size)
        show("ordinary-demand", files=demand.files, sites=demand.sites, **ratios)


def new_file():
    """Count the copies of a new file that cross the link when the caches are already full.

    The file is read 30 times at one site, and then 12 times at three others.
    """
    for filled in ("placed", "by traffic"):
        with deployment(4) as site:
            site.fill([4 * MIB] * 16)
            site.start(4, 16 * MIB, gateways=True)
            if filled == "placed":
                site.place()
            for number, path in enumerate(site.paths * 2 if filled != "placed" else ()):
                site.watch(site.names[number % 3], path, 1e12)
            site.network.server.sh("ip link set eth0 gso_max_segs 1")
            with metered(site.network.server) as meter:
                site.write("new", 4 * MIB)
                for name in [site.names[0]] * 30 + site.names[1:] * 4:
                    site.watch(name, "new", 1e12)
            show("new-file", filled=filled, copies_on_the_wire=meter.sent / (4 * MIB))


def honest_news():
    """Check the replay against our gateways and nginx, on news clicks sent one after another."""
    with gzip.open(traces("news-clicks.csv.gz"), "rt") as stream:
        lines = islice(csv.reader(stream), SLICE.start, SLICE.stop)
        rows = [(float(time), client, name, int(size)) for time, client, name, size in lines]
    lru, _, ours = replay(rows, 12, SLICE_CACHE).values()
    order = {client: n % 12 for n, client in enumerate(dict.fromkeys(row[1] for row in rows))}
    with deployment(12) as site:
        for name, size in {row[2:] for row in rows}:
            site.write(name, size)

        def click(address, pause):
            for _, client, name, _ in rows:
                with site.on(host := site.names[order[client]]):
                    (gateway := HTTPConnection(address(host))).request("GET", f"/files/{name}")
                assert gateway.getresponse().read() == (site.library / name).read_bytes()
                gateway.close()
                time.sleep(pause)

        # Hours of the trace pass in seconds here, so the clients must keep nothing in memory.
        hurried = overriding("codedcast_client.link.recent", _STAY_SECONDS=0)
        site.start(12, SLICE_CACHE, gateways=True, patch=hurried)
        site.network.server.sh("ip link set eth0 gso_max_segs 1")
        with metered(site.network.server) as meter:
            click({name: site.gateway(name) for name in site.names}.get, 0)
        real = site.status().payload_bytes
        show("honest-news", mb=real / 1e6, replay_mb=ours.size / 1e6, wire_mb=meter.sent / 1e6)
        for name in site.processes:
            site.kill(name)
        site.network.server.sh("ip link set eth0 gso_max_segs 64")
        # nginx evicts only every few seconds, so it must not be filled too fast.
        with proxy_caches(site, SLICE_CACHE), metered(site.network.server) as meter:
            click(lambda name: f"127.0.0.1:{PORT}", 0.02)
        show("honest-news", nginx_mb=meter.sent / 1e6, replay_lru_mb=lru.size / 1e6)


def honest_evening():
    """Check the replay against real daemons, on 20 viewings that begin within a minute.

    Each viewing lasts 64 s, and its film is drawn from 24 by Zipf 0.6.
    """
    random, size = np.random.default_rng(0), int(64 * PACE)
    with deployment(12) as site:
        site.fill([size] * 24)
        chances, cache = zipf(24, 0.6), int(6.1 * size)
        films, times = random.choice(site.paths, 20, p=chances), np.sort(random.uniform(0, 60, 20))
        rows = [(t, f"u{n % 12}", str(films[n]), size, 64) for n, t in enumerate(times)]
        table = Counts(dict(zip(site.paths, chances, strict=True)), dict.fromkeys(site.paths, size))
        ours = replay(rows, 12, cache, table, rate=50e6 / 8)["codedcast"]
        busy = prepare(as_trace(rows), np.full(12, cache), table).concurrency(50e6 / 8, 0.3)
        placed = place(
            site, cache, active=busy.active, batch=busy.batch, viewers=round(busy.viewers)
        )
        set_link(site, 50)

        def watch(number):
            time.sleep(times[number])
            return site.watch(site.names[number % 12], rows[number][2], PACE)

        with ThreadPoolExecutor(len(rows)) as pool:
            players = list(pool.map(watch, range(len(rows))))
        eventually(lambda: all(client.state == "ready" for client in site.status().clients))
        sizes = {"mb": site.status().payload_bytes / 1e6, "replay_mb": ours.size / 1e6}
        show("honest-evening", **sizes, **experience(players), same_plan=placed.plan == ours.plan)


def honest_restless():
    """Check the replay against real daemons, with viewers who seek and switch between films.

    The films play at 1 Mbit/s, so each stripe of the chosen array lasts 25 s.
    """
    pace, seconds, array = 125_000, 300, Subset(18, 9)
    size, chances = pace * seconds, zipf(24, 0.6)
    cache, plan = int(12.2 * size), Plan("auto", (Zone(24, array),))
    with deployment(12) as site:
        site.fill([size] * 24)
        rows = []
        for number, client in enumerate(f"c{n:03}" for n in range(12)):
            at = number * APART
            for rank, start, stay in zapping(client, WATCHED[number]):
                rows.append((at, client, site.paths[rank], size, seconds, start, stay))
                at += stay + 1
        rows.sort()
        table = Counts(dict(zip(site.paths, chances, strict=True)), dict.fromkeys(site.paths, size))
        ours = replay(rows, 12, cache, table, rate=50e6 / 8, plan=plan)["codedcast"]
        # The planner would not choose this array for so few viewers, so it is saved as the plan.
        site.state.mkdir(exist_ok=True)
        SavedPlan(plan, str(array), tuple(site.paths), tuple(chances.tolist()), 1, 1).save(
            site.state
        )
        site.start(12, cache, gateways=True)
        eventually(lambda: all(c.cached_bytes >= 12 * size for c in site.status().clients), 300)
        set_link(site, 50)

        def watch(at, client, path, _size, _seconds, start, stay):
            time.sleep(at)
            return site.watch(client, path, pace, start=start, stay=stay)

        players = watch_all(watch, rows, 0)
        sizes = {"mb": site.status().payload_bytes / 1e6, "replay_mb": ours.size / 1e6}
        show("honest-restless", **sizes, **experience(players), stripe_bytes=array.stripe_bytes)


if __name__ == "__main__":
    replays = real_traces, video_day, film_evening, ordinary_demand
    run(__doc__, new_file, *replays, honest_news, honest_evening, honest_restless)
