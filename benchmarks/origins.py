"""Measure codedcast in front of a real nginx origin, which runs on the server's host.

The kernel counts the bytes on the link.
"""

import os
import subprocess
import time
from contextlib import ExitStack, contextmanager
from http.client import HTTPConnection
from itertools import islice

import numpy as np
import trio

from codedcast import zipf
from codedcast_protocol.control import messages
from codedcast_protocol.control.resources import Request
from codedcast_protocol.limits import LEVEL
from tests.testbed import MIB, eventually
from tests.testbed.nginx import PORT, nginx
from tests.testbed.packages import apt_root, debian_repository

from .common import deployment, metered, peak_megabytes, run, show
from .stand_ins import connect
from .viewers import add_films, evening, set_link, unshape, watch_all

LOCAL = f"http://127.0.0.1:{PORT}"


@contextmanager
def origin(site, more=""):
    """Serve the library's folder with nginx. Yield a function that counts the bytes it has sent.

    The codedcast server is not given the folder, so it has to ask this origin.
    """
    log = site.folder / "access.log"
    server = f"server {{ listen {PORT}; root {site.library}; access_log {log}; {more} }}"
    with nginx(site.folder / "nginx", site.network.server, server):
        yield lambda: sum(int(line.split('"')[2].split()[1]) for line in log.open())


def start(site, clients, cache_size, *options, url=LOCAL):
    site.serve("--origin", url, *options, folder=False)
    for _ in range(clients):
        site.add_client(cache_size, "--http", "127.0.0.1:0", "--site", "127.0.0.1:0")
    site.wait_ready()


def cinema(name, *, hls):
    """Run the films of `viewers` through an origin, with placement from the origin's access log.

    The server's spool holds a tenth of the library.
    """
    with deployment(12) as site, origin(site) as sent:
        add_films(site, hls=hls)
        with site.on("server"):
            reader = HTTPConnection("127.0.0.1", PORT)
            for path, chance in zip(site.paths, zipf(24, 0.6), strict=True):
                for _ in range(round(5000 * chance)):
                    reader.request("GET", "/" + path, headers={"If-None-Match": "*"})
                    reader.getresponse().read()
        unshape(site)
        start(site, 12, "488MiB", "--spool-size", "192MiB")
        done = site.cli("place", "--popularity", site.folder / "access.log", seconds=900)
        show(
            "plan", plan=site.status().plan, errors=done.stderr, origin_mb=(before := sent()) / 1e6
        )
        site.network.server.sh("ip link set eth0 gso_max_segs 1; sync")
        set_link(site, 50)
        evening(site, name)
        show(name, origin_mb=(sent() - before) / 1e6, spool_mb=site.status().spool_bytes / 1e6)


def whole_files():
    cinema("whole-files", hls=False)


def hls():
    cinema("hls", hls=True)


def apt():
    """Twelve sites, 3 s apart, update and download 30 packages through their proxy."""
    random = np.random.default_rng(0)
    sizes = np.append(random.lognormal(12.5, 1.5, 29).astype(int), 20 * MIB)
    packages = {f"p{number}": random.bytes(size) for number, size in enumerate(sizes.tolist())}
    with deployment(12) as site, origin(site) as sent:
        debian_repository(site.library / "debian", packages)
        url = f"http://{site.network.server.address}:{PORT}"

        def download(tool, name, proxy):
            environment = apt_root(
                root := site.folder / tool / name, f"{url}/debian stable main", proxy
            )
            for command in (["update"], ["download", *packages]):
                with site.on(name):
                    options = {"cwd": root, "env": environment | {"PATH": os.environ["PATH"]}}
                    subprocess.run(["apt-get", "-qq", *command], check=True, timeout=600, **options)
            assert {p.name.split("_")[0]: p.read_bytes() for p in root.glob("*.deb")} == packages

        def measure(tool, proxy):
            before = sent()
            with metered(site.network.server) as meter:
                watch_all(download, [(tool, name, proxy(name)) for name in site.names], 3)
            copies = {"link": meter.sent / sizes.sum(), "origin": (sent() - before) / sizes.sum()}
            show("apt", tool=tool, mb=sizes.sum() / 1e6, **copies, seconds=meter.seconds)

        site.network.server.shape("50mbit")
        start(site, 12, "200MB", url=url)
        measure("codedcast", lambda name: f"http://{site.gateway(name, 'site')}")
        with ExitStack() as stack:
            for name in site.names:
                stack.enter_context(_apt_cacher(site, name))
            measure("apt-cacher-ng", lambda name: "http://127.0.0.1:3142")


@contextmanager
def _apt_cacher(site, name):
    (folder := site.folder / "cacher" / name).mkdir(parents=True)
    settings = f"CacheDir={folder}", f"LogDir={folder}", "ForeGround=1", f"AllowUserPorts={PORT}"
    process = site.host(name).spawn(
        ["apt-cacher-ng", *settings, "Port=3142"], env={"PATH": os.environ["PATH"]}
    )
    try:
        eventually(lambda: ":3142 " in site.host(name).sh("ss -ltn"))
        yield
    finally:
        process.kill()
        process.wait()


def large_file():
    """Time a range in the middle of 20 GB, a lone download, and a fresh hit on a long path."""

    def timed_get(path, headers=None):
        began = time.monotonic()
        body = site.get("c000", path, headers).read()
        return body, time.monotonic() - began

    with deployment(2) as site, origin(site, "expires 1h;") as sent:
        with (site.library / "disk").open("wb") as stream:
            stream.seek(middle := 10**10)
            stream.write(expected := os.urandom(65_536))
            stream.truncate(2 * middle)
        paths = site.fill([64 * MIB, 64 * MIB, 100_000])
        site.network.server.shape("50mbit")
        start(site, 2, "200MB")
        body, seconds = timed_get("disk", {"Range": f"bytes={middle}-{middle + 65_535}"})
        time.sleep(2)
        show("middle", right=body == expected, seconds=seconds, origin_mb=sent() / 1e6)
        for delay, path in zip((0, 0.3), paths, strict=False):
            if delay:
                set_link(site, 50, delay=delay)
            body, seconds = timed_get(path)
            right = body == (site.library / path).read_bytes()
            show(
                "lone-download",
                round_trip=2 * delay,
                right=right,
                megabits=len(body) * 8e-6 / seconds,
            )
        show("fresh-hit", seconds=[round(timed_get(paths[2])[1], 3) for _ in range(3)])


def million():
    """Ask the server for a million distinct URLs with small responses, from a stand-in site."""
    total, at_once = int(os.environ.get("URLS", 1_000_000)), 500

    async def ask():
        async with trio.open_nursery() as nursery:
            with site.on("server"):
                connection, send = await connect(site, nursery)
            send(messages.Join("stand-in", b"secret", 0, LEVEL))
            requests = (
                Request(n, name := f"item/{n % 977}/{n}.json?v=1", counted=True, target=name)
                for n in range(total)
            )
            for request in islice(requests, at_once):
                send(request)
            answered, began = 0, time.monotonic()
            while answered < total:
                if isinstance(
                    answer := await connection.receive(messages.FROM_SERVER), messages.Response
                ):
                    assert answer.metadata.status == 200
                    answered += 1
                    for request in islice(requests, 1):
                        send(request)
                    if answered % (total // 10) == 0:
                        now, state = (
                            await trio.to_thread.run_sync(site.status),
                            site.state.glob("*.sqlite"),
                        )
                        show(
                            "million",
                            urls=answered,
                            files=now.files,
                            seconds=time.monotonic() - began,
                            server_mb=peak_megabytes(site.processes["server"]),
                            state_mb=sum(path.stat().st_size for path in state) / 1e6,
                        )
            nursery.cancel_scope.cancel()

    replies = "location / { access_log off; expires 1h; return 200 $request_uri; }"
    with deployment(1) as site, origin(site, replies):
        start(site, 1, "10MB")
        trio.run(ask)


if __name__ == "__main__":
    run(__doc__, whole_files, hls, apt, large_file, million)
