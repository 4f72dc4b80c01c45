"""No request waits behind another, and no flood pushes out what is cached."""

import resource
import socket
import threading
import time
from contextlib import ExitStack

import psutil
import pytest

from ...testbed import MIB, eventually, overriding
from ...testbed.origin import Page
from .helpers import HOUR, content, front, read
from .test_objects import is_hit, read_many, tiles

NO_STORE = {"Cache-Control": "no-store"}


@pytest.fixture
def crowd(site):
    """Yield a function that requests each target, from readers who read almost nothing."""
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, 1 << 16), hard))

    def ask(targets):
        host, port = site.gateway("c000", "site").split(":")
        readers = [stack.enter_context(socket.socket()) for _ in targets]
        for reader, target in zip(readers, targets, strict=True):
            reader.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
            reader.settimeout(60)
            reader.connect((host, int(port)))
            reader.sendall(f"GET /web/{target} HTTP/1.1\r\nHost: gateway\r\n\r\n".encode())
        return readers

    with ExitStack() as stack:
        yield ask


@pytest.mark.parametrize("kind", ["dead", "tiles"])
def test_a_film_stays_through_a_flood(site, origin, kind):
    """The server's index limit and the caches are scaled down, so a small flood overfills both."""
    origin.pages = {"/film": Page(content(3 * MIB), HOUR), "/tiles": tiles(4000)}
    origin.pages["/dead"] = Page(bytes(16_000), HOUR, 404)
    bound = overriding("codedcast_server.library.origin.resources", _MOST_WEIGHT=50)
    front(site, origin, clients=2, cache=5 * MIB, patch=bound)
    assert all(read(site, "film", at=name) == content(3 * MIB) for name in site.names)
    found = read_many(site, [f"{kind}?{n}" for n in range(1000)])
    assert {status for status, _ in found} == {200 if kind == "tiles" else 404}
    eventually(lambda: 4.5 * MIB < site.client("c000").cached_bytes < 5.5 * MIB)
    sent = site.status().payload_bytes
    assert all(is_hit(site, "film", name) for name in site.names)
    assert site.status().payload_bytes == sent and len(origin.asked("/film")) == 1


def test_what_a_site_holds_is_not_forgotten_for_the_servers_bound(site, origin):
    origin.pages["/t"] = tiles(70_000)
    bound = overriding("codedcast_server.library.origin.resources", _MOST_WEIGHT=30)
    front(site, origin, cache=20 * MIB, patch=bound)
    for number in range(100):
        read(site, f"t?{number}")
    assert site.status().files == 100 and all(is_hit(site, f"t?{n}") for n in range(100))


@pytest.mark.parametrize("kind", ["paused", "waiting"])
def test_a_crowd_holds_up_no_cached_page_and_no_other_url(site, origin, crowd, kind):
    gate = threading.Event()
    origin.pages = {"/film": Page(content(20 * MIB), HOUR), "/stalled": Page(gate=gate)}
    origin.pages |= {"/page": Page(b"page", HOUR), "/new": Page(b"new", HOUR)}
    front(site, origin, "timeout = 120", cache=50 * MIB)
    assert (read(site, "page"), len(read(site, "film"))) == (b"page", 20 * MIB)
    readers = crowd(["film"] * 520 if kind == "paused" else ["stalled"] * 600)
    if kind == "paused":
        assert all(reader.recv(12) == b"HTTP/1.1 200" for reader in readers)
    eventually(lambda: kind == "paused" or origin.asked("/stalled"))
    assert (read(site, "page"), read(site, "new")) == (b"page", b"new")
    gate.set()


def test_many_slow_urls_hold_up_no_other_of_their_origin(site, origin, crowd):
    origin.pages = {"/slow": Page(gate=(gate := threading.Event())), "/page": Page(b"page")}
    front(site, origin, "timeout = 120")
    readers = crowd([f"slow?{number}" for number in range(100)])
    eventually(lambda: len(origin.asked("/slow")) == 100, 30)
    assert read(site, "page") == b"page"
    gate.set()
    assert all(reader.recv(12) == b"HTTP/1.1 200" for reader in readers)


def test_a_stalled_file_that_has_left_the_spool_holds_up_no_other(site, origin, background):
    origin.pages = {f"/{n}": Page(content(MIB, n), HOUR) for n in range(3)}
    forgetful = overriding("codedcast_server.library.origin.spool", _MEMORY_BYTES=2 * MIB)
    front(site, origin, "timeout = 120", "--spool-size", "0", clients=2, patch=forgetful)
    assert all(read(site, str(n)) == content(MIB, n) for n in range(3))
    origin.pages["/0"].gate = gate = threading.Event()
    stalled = background(read, site, "0", at="c001")
    eventually(lambda: len(origin.asked("/0")) == 2)
    assert read(site, "2", at="c001") == content(MIB, 2)
    assert not stalled.done()
    gate.set()
    assert stalled.result() == content(MIB, 0)


def test_a_file_that_keeps_failing_slowly_is_given_up(site, origin):
    origin.pages = {f"/{n}": Page(content(MIB, n), HOUR) for n in range(3)}
    forgetful = overriding("codedcast_server.library.origin.spool", _MEMORY_BYTES=2 * MIB)
    front(site, origin, "", "--spool-size", "0", clients=2, patch=forgetful)
    assert all(read(site, str(n)) == content(MIB, n) for n in range(3))
    origin.pages["/0"] = Page(status=503, headers={"Retry-After": "1"})
    assert read(site, "0", at="c001") in (502, 503) and len(origin.asked("/0")) < 12


def test_a_page_overtakes_downloads_that_are_starting(site, origin, crowd):
    origin.pages = {"/big": tiles(2 * MIB), "/page": Page(content(100_000), HOUR)}
    front(site, origin, "", "--rate", "10Mbit")
    crowd([f"big?{number}" for number in range(20)])
    eventually(lambda: site.status().files >= 20 and site.status().payload_bytes)
    before = site.status().payload_bytes
    assert read(site, "page") == content(100_000)
    assert site.status().payload_bytes - before < 8 * MIB


def test_paused_private_downloads_take_a_bounded_memory(site, origin, crowd):
    origin.pages["/own"] = Page(content(12 * MIB), NO_STORE)
    front(site, origin)
    client = psutil.Process(site.processes["c000"].pid)
    before, sent = client.memory_info().rss, []
    assert all(reader.recv(12) == b"HTTP/1.1 200" for reader in crowd(["own"] * 150))

    def has_settled():
        time.sleep(0.5)
        sent.append(site.status().payload_bytes)
        return len(sent) > 1 and sent[-1] == sent[-2]

    eventually(has_settled, 120)
    assert client.memory_info().rss - before < 80 * MIB
    assert read(site, "own") == content(12 * MIB)
