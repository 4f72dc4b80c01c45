"""Test those rules of a shared cache that show only with pass-through, or with two daemons."""

import threading

from ...testbed import MIB, eventually
from ...testbed.origin import Page
from ..origins.helpers import HOUR, get, read
from .helpers import open_front


def test_a_response_may_vary_by_any_header(site, origin):
    vary = HOUR | {"Vary": "X-Theme"}
    origin.pages["/a"] = lambda request: Page((request.headers["X-Theme"] or "none").encode(), vary)
    open_front(site, origin, clients=2, cache=MIB)
    for at in site.names * 2:
        for theme in ("dark", "light", None):
            assert read(site, "a", theme and {"X-Theme": theme}, at).decode() == (theme or "none")
    assert len(origin.requests) == 3


def test_a_stale_response_is_served_while_it_is_revalidated(site, origin):
    headers = {"Cache-Control": "max-age=100, stale-while-revalidate=3600"}
    origin.pages["/a"] = Page(b"old", headers | {"Age": 200})
    open_front(site, origin, cache=MIB)
    assert read(site, "a") == b"old"
    origin.pages["/a"] = Page(b"new", headers, gate=(gate := threading.Event()))
    reply = get(site, "a")
    assert reply.read() == b"old" and "stale-while-revalidate" in reply.getheader("Cache-Status")
    gate.set()
    eventually(lambda: read(site, "a") == b"new")
    assert len(origin.requests) == 2


def test_cdn_cache_control_and_every_status_with_a_lifetime_are_kept(site, origin):
    origin.pages["/200"] = Page(
        b"a", {"Cache-Control": "no-store", "CDN-Cache-Control": "max-age=99"}
    )
    for status in (203, 302, 400, 404, 410, 500, 599):
        origin.pages[f"/{status}"] = Page(b"a", HOUR, status)
    open_front(site, origin, cache=MIB)
    for path in [*origin.pages] * 2:
        reply = get(site, path[1:])
        assert (f"/{reply.status}", reply.read()) == (path, b"a")
    assert len(origin.requests) == len(origin.pages)


def test_events_reach_their_reader_as_they_happen(site, origin):
    heard = threading.Event()

    def events(request):
        request.wfile.write(b"HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\n\r\ndata: 1\n")
        heard.wait(60)
        return b"data: 2\n"

    origin.pages["/a"] = events
    open_front(site, origin)
    reply = get(site, "a")
    assert reply.readline() == b"data: 1\n"
    heard.set()
    assert reply.read() == b"data: 2\n"
