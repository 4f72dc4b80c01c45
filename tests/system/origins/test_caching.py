"""Test a shared cache's rules end to end, from the origin to the reader."""

import signal
import time
from concurrent.futures import ThreadPoolExecutor

from ...testbed import MIB, eventually
from ...testbed.origin import Origin, Page
from .helpers import HOUR, LARGE, content, front, get, part, read

SECRET = "s3cr3t-t0ken-0f-the-0rigin"


def controlled(value, body=b"old", **more):
    return Page(body, {"Cache-Control": value}, **more)


def test_fresh_content_is_not_asked_for_and_stale_content_is_revalidated(site, origin):
    origin.pages = {
        "/fresh": controlled("max-age=3600"),
        "/brief": controlled("max-age=1"),
        "/always": controlled("no-cache"),
        "/aged": Page(b"old", {"Age": "3600", **HOUR}),
        "/pool/a.deb": controlled("no-cache"),
    }
    front(site, origin, 'lifetimes = { "pool/*" = "30d" }', cache=MIB)
    assert {read(site, path[1:]) for path in [*origin.pages] * 2} == {b"old"}
    assert len(origin.asked("/fresh")) == 1
    assert origin.asked("/always")[1]["If-None-Match"]
    time.sleep(1.1)
    for page in origin.pages.values():
        page.body = b"new"
    found = [read(site, path[1:]) for path in origin.pages]
    assert found == [b"old", b"new", b"new", b"new", b"old"]
    assert int(get(site, "fresh").headers["Age"]) >= 1
    assert read(site, "fresh", {"Cache-Control": "max-age=0"}) == read(site, "fresh") == b"new"
    origin.pages["/brief"] = Page(status=404)
    time.sleep(1.1)
    assert read(site, "brief") == 404


def test_stale_content_serves_in_an_outage_unless_that_is_forbidden(site, origin):
    values = "max-age=0", "max-age=0, must-revalidate", "no-cache", "max-age=0, stale-if-error=0"
    origin.pages = {f"/{n}": controlled(v, content(5000, n)) for n, v in enumerate(values)}
    front(site, origin, clients=2, cache=MIB)
    assert all(read(site, str(n)) == content(5000, n) for n in range(4))
    origin.down = True
    assert [read(site, str(n)) for n in range(5)] == [content(5000), 502, 502, 502, 502]
    assert "failing: broke off" in site.cli("status").stdout
    origin.down, origin.pages["/0"] = False, Page(b"busy", status=503)
    assert read(site, "0", at="c001") == content(5000)
    site.kill("server")
    with ThreadPoolExecutor() as pool:
        found = pool.map(lambda n: read(site, str(n)), range(5))
        assert list(found) == [content(5000), 503, 503, 503, 503]


def test_variants_and_queries_are_kept_apart_unless_a_key_is_ignored(site, origin):
    origin.pages = {
        "/page": lambda r: Page(r.headers["Accept"].encode(), {"Vary": "Accept", **HOUR}),
        "/item": lambda r: Page(r.path.encode(), HOUR),
    }
    front(site, origin, 'ignore-query = ["token"]', cache=MIB)
    for kind in ("text/html", "application/json", "text/html"):
        assert read(site, "page", {"Accept": kind}) == kind.encode()
    found = [read(site, f"item?{query}") for query in ("id=1&token=a", "token=b&id=1", "id=2")]
    assert found == [b"/item?id=1&token=a", b"/item?id=1&token=a", b"/item?id=2"]
    assert len(origin.requests) == 4


def test_a_private_reply_reaches_one_reader_and_is_kept_nowhere(site, origin):
    marks = {"Cache-Control": "private"}, {"Cache-Control": "no-store"}, {"Vary": "*"}
    for number, headers in enumerate([*marks, {"Set-Cookie": "id=1", **HOUR}]):
        origin.pages[f"/{number}"] = lambda r, h=headers: Page(
            f"private {next(origin.serials)}".encode(), h, delay=0.2
        )
    origin.pages["/large"] = controlled("private", content(LARGE))
    origin.pages["/unsized"] = controlled("private", content(3 * MIB), ranges=False, length=False)
    origin.pages["/cut"] = controlled("private", content(MIB), fault=(500_000, "short"))
    front(site, origin, clients=2, cache=30 * MIB)
    login = {"Cookie": "mine", "Authorization": "Basic mine"}
    with ThreadPoolExecutor(12) as pool:
        assert len(set(pool.map(lambda n: read(site, str(n % 4), login), range(12)))) == 12
    assert "Set-Cookie" not in get(site, "3").headers
    assert not any("mine" in str(headers) for _, headers in origin.requests)
    assert read(site, "large", part(9 * MIB, 5)) == content(LARGE)[9 * MIB :][:5]
    assert (read(site, "large"), read(site, "unsized")) == (content(LARGE), content(3 * MIB))
    assert read(site, "cut") == "cut"
    with get(site, "large") as left:
        assert left.read(1)
    assert get(site, "large", method="HEAD").headers["Content-Length"] == str(LARGE)
    now = site.status()
    assert (now.files, now.spool_bytes, sum(c.cached_bytes for c in now.clients)) == (0, 0, 0)
    assert "served_bytes_total 0.0" in site.get("c001", "/metrics").read().decode()


def test_credentials_go_to_the_origin_alone(site, origin):
    def echo(request, status=200):
        login = request.headers["Authorization"]
        return Page(f"bad: {login}".encode(), {"X-Seen": login.split()[1]}, status)

    with Origin() as cdn:
        cdn.pages["/signed"] = Page(b"film")
        origin.pages = {"/denied": lambda request: echo(request, 403), "/seen": echo}
        origin.pages["/film"] = Page(
            headers={"Location": cdn.url + "signed?key=signature"}, status=302
        )
        origin.url = origin.url.replace("//", "//user:pa55w0rd-in-url@")
        settings = f'headers.Authorization = "Bearer {SECRET}"\nredirect-hosts = "{cdn.authority}"'
        front(site, origin, settings, "--verbose", "--show-names", "--metrics", "127.0.0.1:0")
        replies = [get(site, "denied"), get(site, "film"), get(site, "seen", method="HEAD")]
        seen = [f"{each.headers}{each.read()}" for each in replies]
        assert (replies[0].status, cdn.requests[0][1]["Authorization"]) == (403, None)
    assert SECRET in origin.asked("/denied")[0]["Authorization"]
    seen += site.get("server", "/", port="status page").read().decode(), site.log("server")
    seen += site.cli("status", "--json").stdout, site.log("c000")
    assert not [text for text in seen for word in (SECRET, "pa55w0rd", "signature") if word in text]


def test_a_purge_reaches_every_site_also_one_that_was_away(site, origin):
    paths = "a/small", "a/large", "ab"
    sizes = dict(zip(paths, (2000, LARGE, 2000), strict=True))
    origin.pages = {
        f"/{p}": Page(content(sizes[p], n), HOUR, etag="fixed") for n, p in enumerate(paths)
    }
    front(site, origin, clients=2, cache=50 * MIB)
    old = {path: read(site, path, at=name) for name in site.names for path in paths}
    new = {path: content(sizes[path], 9 + n) for n, path in enumerate(paths)}
    for path in paths:
        origin.pages["/" + path].body = new[path]
    site.kill("c001", signal.SIGSTOP)
    site.kill("server", signal.SIGTERM)
    site.restart("server")
    site.wait_ready(["c000"])
    assert "known there: 2" in site.cli("purge", "web/a/").stdout
    site.kill("c001", signal.SIGCONT)
    site.wait_ready()
    for name in site.names:
        assert [read(site, p, at=name) for p in paths] == [new[paths[0]], new[paths[1]], old["ab"]]
    assert site.cli("purge", origin.url + "ab").returncode == 0
    origin.down = True
    eventually(lambda: read(site, "ab") == 502, 10)
    assert "no origin serves" in site.cli("purge", "elsewhere").stderr
