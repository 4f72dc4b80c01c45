"""Test what an origin is sent, what readers get, and that no reader's request harms another's."""

import hashlib
import json
import threading
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import pytest

from ...conftest import installed
from ...testbed import MIB, eventually, overriding
from ...testbed.origin import Page
from ..test_site import PORTS
from .helpers import HOUR, LARGE, content, front, get, outcome, part, read

QUICK_PINS = overriding("codedcast_server.library.origin.pins", _PIN_SECONDS=0.1)


def cache_status(response):
    response.read()
    return response.headers["Cache-Status"].removeprefix("codedcast; ")


def test_a_pinned_file_outlasts_errors_and_is_fetched_again_after_a_404(site, origin):
    good = origin.pages["/book"] = Page(content(50_000), {"Cache-Control": "max-age=0"})
    front(site, origin, clients=2, cache=MIB, patch=QUICK_PINS)
    site.place(pin=("web/book",))

    def after(page):
        origin.pages["/book"], asked = page, len(origin.requests)
        eventually(lambda: len(origin.requests) > asked + 3)
        return [client.cached_bytes for client in site.status().clients]

    for status in (429, 522, 403):
        assert after(Page(b"no", {"Cache-Control": "no-store"}, status)) == [50_000] * 2
        assert read(site, "book") == (403 if status == 403 else good.body)
    assert site.status().payload_bytes == 0
    after(Page(status=404))
    eventually(lambda: not site.status().files)
    after(good)
    eventually(lambda: after(good) == [50_000] * 2)
    site.kill("server")
    assert read(site, "book", at="c001") == good.body


def test_the_origin_gets_a_url_as_it_was_spelled(site, origin):
    targets = ["report;v=2", "report", "c++.rpm", "c%2B%2B.rpm", "year%3D2020/b", "year=2020/b"]
    targets += ["a//b", "a/b", "%7euser/caf%c3%a9?q=a+b%2f/c&&d=%zz|", "x[1]{2}", "/top", "100%"]
    origin.pages = {f"/{target}": lambda r: Page(r.path.encode(), HOUR) for target in targets}
    large = origin.pages["/big;v=1/c++%3d"] = Page(content(LARGE), HOUR)
    front(site, origin, cache=MIB)
    assert [read(site, each) for each in targets * 2] == [f"/{t}".encode() for t in targets * 2]
    assert [target for target, _ in origin.requests] == [f"/{each}" for each in targets]
    assert read(site, "big;v=1/c++%3d") == large.body
    assert "known there: 2" in site.cli("purge", "web/c++.rpm").stdout


@pytest.mark.parametrize("control", ["no-cache", "max-age=0"])
def test_readers_of_a_page_that_is_made_for_each_get_one_each(site, origin, control):
    def made_anew(request):
        serial = next(serials)
        return Page(content(40_000, serial), {"Cache-Control": control}, delay=0.3 * (not serial))

    origin.pages["/page"], serials = made_anew, count()
    front(site, origin, clients=2, cache=MIB)
    with ThreadPoolExecutor(8) as pool:
        found = set(pool.map(lambda n: read(site, "page", at=site.names[n % 2]), range(24)))
    assert found == {content(40_000, serial) for serial in range(24)}


def test_an_expired_token_harms_only_its_own_reader(site, origin, background):
    body, gate = content(5 * 8 * MIB), threading.Event()

    def signed(request):
        refusals = {
            "token=old": Page(b"expired", status=403, gate=gate),
            "token=gone": Page(status=410),
        }
        return refusals.get(request.path.partition("?")[2]) or Page(body, HOUR)

    origin.pages["/f"] = signed
    front(site, origin, 'ignore-query = ["token"]', clients=2)
    refused = background(read, site, "f?token=old")
    eventually(lambda: origin.requests)
    waiting = background(get, site, "f?token=good", at="c001")
    threading.Timer(0.3, gate.set).start()
    start = (download := waiting.result()).read(MIB)
    assert refused.result() == 403
    assert read(site, "f?token=gone", {"Cache-Control": "no-cache"}) == 410
    for token in ("old", "gone"):
        assert read(site, f"f?token={token}", part(0, 5)) == body[:5]
    assert start + download.read() == body


def test_a_redirects_own_lifetime_counts_under_a_fixed_one(site, origin):
    origin.pages["/maintenance"] = Page(b"back soon")
    origin.pages["/a.deb"] = Page(
        b"", {"Location": "/maintenance", "Cache-Control": "no-store"}, 302
    )
    front(site, origin, 'lifetimes = { "*" = "365d" }', cache=MIB)
    assert read(site, "a.deb") == b"back soon"
    origin.down = True
    assert read(site, "a.deb") == 502
    origin.down, origin.pages["/a.deb"] = False, Page(b"package")
    assert read(site, "a.deb") == b"package"
    assert cache_status(get(site, "a.deb")) == "hit"


def test_readers_get_the_origins_headers(site, origin):
    links = ["</a>; rel=next", "</b>; rel=prev"]
    origin.pages = {
        "/script": Page(
            b"1", {"Vary": "Accept", "Link": links, "Cache-Status": "cdn; hit", **HOUR}
        ),
        "/locked": Page(b"who?", {"WWW-Authenticate": ['Basic realm="a"', "Bearer"]}, 401),
        "/busy": Page(b"later", {"Retry-After": "120"}, 503),
    }
    front(site, origin, clients=0)
    for patch in ("", installed("a71b580")):
        site.add_client(MIB, *PORTS, "--allow-origin", "https://a.example", patch=patch)
    site.wait_ready()
    for _ in ("miss", "hit"):
        headers = get(site, "script", {"Origin": "https://a.example"}).headers
        assert (headers["Vary"], headers.get_all("Link")) == ("Accept, Origin", links)
        assert headers["Access-Control-Allow-Origin"] == "https://a.example"
        assert (headers["X-Content-Type-Options"], headers["Content-Type"]) == (None, None)
        assert headers["Cache-Status"].startswith("cdn; hit, codedcast; ")
    locked, busy = get(site, "locked"), get(site, "busy")
    assert locked.headers.get_all("WWW-Authenticate") == ['Basic realm="a"', "Bearer"]
    assert (busy.status, busy.headers["Retry-After"], busy.read()) == (503, "120", b"later")
    assert get(site, "script", at="c001").headers["Link"] == ", ".join(links)


def test_readers_get_the_origins_etag_and_conditions_count_by_it(site, origin):
    bodies = {"small": content(1000), "large": content(LARGE)}
    origin.pages = {f"/{path}": Page(body, HOUR) for path, body in bodies.items()}
    origin.pages["/weak"] = Page(b"weak", {"ETag": 'W/"a,b"', **HOUR}, etag="none")
    origin.pages["/bare"] = Page(b"bare", HOUR, etag="none")
    front(site, origin, cache=MIB)
    for path, body in bodies.items():
        # S3's ETag is also the body's MD5, and rclone checks it.
        etag = f'"{hashlib.md5(body).hexdigest()}"'
        assert get(site, path, method="HEAD").headers["ETag"] == etag
        assert read(site, path, {"If-Match": etag, "If-Range": etag, **part(3, 4)}) == body[3:7]
        assert [
            read(site, path, {"If-Match": '"x"'}),
            read(site, path, {"If-None-Match": etag}),
        ] == [412, 304]
    conditions = (
        {name: 'W/"a,b"', **part(0, 1)} for name in ("If-Match", "If-None-Match", "If-Range")
    )
    assert [read(site, "weak", each) for each in conditions] == [412, 304, b"weak"]
    assert read(site, "bare", {"If-None-Match": get(site, "bare").headers["ETag"]}) == 304


def test_every_response_has_a_cache_status_and_so_has_the_log(site, origin):
    site.write("file", 2 * MIB)
    origin.pages = {
        "/page": Page(b"page", {"Vary": "Accept", **HOUR}),
        "/large": Page(content(LARGE), HOUR),
        "/brief": Page(b"brief", {"Cache-Control": "max-age=0"}),
        "/own": Page(b"own", {"Cache-Control": "private"}),
        "/cookie": Page(b"own", {"Set-Cookie": "a=b"}),
    }
    front(site, origin, clients=0, folder=True)
    site.add_client(30 * MIB, *PORTS, "--access-log", log := site.folder / "access.log")
    site.wait_ready()
    seen = []

    def status(target, headers=None, method="GET"):
        seen.append(cache_status(site.get("c000", target, headers, method, "site")))
        return seen[-1]

    assert [status("/file", part(0, 9)), status("/file")] == ["fwd=uri-miss", "fwd=partial"]
    eventually(lambda: status("/file") == "hit")
    for target, headers, expected in (
        ("/web/page", {}, "fwd=uri-miss; detail=fetched"),
        ("/web/page", {}, "hit"),
        ("/web/page", {"Accept": "a/b"}, "fwd=vary-miss; detail=fetched"),
        (
            "/web/page",
            {"Cache-Control": "no-cache"},
            "fwd=request; fwd-status=304; detail=revalidated",
        ),
        ("/web/large", part(0, 9), "fwd=uri-miss; detail=fetched"),
        ("/web/large", part(9 * MIB, 9), "fwd=uri-miss"),
        ("/web/large", {}, "fwd=partial"),
        ("/web/large", {}, "hit"),
        ("/web/brief", {}, "fwd=uri-miss; detail=fetched"),
        ("/web/brief", {}, "fwd=stale; fwd-status=304; detail=revalidated"),
        ("/web/own", {}, "fwd=uri-miss; detail=private"),
        ("/web/cookie", {}, "fwd=uri-miss; detail=set-cookie"),
        ("/none", {}, "fwd=uri-miss; detail=not-found"),
        ("/", {}, "fwd=bypass; detail=generated"),
    ):
        assert (target, status(target, headers)) == (target, expected)
    assert status("/file", method="POST") == "fwd=bypass; detail=generated"
    origin.down = True
    assert status("/web/brief") == "fwd=stale; detail=stale-if-error"
    assert status("/web/own") == "fwd=miss; detail=error"
    eventually(lambda: len(log.read_text().splitlines()) == len(seen))
    logged = [
        line.split('"')[-2].removeprefix("codedcast; ") for line in log.read_text().splitlines()
    ]
    assert sorted(logged) == sorted(seen)


def test_explain_takes_urls_and_folders_and_gives_true_reasons(site, origin):
    origin.pages = {
        "/own": Page(b"own", {"Cache-Control": "private"}),
        "/away": Page(b"", {"Location": "http://elsewhere.example/"}, 302),
        "/docs/": Page(b"page", HOUR),
        "/pool/a": Page(b"aa", HOUR),
        "/pool/b": Page(b"bbb", HOUR),
    }
    front(site, origin, cache=MIB)
    assert [read(site, path) for path in ("docs/", "pool/a", "pool/b")] == [b"page", b"aa", b"bbb"]

    def explain(given):
        done = site.cli("explain", given, "--json")
        assert done.returncode == 0, done.stderr
        (only,) = (result := json.loads(done.stdout))["sites"]
        return result["path"], result["files"], result["size"], only["form"], only["cache_status"]

    gateway = f"http://{site.gateway('c000', 'site')}"
    for given in ("web/docs/", origin.url + "docs/", gateway + "/web/docs/"):
        assert explain(given) == ("web/docs/?", 1, 4, "whole", "codedcast; hit")
    assert explain("web/pool") == explain(origin.url + "pool/")
    assert explain("web/pool/") == ("web/pool/", 2, 5, "whole", "codedcast; hit")
    assert explain("web/own") == ("web/own", 0, 0, "none", get(site, "own").headers["Cache-Status"])
    assert "not cached: the origin marks it private" in site.cli("explain", "web/own").stdout
    assert "the origin answers 302" in site.cli("explain", "web/away").stdout
    assert outcome(get(site, "none")) == 404 and site.cli("explain", "web/none").returncode == 2


def test_explain_takes_an_origins_name_on_the_port_that_readers_use(site, origin):
    origin.pages = {"/page": Page(b"page", HOUR)}
    config = site.folder / "server.toml"
    named = origin.url.replace("127.0.0.1", "school.example")
    config.write_text(f'[[origin]]\nprefix = "web"\nurl = "{named}"\n')
    resolving = (
        "import socket\nresolve = socket.getaddrinfo\n"
        "socket.getaddrinfo = lambda host, *a, **k: resolve("
        "'127.0.0.1' if host in ('school.example', b'school.example') else host, *a, **k)\n"
    )
    site.serve("--config", config, folder=False, patch=resolving)
    site.add_client(MIB, *PORTS)
    site.wait_ready()
    assert read(site, "page") == b"page"

    done = site.cli("explain", "http://school.example:8081/page", "--json")
    assert json.loads(done.stdout)["path"] == "web/page"
    assert site.cli("explain", "http://other.example:8081/page").returncode == 2


def test_explain_says_that_a_pinned_file_is_still_being_sent(site, background):
    small, large = site.write("pins/a", 1000), site.write("pins/b", 20 * MIB)
    site.start(1, 30 * MIB, "--rate", "4Mbit")
    background(site.cli, "place", "--pin", "pins", "--popularity", "zipf:1")
    eventually(lambda: site.client("c000").cached_bytes > MIB)

    def explain(path):
        (only,) = json.loads(site.cli("explain", path, "--json").stdout)["sites"]
        return only["form"], only["reason"]

    assert explain(large) == ("partial", "pinned, and still being sent to it")
    assert explain(small) == ("whole", "pinned")


def test_a_private_page_that_was_searched_for_links_is_never_falsely_unmodified(site, origin):
    headers = {"Cache-Control": "private", "Content-Type": "text/html"}
    page = origin.pages["/app/"] = Page(b"one", headers, etag="none")
    front(site, origin)
    etag, page.body = get(site, "app/").headers["ETag"], b"two"
    assert read(site, "app/", {"If-None-Match": etag}) == b"two"


def test_a_pinned_file_serves_an_outage_in_any_spelling_and_after_a_new_plan(site, origin):
    body = content(4 * MIB)
    origin.pages = {f"/{n}": Page(content(4 * MIB, n + 1), HOUR) for n in range(3)}
    origin.pages["/c%2B%2B.rpm"] = Page(body, HOUR)
    front(site, origin, clients=3, cache=6 * MIB)
    site.place(scheme="decentralized", counts=tuple((f"web/{n}", 1) for n in (0, 1, 2, "c++.rpm")))
    assert get(site, "c%2b%2b.rpm", method="HEAD").status == 200
    site.place(scheme="hpf", pin=("web/c++.rpm",))
    site.kill("server")
    assert read(site, "c%2b%2b.rpm") == read(site, "c++.rpm") == body
