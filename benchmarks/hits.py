"""Compare the processor time of hits and misses with that of nginx's proxy cache.

Both caches run on one client host, in front of the same nginx origin on the server's host. The time
is the kernel's count for the site and the server together, or for the proxy's processes. This
benchmark needs nginx and wrk.
"""

import random
import re
import statistics
from contextlib import contextmanager

import psutil

from tests.testbed import MIB
from tests.testbed.nginx import PORT, nginx

from .common import deployment, run, show
from .origins import LOCAL

SECONDS, TRIALS = 4, 3
OBJECTS, FILES = "/o/%09d", "/files/%09d"
HOT_OBJECTS = 1000
# Each request has a browser's headers, and is for one of `count` URLs, at random or in order.
SCRIPT = """
local path, first, count, at_random, sent
function init(given)
    path, first, count, at_random = given[1], tonumber(given[2]), tonumber(given[3]), given[4]
    sent = 0
    wrk.headers["User-Agent"] = "Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Firefox/140.0"
    wrk.headers["Accept"] = "image/avif,image/webp,image/png,image/*;q=0.8,*/*;q=0.5"
    wrk.headers["Accept-Language"] = "en-GB,en;q=0.5"
    wrk.headers["Accept-Encoding"] = "gzip, deflate, br, zstd"
    wrk.headers["Referer"] = "http://school.example/map"
    wrk.headers["Connection"] = "keep-alive"
end
function request()
    sent = sent + 1
    local number = at_random == "random" and math.random(count) - 1 or (sent - 1) % count
    return wrk.format("GET", string.format(path, first + number))
end
function done(summary)
    io.write(string.format("took %.0f %.0f\\n", summary.requests, summary.bytes))
end
"""


class Load:
    """A load runs wrk on the client's host, and measures the processor time of `processes`."""

    def __init__(self, site, address, processes):
        self._site, self._address, self.processes = site, address, processes
        self.microseconds = self.received = 0  # These describe the latest run.
        self._script = site.folder / "load.lua"
        self._script.write_text(SCRIPT)

    def __call__(self, path, first, count, order="random", seconds=SECONDS, connections=16):
        """Run wrk. Return the processor microseconds per request, and the number of requests."""
        before = self._spent()
        report = self._site.host("c000").sh(
            f"wrk -t1 -c{connections} -d{seconds}s --timeout 30s -s {self._script} "
            f"http://{self._address} -- {path} {first} {count} {order}"
        )
        assert "Non-2xx" not in report and "Socket errors" not in report, report
        requests, self.received = map(int, re.search(r"took (\d+) (\d+)", report).groups())
        self.microseconds = (self._spent() - before) * 1e6
        return self.microseconds / max(requests, 1), requests

    def fill(self, path, count, **options):
        """Fill the cache by requesting each URL at least twice."""
        for seconds in (2, 8, 32, 128):
            if self(path, 0, count, "order", seconds, **options)[1] > 2 * count:
                return
        raise AssertionError("the cache is too slow to be filled")

    def _spent(self):
        return sum(sum(each.cpu_times()[:2]) for each in self.processes())


def load_on_daemons(site):
    def processes():
        return [psutil.Process(each.pid) for each in site.processes.values()]

    return Load(site, site.gateway("c000", "site"), processes)


@contextmanager
def origin_of(site, size):
    """Run an origin that serves `size` distinct, incompressible bytes at each `/o/NUMBER`.

    It serves the library's files at all other paths.
    """
    letters = [bytes([n]) for n in range(256) if n not in b'\0"$\\']
    filler = b"".join(random.Random(0).choices(letters, k=size - len(OBJECTS % 0)))
    parts = [filler[start : start + 2000] for start in range(0, len(filler), 2000)]
    settings = b"".join(b'set $p%d "%s";\n' % each for each in enumerate(parts))
    body = "".join(f"$p{number}" for number in range(len(parts)))
    (site.folder / "object.conf").write_bytes(settings + f'return 200 "$uri{body}";'.encode())
    server = f"""expires 1d; keepalive_requests 1000000; server {{ listen {PORT};
        root {site.library}; location /o/ {{ default_type image/png; add_header ETag '"$uri"';
        include {site.folder}/object.conf; }} }}"""
    with nginx(site.folder / "origin", site.network.server, server):
        yield


@contextmanager
def proxy_cache(site, sendfile):
    """Run nginx's proxy cache as an operator would set it up, with one worker and no log."""
    home = site.folder / "proxy"
    proxy = f"""proxy_cache_path {home}/cache levels=1:2 keys_zone=all:64m max_size=20g
            inactive=30d use_temp_path=off;
        upstream origin {{ server {site.network.server.address}:{PORT}; keepalive 16; }}
        keepalive_requests 1000000;
        server {{ listen {PORT}; location / {{ proxy_pass http://origin; proxy_cache all;
            proxy_http_version 1.1; proxy_set_header Connection ""; }} }}"""

    def processes():
        master = psutil.Process(int((home / "pid").read_text()))
        return [master, *master.children()]

    with nginx(home, site.host("c000"), proxy, sendfile=sendfile):
        yield Load(site, f"127.0.0.1:{PORT}", processes)


@contextmanager
def side_by_side(*, folder=False, sites=1, sendfile=True):
    with deployment(sites) as site, origin_of(site, 10_000), proxy_cache(site, sendfile) as theirs:
        for number in range(HOT_OBJECTS):
            site.write(FILES[1:] % number, 10_000)
        site.write("large/0", 256 * MIB)
        site.serve(*() if folder else ("--origin", LOCAL), folder=folder)
        for _ in range(sites):
            site.add_client("4GB", "--site", "127.0.0.1:0")
        site.wait_ready()
        yield load_on_daemons(site), theirs


def compare(name, loads, measure):
    """Measure the two caches in turn, and report the median of each one's trials."""
    trials = [[measure(load, trial) for load in loads] for trial in range(TRIALS)]
    ours, theirs = map(statistics.median, zip(*trials, strict=True))
    show(name, microseconds=ours, nginx_microseconds=theirs, ratio=ours / theirs)


def small_hit():
    for name, path, folder in (("hit", OBJECTS, False), ("hit-in-a-folder", FILES, True)):
        with side_by_side(folder=folder) as loads:
            for load in loads:
                load.fill(path, HOT_OBJECTS)
            compare(name, loads, lambda load, _, path=path: load(path, 0, HOT_OBJECTS)[0])


def large_hit():
    """Read one file of 256 MiB again and again, and report the processor time per MiB."""

    def measure(load, trial):
        load("/large/%d", 0, 1, connections=1)
        return load.microseconds * MIB / load.received

    # With sendfile, nginx never touches the bytes. Without it, which is the default, it copies
    # them.
    for name, options in (
        ("large-hit", {}),
        ("large-hit-in-a-folder", {"folder": True}),
        ("large-hit-without-sendfile", {"sendfile": False}),
    ):
        with side_by_side(**options) as loads:
            for load in loads:
                load.fill("/large/%d", 1, connections=1)
            compare(name, loads, measure)


def miss():
    with side_by_side() as loads:
        compare("miss", loads, lambda load, trial: load(OBJECTS, trial * 10**7, 10**7, "order")[0])


if __name__ == "__main__":
    run(__doc__, small_hit, large_hit, miss)
