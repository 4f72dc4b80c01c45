import random
from http.client import IncompleteRead

from ...testbed import MIB
from ..test_site import PORTS

LARGE = 20 * MIB + 5  # A file of this size is fetched in three slices.
HOUR = {"Cache-Control": "max-age=3600"}


def content(size, seed=0):
    return random.Random(seed).randbytes(size)


def front(site, origin, settings="", *options, clients=1, cache=0, folder=False, patch=""):
    """Start daemons that serve `origin` under web/. `settings` are added to its TOML table."""
    config = site.folder / "server.toml"
    config.write_text(f'[[origin]]\nprefix = "web"\nurl = "{origin.url}"\n{settings}')
    site.serve("--config", config, *options, folder=folder, patch=patch)
    for _ in range(clients):
        site.add_client(cache, *PORTS)
    site.wait_ready()


def get(site, path, headers=None, method="GET", at="c000"):
    return site.get(at, "/web/" + path, headers, method, "site")


def outcome(reply):
    """Return the body of a success, the status of a failure, or "cut" if the body ends short."""
    try:
        body = reply.read()
    except IncompleteRead:
        return "cut"
    return body if reply.status in (200, 206) else reply.status


def read(site, path, headers=None, at="c000"):
    return outcome(get(site, path, headers, at=at))


def part(start, size):
    return {"Range": f"bytes={start}-{start + size - 1}"}
