"""Several people are logged in at once. Each response says whom the origin made it for."""

import random
import signal
from concurrent.futures import ThreadPoolExecutor
from itertools import product

import pytest

from ...testbed import MIB
from ...testbed.origin import Origin, Page
from ..origins.helpers import HOUR, LARGE, content, get, outcome, read
from ..test_site import PORTS
from .helpers import carried, open_front

SITES = {"ann": "c000", "bob": "c000", "cy": "c001", None: "c001"}
WAYS = {"Cookie": "id={}", "Authorization": "Bearer {}", "X-Api-Key": "{}"}
OLD = "Sat, 01 Jan 2000 00:00:00 GMT"
# An origin may rightly send any of these with a page that is for one person.
PERSONAL = [
    {},
    {"Last-Modified": OLD},
    {"Cache-Control": "private"},
    {"Cache-Control": "private, max-age=3600, stale-if-error=3600"},
    {"Cache-Control": "no-store"},
    {"Cache-Control": "no-cache"},
    {"Cache-Control": "max-age=0, stale-while-revalidate=60"},
    {"Cache-Control": "max-age=3600", "Vary": "Cookie, Authorization, X-Api-Key"},
    {"Cache-Control": "max-age=1", "Vary": "*"},
    {"Cache-Control": "public, max-age=3600", "Set-Cookie": "seen=1"},
    {"Cache-Control": "max-age=3600", "CDN-Cache-Control": "private"},
]


def personal(headers, status, size):
    def page(request):
        who = next(filter(None, map(request.headers.get, WAYS)), "nobody")
        return Page(f"<{who}>".encode().ljust(size), headers, status, delay=0.03)

    return page


@pytest.mark.parametrize("seed", [1, 2])
def test_nobody_gets_the_response_of_another(site, origin, seed):
    chance = random.Random(seed)
    for number, (headers, status) in enumerate(product(PERSONAL, (200, 200, 404))):
        origin.pages[f"/{number}"] = personal(headers, status, chance.choice([30, 40_000]))
    origin.pages["/authorized"] = personal(HOUR, 200, 30)
    open_front(site, origin, clients=2, cache=8 * MIB)

    def visit(person, path, way):
        who = WAYS[way].format(person) if person else "nobody"
        reply = get(site, path[1:], {way: who} if person else {}, at=SITES[person])
        body, is_anonymous = reply.read(), False
        if body.startswith(b"<"):
            is_anonymous = body.startswith(b"<nobody>")
            assert is_anonymous or body.startswith(f"<{who}>".encode()), (path, who, body[:30])
        # An origin that gives its anonymous page a lifetime gives that page to everyone.
        is_for_all = path == "/authorized" or "while" in reply.getheader("Cache-Control", "")
        return body.startswith(b"<") and (is_for_all or not (is_anonymous and person))

    def crowds(count):
        """Send crowds that each ask for one page at once, so that their requests are collapsed."""
        visits = []
        for path in chance.choices(list(origin.pages), k=count):
            ways = ["Authorization"] if path == "/authorized" else list(WAYS)
            visits += [(each, path, chance.choice(ways)) for each in chance.sample(list(SITES), 4)]
        with ThreadPoolExecutor(12) as pool:
            return list(pool.map(lambda each: visit(*each), visits))

    assert all(crowds(80)), "somebody who is logged in got the page for everyone"
    origin.down = True
    assert not all(crowds(30))
    origin.down = False
    assert all(crowds(20))
    site.kill("server", signal.SIGKILL)
    assert not all(crowds(6))
    for file in [*site.state.rglob("*"), *site.store("c000").rglob("*")]:
        assert not (file.is_file() and any(x in file.read_bytes() for x in (b"=ann", b"r ann")))


def test_a_film_that_all_fetch_with_cookies_crosses_the_link_once(site, origin):
    origin.pages["/film.mp4"] = Page(film := content(LARGE), HOUR)
    open_front(site, origin, "", "--rate", "200Mbit", clients=2, cache=64 * MIB)

    def watch(person):
        return read(site, "film.mp4", {"Cookie": f"id={person}"}, SITES[person]) == film

    with ThreadPoolExecutor() as pool:
        assert all(pool.map(watch, ["ann", "bob", "cy"]))
    assert origin.sent == len(film) < carried(site) < 1.5 * len(film)


def test_content_behind_a_login_is_not_given_to_a_reader_without_one(site, origin):
    def guarded(request):
        return Page(content(LARGE), HOUR) if request.headers["Authorization"] else Page(status=401)

    origin.pages["/a"] = guarded
    open_front(site, origin, cache=64 * MIB)
    assert read(site, "a", {"Authorization": "Bearer ann"}) == content(LARGE)
    assert outcome(get(site, "a")) == 401


def test_a_redirect_for_one_reader_makes_nothing_public(site, origin):
    def redirect(status, headers):
        page = Page(status=status, headers=headers | {"Location": mirror.url + "ann"})
        return lambda request: page if any(map(request.headers.get, WAYS)) else Page(status=401)

    cases = [("Authorization", 302, HOUR), ("Authorization", 301, {}), ("Cookie", 308, {})]
    cases += [("Cookie", 302, HOUR | {"CDN-Cache-Control": "private"})]
    with Origin() as mirror:
        mirror.pages["/ann"] = Page(b"ann's", {"Cache-Control": "public, max-age=3600"})
        open_front(site, origin, f'redirect-hosts = ["{mirror.authority}"]')
        for number, (way, status, headers) in enumerate(cases):
            origin.pages[f"/{number}"] = redirect(status, headers)
            assert read(site, str(number), {way: "ann"}) == b"ann's"
            assert read(site, str(number)) == 401
        assert not any(way in asked for way in WAYS for asked in mirror.asked("/ann"))


def test_a_shared_file_behind_a_login_is_fetched_again_with_a_readers_cookie(site, origin):
    page = Page(content(MIB), HOUR)
    origin.pages["/a"] = lambda request: page if request.headers["Cookie"] else Page(status=401)
    open_front(site, origin)
    assert read(site, "a", {"Cookie": "id=ann"}) == page.body
    site.kill("c000")
    for chunk in (site.state / "spool").rglob("*"):
        if chunk.is_file():
            chunk.write_bytes(b"")
    site.add_client(0, *PORTS)
    site.wait_ready(["c001"])
    assert read(site, "a", {"Cookie": "id=bob"}, "c001") == page.body
