"""When an origin takes seconds to send a slice, readers must get the bytes as they arrive."""

import signal
from itertools import count

import pytest

from ...testbed import MIB
from ...testbed.origin import Page
from ..origins.helpers import HOUR, content, front, get, outcome, part, read
from .helpers import carried

CRAWL, FAST = 40_000, 1e9  # These speeds are in bytes a second.


@pytest.mark.parametrize(("start", "etag"), [(0, "strong"), (9 * MIB + 7, "strong"), (5, "none")])
def test_the_first_bytes_do_not_wait_for_a_slice(site, origin, start, etag):
    origin.pages["/a"] = page = Page(content(12_000_000), HOUR, etag=etag, pace=CRAWL)
    page.pace *= 1 + 12 * (start > MIB)
    front(site, origin, cache=32 * MIB)
    reply = get(site, "a", {"Range": f"bytes={start}-"} if start else {})
    assert reply.read(20_000) == page.body[start:][:20_000] and origin.sent < 7 * MIB
    page.pace = FAST
    assert reply.read() == page.body[start + 20_000 :]
    assert read(site, "a") == page.body and (start or origin.sent == len(page.body))


def test_a_sites_readers_share_one_copy_and_the_site_keeps_it(site, origin):
    origin.pages["/a"] = page = Page(content(4 * MIB), HOUR, pace=CRAWL)
    front(site, origin, cache=32 * MIB)
    replies = [get(site, "a") for _ in range(5)]
    page.pace = FAST
    assert all(reply.read() == page.body for reply in replies)
    assert read(site, "a") == page.body and carried(site) < 2.5 * len(page.body)


def test_a_download_outlasts_a_restart_of_the_server(site, origin):
    origin.pages["/a"] = page = Page(content(2 * MIB), HOUR, pace=CRAWL)
    front(site, origin, cache=32 * MIB)
    reply = get(site, "a")
    site.kill("server", signal.SIGTERM)
    page.pace = FAST
    site.restart("server")
    assert reply.read() == page.body


@pytest.mark.parametrize("etag", ["strong", "weak"])
def test_a_file_that_changes_after_its_first_bytes_is_not_resumed(site, origin, etag):
    old = Page(content(2 * MIB), HOUR, etag=etag, pace=CRAWL, fault=(80_000, "short"))
    new, uses = Page(content(2 * MIB, 1), HOUR, etag=etag), count()
    origin.pages["/a"] = lambda request: new if next(uses) else old
    front(site, origin)
    reply = get(site, "a")
    assert outcome(reply) in ("cut", new.body)
    if reply.getheader("ETag") != get(site, "a", method="HEAD").getheader("ETag"):
        assert read(site, "a", part(9, 9) | {"If-Range": reply.getheader("ETag")}) == new.body
    else:  # A busy machine may see the break before it has passed on any byte.
        assert read(site, "a") == new.body and not reply.length


def test_a_stale_copy_stays_until_its_successor_is_complete(site, origin):
    def dying(request):
        origin.down = True
        return Page(content(100_000, 1), stale, pace=CRAWL, fault=(40_000, "short"))

    stale = {"Cache-Control": "max-age=0, stale-if-error=3600"}
    origin.pages["/a"] = old = Page(content(100_000), stale)
    front(site, origin, cache=8 * MIB)
    assert read(site, "a") == old.body
    origin.pages["/a"] = dying
    assert read(site, "a") == read(site, "a") == old.body
