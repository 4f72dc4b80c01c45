"""Fresh content must stay fresh through a restart, and a restart must not cut a response short."""

import errno
import signal
import time

import pytest

from ...testbed import MIB, eventually
from ...testbed.faults import steer, wrong_clock
from ...testbed.origin import Page
from ..test_site import PORTS
from .helpers import HOUR, LARGE, content, front, get, outcome, read

STRICT = {"Cache-Control": "max-age=3600, must-revalidate"}
SIZES = {"object": 3000, "file": 300_000, "sliced": LARGE}


def publish(origin, headers):
    origin.pages = {f"/{name}": Page(content(size), headers) for name, size in SIZES.items()}
    origin.pages["/moved"] = Page(b"", {"Location": "http://else.example/", **headers}, 301)
    origin.pages["/dead"] = Page(b"none", headers, 404)
    return {name: content(size) for name, size in SIZES.items()} | {"moved": 301, "dead": 404}


def read_all(site, names, at="c000"):
    return {name: read(site, name, at=at) for name in names}


def restart(site, name, number=signal.SIGKILL):
    starts = site.log(name).count("site at")
    site.kill(name, number)
    site.restart(name)
    eventually(lambda: name == "server" or site.log(name).count("site at") > starts)


def until_stored(site):
    eventually(lambda: site.client("c000").objects == site.status().objects == 3)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_nothing_fresh_is_revalidated_after_both_daemons_restart(site, origin, number):
    expected = publish(origin, HOUR)
    front(site, origin, cache=50 * MIB)
    assert read_all(site, expected) == expected
    until_stored(site)
    # Wait for the spool, which writes small chunks late, such as the large file's last one.
    eventually(lambda: len(list((site.state / "spool").iterdir())) == 2 + LARGE // MIB)
    asked = len(origin.requests)
    for name in ("server", "c000"):
        restart(site, name, number)
    site.wait_ready()
    assert read_all(site, expected) == expected and site.status().payload_bytes == 0
    late = site.add_client(0, *PORTS)
    site.wait_ready()
    assert read_all(site, expected, late) == expected
    assert len(origin.requests) == asked


@pytest.mark.parametrize("renewed", [False, True])
def test_a_site_that_restarts_without_its_link_serves_what_is_fresh(site, origin, renewed):
    expected = publish(
        origin, {"Cache-Control": "max-age=1, must-revalidate"} if renewed else STRICT
    )
    front(site, origin, cache=50 * MIB)
    assert read_all(site, expected) == expected
    if renewed:
        time.sleep(1.1)
        publish(origin, STRICT)
        assert read_all(site, expected) == expected
    until_stored(site)
    site.kill("server")
    restart(site, "c000", signal.SIGTERM if renewed else signal.SIGKILL)
    assert read_all(site, expected) == expected


@pytest.mark.parametrize("offset", [-1.7e9, -86_400, 86_400])
def test_a_wrong_clock_makes_nothing_fresh_for_longer(site, origin, offset):
    expected, clock = publish(origin, STRICT), wrong_clock(orders := site.folder / "clock")
    front(site, origin, clients=0, patch=clock)
    site.add_client(50 * MIB, *PORTS, patch=clock)
    site.wait_ready()
    assert read_all(site, expected) == expected
    until_stored(site)
    for name in ("c000", "server"):
        site.kill(name)
    steer(orders, offset)
    origin.pages = {f"/{name}": Page(b"new", STRICT) for name in expected}
    for name in ("server", "c000"):
        restart(site, name)
    site.wait_ready()
    for _ in range(2):
        assert set(read_all(site, expected).values()) == {b"new"}
    assert len(origin.asked("/object")) == 2


def test_responses_pause_when_the_server_is_killed_as_they_begin(site, origin):
    sizes = [LARGE, 3 * MIB, 12 * MIB]
    origin.pages = {f"/{n}": Page(content(size, n), HOUR) for n, size in enumerate(sizes)}
    front(site, origin, "", "--rate", "200Mbit")
    for number, size in enumerate(sizes):
        first = (response := get(site, str(number))).read(1)
        restart(site, "server")
        assert first + outcome(response) == content(size, number)


@pytest.mark.parametrize("size", [3000, 300_000])
def test_no_crash_brings_back_what_a_write_or_a_purge_has_replaced(site, origin, size):
    names = "written", "a%3Db"
    origin.pages = {f"/{name}": Page(content(size), HOUR) for name in names}
    front(site, origin, "pass-through = true", cache=MIB)
    assert set(read_all(site, names).values()) == {content(size)}
    eventually(lambda: site.client("c000").cached_bytes >= size)
    origin.pages = {f"/{name}": Page(b"new", HOUR) for name in names}
    assert not site.cli("purge", "web/a=b").returncode
    assert get(site, "written", method="PUT").status == 200
    for name in ("server", "c000"):
        restart(site, name)
    site.wait_ready()
    assert set(read_all(site, names).values()) == {b"new"}


def test_a_changed_setting_applies_to_what_is_stored(site, origin):
    origin.pages["/a"] = Page(b"old")
    front(site, origin, 'lifetimes = { "*" = "30d" }', cache=MIB)
    assert read(site, "a") == b"old"
    eventually(lambda: site.status().objects and (site.state / "purges.json").exists())
    origin.pages["/a"], config = Page(b"new"), site.folder / "server.toml"
    config.write_text(config.read_text().replace("30d", "0s"))
    restart(site, "server")
    eventually(lambda: read(site, "a") == b"new", 20)


def test_a_lifetime_that_a_revalidation_has_ended_stays_so(site, origin):
    origin.pages["/a"] = Page(b"old", HOUR)
    front(site, origin, cache=MIB)
    assert read(site, "a") == b"old"
    eventually(lambda: site.status().objects and site.client("c000").objects)
    origin.pages["/a"].headers = no_cache = {"Cache-Control": "no-cache"}
    assert read(site, "a", no_cache) == b"old"
    for name in ("server", "c000"):
        restart(site, name, signal.SIGTERM)
    site.wait_ready()
    origin.pages["/a"].body = b"new"
    assert read(site, "a") == b"new"


def test_a_small_file_that_the_server_has_forgotten_comes_back_as_an_object(site, origin):
    origin.pages["/a"] = Page(content(5000), {"Cache-Control": "no-cache"})
    front(site, origin)
    assert not site.request({"c000": "web/a"}).failed and read(site, "a") == content(5000)
    site.kill("server")
    (site.state / "origins.sqlite").unlink()
    site.restart("server")
    site.wait_ready()
    assert read(site, "a") == content(5000)
    eventually(lambda: site.status().objects == 1)


def fill_up(folder):
    with (folder / "filler").open("wb", buffering=0) as filler, pytest.raises(OSError) as full:
        while True:
            filler.write(bytes(1 << 16))
    assert full.value.errno == errno.ENOSPC


@pytest.mark.parametrize("name", ["server", "c000"])
def test_a_daemon_starts_on_a_full_disk(site, origin, root, program, name):
    (disk := site.state if name == "server" else site.folder / name).mkdir(parents=True)
    assert program("mount", "-t", "tmpfs", "-o", "size=64m", "none", disk).returncode == 0
    try:
        expected = publish(origin, HOUR)
        front(site, origin, "", "--copy-client-token", disk / "copy", cache=50 * MIB)
        assert read_all(site, expected) == expected
        until_stored(site)
        site.kill(name)
        fill_up(disk)
        restart(site, name)
        site.wait_ready()
        origin.pages |= {"/new": Page(b"new", HOUR), "/more": Page(content(MIB), HOUR)}
        expected |= {"new": b"new", "more": content(MIB)}
        assert read_all(site, expected) == expected and "is full" in site.log(name)
        assert len(origin.asked("/object")) == len(origin.asked("/file")) == 1
        (disk / "filler").unlink()
        origin.pages["/later"] = Page(b"later", HOUR)
        assert read(site, "later") == b"later"
        eventually(lambda: min(site.client("c000").objects, site.status().objects) > 3)
        assert site.kill(name, signal.SIGTERM) == 0
    finally:
        program("umount", "--lazy", disk)
