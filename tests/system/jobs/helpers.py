import time
from datetime import datetime, timedelta

from ...testbed.faults import steer, wrong_clock
from ..test_site import PORTS

HOURS = "--fill-hours", "01:00-06:00"


def start(site, caches, *options, patch="", folder=True):
    site.serve(*options, patch=patch, folder=folder)
    for size in caches:
        site.add_client(size, *PORTS)
    site.wait_ready()


def folder(site, name, sizes):
    return [site.write(f"{name}/{number:03}", size) for number, size in enumerate(sizes)]


def serves(site, name, paths):
    return all(site.get(name, path).read() == (site.library / path).read_bytes() for path in paths)


def sent(site):
    return site.status().placement_wire_bytes


def set_clock(site, hour):
    """Set the server's clock to that hour of tomorrow. Return the `patch` that it needs."""
    tomorrow = datetime.combine(datetime.now() + timedelta(1), datetime.min.time())
    steer(site.folder / "clock", (tomorrow + timedelta(hours=hour)).timestamp() - time.time())
    return wrong_clock(site.folder / "clock")
