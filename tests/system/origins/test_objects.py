"""Test how small objects are sent, what room they get in a cache, and how they are removed."""

from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPConnection

import pytest

from ...testbed import MIB, eventually, overriding
from ...testbed.origin import Page
from .helpers import HOUR, content, front, get, read


def tiles(size):
    return lambda request: Page(content(size, request.path), HOUR)


def read_many(site, targets, at="c000"):
    """Request the targets on eight connections. Return each response's status and Cache-Status."""

    def work(some):
        connection, found = HTTPConnection(site.gateway(at, "site"), timeout=60), []
        for target in some:
            connection.request("GET", "/web/" + target)
            (response := connection.getresponse()).read()
            found.append((response.status, response.headers["Cache-Status"]))
        connection.close()
        return found

    with ThreadPoolExecutor(8) as pool:
        return [each for some in pool.map(work, (targets[n::8] for n in range(8))) for each in some]


def is_hit(site, path, at="c000"):
    (response := get(site, path, at=at)).read()
    return response.headers["Cache-Status"] == "codedcast; hit"


def test_an_object_is_sent_once_for_all_sites(site, origin):
    origin.pages["/t"] = tiles(20_000)
    front(site, origin, clients=3, cache=10 * MIB)
    for number in range(20):
        for name in site.names:
            assert read(site, f"t?{number}", at=name) == content(20_000, f"/t?{number}")
    assert len(origin.requests) == 20
    assert 20 * 20_000 < site.status().payload_bytes < 22 * 20_000
    eventually(lambda: [each.objects for each in site.status().clients] == [20] * 3)


def test_a_head_is_no_reason_to_serve_an_empty_body(site, origin):
    origin.pages["/t"] = tiles(5000)
    front(site, origin, cache=MIB)
    for status in ("fwd=uri-miss", "hit"):
        head = get(site, "t", method="HEAD").headers
        assert head["Content-Length"] == "5000" and status in head["Cache-Status"]
    assert site.status().payload_bytes == 0
    assert read(site, "t") == content(5000, "/t") and len(origin.requests) == 1


@pytest.mark.parametrize("absent", [False, True])
def test_a_purge_holds_through_restarts_even_for_a_site_that_missed_it(site, origin, absent):
    origin.pages = {"/a/x": Page(b"old", HOUR), "/b": Page(b"other", HOUR)}
    front(site, origin, cache=MIB)
    assert (read(site, "a/x"), read(site, "b")) == (b"old", b"other")
    eventually(lambda: site.client("c000").objects == 2)
    origin.pages["/a/x"] = Page(b"new", HOUR)
    if absent:
        site.kill("c000")
    assert "Files known there: 1." in site.cli("purge", "web/a").stdout
    if not absent:
        eventually(lambda: site.client("c000").objects == 1)
    for count, name in enumerate(("c000", "server", "c000"), 2):
        site.kill(name)
        site.restart(name)
        site.wait_ready()
        eventually(lambda count=count: site.log("c000").count("connected to") >= count)
    assert (read(site, "a/x"), read(site, "b")) == (b"new", b"other")
    assert len(origin.asked("/b")) == 1


def test_pinning_a_folder_takes_in_its_objects(site, origin):
    origin.pages = {f"/a/{n}": Page(content(2000, n), HOUR) for n in range(3)}
    front(site, origin, cache=MIB)
    assert [read(site, f"a/{n}") for n in range(2)] == [content(2000, n) for n in range(2)]
    site.place(pin=("web/a",))
    assert read(site, "a/2") == content(2000, 2)
    late = site.add_client(MIB, "--site", "127.0.0.1:0")
    eventually(lambda: site.client(late).cached_bytes == 6000 if late in str(site.status()) else 0)
    site.kill("server")
    assert all(read(site, f"a/{n}", at=late) == content(2000, n) for n in range(3))
    assert [len(origin.asked(f"/a/{n}")) for n in range(3)] == [1] * 3


@pytest.mark.parametrize("size", [3000, 200_000])
def test_a_page_that_is_read_takes_the_room_of_films_that_are_not(site, origin, size):
    origin.pages["/page"] = tiles(size)
    site.fill([MIB] * 12)
    front(site, origin, cache=8 * MIB, folder=True)
    site.place(scheme="auto")
    assert site.client("c000").cached_bytes == 8 * MIB
    for _ in range(2):
        assert read(site, "page") == content(size, "/page")
    eventually(lambda: site.client("c000").objects or site.client("c000").cached_bytes < 8 * MIB)
    # The restart below empties the site's memory, as four minutes of waiting would.
    eventually(lambda: '"form": "whole"' in site.cli("explain", "web/page", "--json").stdout)
    site.kill("c000", 15)
    site.restart("c000")
    eventually(lambda: site.log("c000").count("site at") == 2)
    assert is_hit(site, "page")


def test_objects_in_demand_win_room_from_a_placement_and_keep_it_through_the_next(site, origin):
    origin.pages["/t"] = tiles(20_000)
    site.fill([MIB] * 12)
    front(site, origin, cache=8 * MIB, folder=True)
    site.place(scheme="auto")
    targets = [f"t?{number}" for number in range(100)]

    def on_disk():
        read_many(site, targets)
        return site.client("c000").objects == 100

    def after_eviction():
        # The site stores only objects that arrive anew, so a restart empties its memory each time.
        site.kill("c000", 15)
        site.restart("c000")
        site.wait_ready()
        return any(on_disk() for _ in range(10))

    eventually(after_eviction, 100)
    site.place("zipf:1.2", scheme="auto")
    now = site.client("c000")
    assert now.objects == 100 and 7 * MIB < now.cached_bytes < 8.6 * MIB


def test_a_write_reaches_a_site_that_has_what_the_server_has_evicted(site, origin):
    origin.pages = {"/t": tiles(50_000), "/page": Page(b"old", HOUR)}
    tight = overriding("codedcast_server.library.origin.spool", _LEAST_OBJECT_BYTES=200_000)
    tight += overriding("codedcast_host.objects.cache", _MEMORY_BYTES=100_000)
    front(
        site,
        origin,
        "pass-through = true",
        "--spool-size",
        "0",
        clients=2,
        cache=5 * MIB,
        patch=tight,
    )
    assert read(site, "page") == b"old"
    for number in range(20):
        read(site, f"t?{number}")
    eventually(lambda: site.client("c000").objects == 21 and site.status().objects < 5)
    origin.pages["/page"] = Page(b"new", HOUR)
    assert get(site, "page", method="PUT", at="c001").status == 200
    eventually(lambda: read(site, "page") == b"new", 20)
