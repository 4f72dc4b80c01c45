"""Run paced viewers on 12 hosts. The kernel counts the bytes, and the viewers check every byte."""

import random
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from functools import partial
from http.client import HTTPConnection
from statistics import median

from codedcast import zipf
from codedcast.demo.viewing import Viewer
from codedcast.sample import generate_title
from tests.testbed import MIB
from tests.testbed.nginx import PORT, proxy_caches

from .common import deployment, metered, peak_megabytes, run, show

PACE, SECONDS, APART = MIB / 2, 160, 1.3
FILM_BYTES = PACE * SECONDS
# These are the ranks of the watched films. HPF caches ranks 0 to 5, which are half of them.
WATCHED = (0, 9, 1, 12, 2, 15, 3, 18, 4, 21, 5, 23)


def place(site, cache_size, **more):
    """Start the daemons and fill the caches at full speed, since placement is not measured.

    `set_link` restarts the server afterwards, so that it finds the link's rate afresh.
    """
    network = site.network
    network.server.sh("ip link set eth0 gso_max_segs 64")
    placed = site.start(len(network.clients), cache_size, gateways=True).place(**more)
    network.server.sh("ip link set eth0 gso_max_segs 1; sync")
    return placed


def unshape(site):
    server = site.network.server
    server.sh("tc qdisc replace dev eth0 root noqueue; ip link set eth0 gso_max_segs 64")


def afresh(site):
    """Restart the daemons and place again, since the caches learned the last run's requests."""
    for name in site.processes:
        site.kill(name)
    (site.state / "traffic").unlink(missing_ok=True)
    unshape(site)
    for name in site.processes:
        site.restart(name)
    site.wait_ready()
    site.place(check=False)
    site.network.server.sh("ip link set eth0 gso_max_segs 1; sync")


def set_link(site, megabits, loss=0, delay=0):
    site.kill("server", signal.SIGTERM)
    if delay:
        site.network.delay_server(delay)
    site.network.server.shape(f"{megabits}mbit", f"latency {50 + 500 * delay:.0f}ms")
    for host in site.network.hosts:
        host.drop(loss)
    site.restart("server")
    site.wait_ready()


def add_films(site, *, hls):
    if hls:
        for rank in range(24):
            generate_title(site.library / f"f{rank:04}", SECONDS, PACE, rank)
        site.paths = [f"f{rank:04}/index.m3u8" for rank in range(24)]
    else:
        site.fill([FILM_BYTES] * 24)


@contextmanager
def cinema(*, hls):
    """Yield a deployment with 24 films of 160 s and 80 MiB, placed for Zipf 0.6 in 488 MiB."""
    with deployment(12) as site:
        add_films(site, hls=hls)
        show("plan", plan=place(site, "488MiB").plan)
        yield site


def watch_all(watch, viewings, apart=APART):
    """Call `watch` with each tuple in `viewings`, `apart` seconds apart. Return the players."""

    def later(number):
        time.sleep(number * apart)
        return watch(*viewings[number])

    with ThreadPoolExecutor(len(viewings)) as pool:
        return list(pool.map(later, range(len(viewings))))


def experience(players):
    return {
        "stalled_seconds": sum(player.stalled for player in players),
        "longest_start_up": max(player.start_up for player in players),
        "median_start_up": median(player.start_up for player in players),
    }


def evening(site, name, **labels):
    viewings = [(c, site.paths[rank], PACE) for c, rank in zip(site.names, WATCHED, strict=True)]
    with metered(site.network.server) as meter:
        players = watch_all(site.watch, viewings)
    transports = sorted({client.transport for client in site.status().clients})
    # HPF is charged only the bytes of its misses, without headers.
    films = {"films": meter.sent / FILM_BYTES, "hpf_films": sum(rank >= 6 for rank in WATCHED)}
    show(name, **labels, **films, **experience(players), transports=transports)


def whole_files():
    """Watch on 50 Mbit/s, and then beside bulk downloads at two sites, one with a viewer."""
    with cinema(hls=False) as site:
        set_link(site, 50)
        evening(site, "whole-files", megabits=50)
        afresh(site)
        set_link(site, 50)
        bulk = [site.write(f"bulk{number}", 40 * MIB) for number in range(2)]
        done = threading.Event()

        def download(name, paths):
            started, size = time.monotonic(), 0
            for path in (path for path in paths * 20 if not done.is_set()):
                size += site.watch(name, path, 1e12).length * 1e12
            return size * 8e-6 / (time.monotonic() - started)

        # Each download alternates between a coded film and a file that no cache holds.
        viewings = [
            (c, site.paths[r], PACE, 80) for c, r in zip(site.names[1:], WATCHED, strict=False)
        ]
        with ThreadPoolExecutor() as pool:
            first = pool.submit(download, site.names[0], [bulk[0], site.paths[7]])
            second = pool.submit(download, site.names[1], [site.paths[8], bulk[1]])
            try:
                time.sleep(2)
                players = watch_all(site.watch, viewings)
            finally:
                done.set()
            speeds = [round(each.result(), 1) for each in (first, second)]
        show("beside-bulk", **experience(players), download_megabits=speeds)


def hls():
    """Watch uneven segments on 50 Mbit/s, on 16, and on 25 with a 600 ms round trip and 1% loss."""
    with cinema(hls=True) as site:
        for megabits, loss, delay in ((50, 0, 0), (16, 0, 0), (25, 0.01, 0.3)):
            afresh(site)
            set_link(site, megabits, loss, delay)
            evening(site, "hls", megabits=megabits, loss=loss, round_trip=2 * delay)


def zapping(client, last, seed=0):
    """Return a restless viewer's plays, each as a film's rank, a start and a duration.

    The viewer samples three films for 3 to 15 s each, seeks in half of them, and then watches the
    film of rank `last`.
    """
    pick, plays = random.Random(f"{seed} {client}"), []
    for rank in pick.choices(range(24), zipf(24, 0.6), k=3):
        stay = pick.uniform(3, 15)
        if pick.random() < 0.5:
            plays += (rank, 0, stay / 2), (rank, pick.uniform(20, 120), stay / 2)
        else:
            plays.append((rank, 0, stay))
    return [*plays, (last, 0, 90)]


def zap_all(site, address, plays_of):
    """Run a viewer at each site. Return the link's bytes, HPF's bytes and the viewers' waits."""

    def zap(client, last):
        for rank, start, stay in plays_of(client, last):
            with site.on(client):
                viewer = Viewer(HTTPConnection(address(client), timeout=120), site.library)
                plays.append((rank, viewer.watch(site.paths[rank], PACE, start=start, stay=stay)))

    plays = []
    with metered(site.network.server) as meter:
        watch_all(zap, list(zip(site.names, WATCHED, strict=True)))
    hpf = sum(player.loaded * PACE for rank, player in plays if rank >= 6)
    figures = {"mb": meter.sent / 1e6, "hpf_mb": hpf / 1e6, "of_hpf": meter.sent / hpf}
    return {**figures, "starts": len(plays), **experience([player for _, player in plays])}


def sampling(client, last):
    """Return the plays of a viewer who only samples films, and watches none."""
    return zapping(client, last)[:-1]


def restless(name, *, hls):
    """Run restless viewers with three seeds, and then viewers who only sample films.

    The latter also run through nginx, whose caches hold the films that HPF would choose.
    """
    with cinema(hls=hls) as site:
        for seed in range(3):
            set_link(site, 50)
            show(name, seed=seed, **zap_all(site, site.gateway, partial(zapping, seed=seed)))
            afresh(site)
        set_link(site, 50)
        show(f"{name}-samplers", tool="codedcast", **zap_all(site, site.gateway, sampling))
        for each in site.processes:
            site.kill(each)
        unshape(site)
        with proxy_caches(site, 488 * MIB, slices=not hls):
            warm_nginx(site)
            site.network.server.shape("50mbit", "latency 50ms")
            figures = zap_all(site, lambda name: f"127.0.0.1:{PORT}", sampling)
        show(f"{name}-samplers", tool="nginx", **figures)


def warm_nginx(site):
    """Give each site's nginx the six most popular films, which is its best case."""
    for name in site.names:
        with site.on(name), closing(HTTPConnection("127.0.0.1", PORT)) as proxy:
            for film in (site.library / path for path in site.paths[5::-1]):
                for path in sorted(film.parent.iterdir()) if film.suffix else [film]:
                    proxy.request("GET", f"/files/{path.relative_to(site.library)}")
                    assert proxy.getresponse().read() == path.read_bytes()
    site.network.server.sh("ip link set eth0 gso_max_segs 1; sync")


def restless_files():
    restless("restless-files", hls=False)


def restless_hls():
    restless("restless-hls", hls=True)


def forty_at_one_site():
    """Measure a client's peak memory, with 40 viewers of different uncached films of 4 Mbit/s."""
    with deployment(1) as site:
        site.fill([60 * PACE] * 40)
        site.network.server.sh("ip link set eth0 gso_max_segs 64")
        site.start(1, 0, gateways=True)
        players = watch_all(site.watch, [("c000", path, PACE) for path in site.paths], 0.2)
        megabytes = peak_megabytes(site.processes["c000"])
        show("forty-at-one-site", client_mb=megabytes, **experience(players))


if __name__ == "__main__":
    run(__doc__, whole_files, hls, restless_files, restless_hls, forty_at_one_site)
