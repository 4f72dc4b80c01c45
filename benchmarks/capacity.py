"""Find how many viewers a link carries without a stall, with codedcast and with nginx's cache.

12 sites share 16 Mbit/s. The library has 24 HLS films of 2 Mbit/s, and each cache holds a quarter
of it. Viewers arrive 1.3 s apart at the sites in turn, with films drawn from Zipf 0.6, and all
watch until a minute after the last arrival. Before each trial nginx is warmed with the most popular
films, which is its best case. A number of viewers passes only if three trials in three have no
stall.
"""

import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from http.client import HTTPConnection

import numpy as np

from codedcast import zipf
from codedcast.demo.viewing import Viewer
from codedcast.sample import generate_title
from tests.testbed.nginx import PORT, proxy_caches

from .common import deployment, metered, run, show
from .viewers import APART, afresh, place, set_link, unshape, warm_nginx

MEGABITS, PACE, SECONDS, FILMS, TOGETHER_SECONDS = 16, 250_000, 132, 24, 60
CACHE_BYTES = int(6.1 * PACE * SECONDS)
MOST, TRIALS = 48, 3


def requests():
    """Return the rank of each viewer's film.

    The draws are stratified by the golden ratio, so that any number of viewers has its due share of
    hits.
    """
    points = (np.arange(MOST) + 0.5) * (5**0.5 - 1) / 2 % 1
    return np.searchsorted(zipf(FILMS, 0.6).cumsum(), points).tolist()


def trial(site, tool, address, count):
    """Return whether `count` viewers all watch without a stall. The first stall ends the trial."""
    names = [site.names[number % len(site.names)] for number in range(count)]
    viewers = [Viewer(HTTPConnection(address(name), timeout=120), site.library) for name in names]
    ranks, end = requests(), time.monotonic() + count * APART + TOGETHER_SECONDS

    def watch(number):
        with site.on(names[number]):
            return viewers[number].watch(site.paths[ranks[number]], PACE)

    def stalled():
        return sum(viewer.player.stalled for viewer in viewers if viewer.player)

    with metered(site.network.server) as meter, ThreadPoolExecutor(count) as pool:
        watching = []
        while time.monotonic() < end and not stalled():
            if len(watching) < count:
                watching.append(pool.submit(watch, len(watching)))
            time.sleep(APART)
        for viewer in viewers:
            viewer.stopped = True
        start_up = max(each.result().start_up or 0 for each in watching)
    figures = {"longest_start_up": start_up, "megabits": meter.sent * 8e-6 / meter.seconds}
    show("trial", tool=tool, viewers=count, stalled=bool(stalled()), **figures)
    return not stalled()


def most(carries, guess):
    """Return the largest number of viewers that passes every trial.

    The search counts up from `guess` until a trial stalls, and then down until a number passes.
    """
    passed, count = Counter(), guess
    while count <= MOST and carries(count):
        passed[count] += 1
        count += 1
    count -= 1
    while count and not all(carries(count) for _ in range(TRIALS - passed[count])):
        count -= 1
    return count


def nginx_carries(site, count):
    server = site.network.server
    unshape(site)
    with proxy_caches(site, CACHE_BYTES):
        warm_nginx(site)
        server.shape(f"{MEGABITS}mbit")
        return trial(site, "nginx", lambda name: f"127.0.0.1:{PORT}", count)


def codedcast_carries(site, count):
    afresh(site)
    set_link(site, MEGABITS)
    return trial(site, "codedcast", site.gateway, count)


def capacity():
    with deployment(12) as site:
        for rank in range(FILMS):
            generate_title(site.library / f"f{rank:04}", SECONDS, PACE, rank)
        site.paths = [f"f{rank:04}/index.m3u8" for rank in range(FILMS)]
        plan = place(site, CACHE_BYTES).plan
        ours = most(partial(codedcast_carries, site), 26)
        for name in site.processes:
            site.kill(name)
        theirs = most(partial(nginx_carries, site), 13)
        show("capacity", codedcast=ours, nginx=theirs, plan=plan)


if __name__ == "__main__":
    run(__doc__, capacity)
