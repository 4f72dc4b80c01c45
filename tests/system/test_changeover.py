"""Test what a site serves if the link fails while a pinned repository is published again."""

import shutil
import time

import pytest

from ..testbed import MIB, eventually
from ..testbed.faults import flaky_mount, steer
from .test_site import PORTS, get, start


def put(site, path, size):
    (site.library / path).parent.mkdir(parents=True, exist_ok=True)
    (site.library / site.write("incoming", size)).replace(site.library / path)
    return (site.library / path).read_bytes()


def publish(site, folder="repo"):
    sizes = {f"{folder}/Packages": 5 * MIB, f"{folder}/Release": 500}
    return {path: put(site, path, size) for path, size in sizes.items()}


def pinned_repository(site, others=0, patch=""):
    site.fill([MIB] * others)
    old = publish(site) | {"repo/pool/a.deb": put(site, "repo/pool/a.deb", 1000)}
    site.serve("--rate", "32Mbit", patch=patch)
    site.add_client(12 * MIB, *PORTS)
    site.wait_ready()
    site.place(pin=("repo",))
    site.wait_whole("c000", "repo/")
    return old


def until_sent(site, size):
    before = site.status().placement_wire_bytes
    eventually(lambda: site.status().placement_wire_bytes > before + size, 20)


def serves(site, files):
    return all(get(site, "/" + path).read() == content for path, content in files.items())


@pytest.mark.parametrize("also", ["added", "removed"])
def test_the_old_set_keeps_its_listings_and_its_404s(site, also):
    old = pinned_repository(site)
    if also == "added":
        put(site, "repo/InRelease", 600)
        time.sleep(1.5)
    else:
        (site.library / "repo/pool/a.deb").unlink()
    publish(site)
    until_sent(site, MIB)
    site.kill("server")
    assert serves(site, old)
    assert [get(site, path).status for path in ("/repo/InRelease", "/repo/")] == [404, 200]


def test_the_old_set_is_not_evicted_as_the_publishers_backup(site):
    old = pinned_repository(site, others=7)
    publish(site, "next")
    shutil.copytree(site.library / "repo/pool", site.library / "next/pool")
    (site.library / "repo").rename(site.library / "repo.old")
    (site.library / "next").rename(site.library / "repo")
    until_sent(site, MIB)
    site.kill("server")
    assert serves(site, old)


def test_a_new_file_that_cannot_be_read_is_waited_for(site):
    old = pinned_repository(site, patch=flaky_mount(orders := site.folder / "orders"))
    new = publish(site)
    until_sent(site, 0)
    steer(orders, "read Packages")
    time.sleep(5)  # This is longer than the server waits for a publisher to finish.
    site.kill("server")
    assert serves(site, old) or serves(site, new)


def test_a_pinned_file_that_keeps_changing_does_not_flush_the_cache(site):
    paths = site.fill([MIB] * 6)
    put(site, "pin/status", MIB)
    start(site, cache=10 * MIB)
    site.place(pin=("pin",))
    for _ in range(6):
        put(site, "pin/status", MIB)
        until_sent(site, MIB - 1)
    site.kill("server")
    assert [get(site, "/" + path).status for path in paths] == [200] * 6
