"""Test that sites get the content of well-behaved origins, and the ways to reach that content."""

import json
import re
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPConnection

import pytest

from codedcast.sample import generate_title

from ...testbed import MIB, eventually, overriding
from ...testbed.origin import Origin, Page, make_certificate
from ..test_site import PORTS
from .helpers import HOUR, LARGE, content, front, get, outcome, part, read


def test_readers_get_the_origins_content_type_and_status(site, origin):
    odd = {"/a%20b%2B%25%3F.bin": b"odd", "/empty": b"", "/dir/": b"page", "/q?a=1/2&b": b"query"}
    origin.pages = {path: Page(body) for path, body in odd.items()} | {
        "/film": Page(content(LARGE), {"Content-Type": "video/x-test", "X-Own": "1", **HOUR}),
        "/gone": Page(b"<p>gone", {"Content-Type": "text/html"}, 410),
        "/broken": Page(b"sorry", status=500),
    }
    front(site, origin)
    assert {path: read(site, path[1:]) for path in odd} == odd
    assert [read(site, path) for path in ("none", "gone", "broken")] == [404, 410, 500]
    assert get(site, "gone").read() == b"<p>gone"
    head = get(site, "film", method="HEAD").headers
    assert (head["Content-Type"], head["X-Own"]) == ("video/x-test", "1")
    assert head["Content-Length"] == str(LARGE)
    assert read(site, "film") == site.get("c000", "web/film").read() == content(LARGE)
    assert read(site, "film", part(8 * MIB - 5, 10)) == content(LARGE)[8 * MIB - 5 :][:10]
    assert read(site, "film", {"If-None-Match": head["ETag"]}) == 304
    assert read(site, "film", {"Range": f"bytes={LARGE}-"}) == 416
    assert site.get("c000", "/elsewhere", port="site").status == 404
    assert site.cli("round", "c000=web/film").returncode == 0
    assert (site.output("c000") / "web/film").read_bytes() == content(LARGE)


def test_a_range_fetches_only_its_part_and_a_crowd_makes_one_fetch(site, origin):
    body = content(5 * 8 * MIB)
    origin.pages = {"/disk": Page(body, HOUR, delay=0.3), "/small": Page(b"x", delay=0.5)}
    front(site, origin, clients=2)
    with ThreadPoolExecutor(12) as pool:
        crowd = [(n, site.names[n % 2]) for n in range(12)]
        ranges = pool.map(lambda c: read(site, "disk", part(30 * MIB + c[0], 9), c[1]), crowd)
        assert list(ranges) == [body[30 * MIB + n :][:9] for n in range(12)]
        assert set(pool.map(lambda c: read(site, "small", at=c[1]), crowd)) == {b"x"}
    assert (len(origin.asked("/disk")), len(origin.asked("/small"))) == (2, 1)
    assert site.status().payload_bytes <= 2 * MIB + 12


def test_what_one_site_fetches_the_others_overhear_and_serve_by_themselves(site, origin):
    pages = {"small": content(MIB, 1), "large": content(LARGE)}
    origin.pages = {f"/{p}": Page(b, {"Content-Type": "a/b", **HOUR}) for p, b in pages.items()}
    front(site, origin, clients=3, cache=30 * MIB)
    assert all(read(site, path) == body for path, body in pages.items())
    eventually(lambda: all(c.cached_bytes == LARGE + MIB for c in site.status().clients), 20)
    assert read(site, "large", at="c001") == pages["large"]
    assert (site.status().payload_bytes, origin.sent) == (LARGE + MIB, LARGE + MIB)
    time.sleep(1.5)  # The server saves what it knows once a second.
    site.kill("server", signal.SIGSTOP)
    assert all(read(site, path, at="c002") == body for path, body in pages.items())
    site.kill("server"), site.kill("c002")
    site.restart("c002")
    eventually(lambda: site.log("c002").count("site at") == 2)
    assert all(read(site, path, at="c002") == body for path, body in pages.items())
    assert get(site, "small", at="c002").headers["Content-Type"] == "a/b"
    site.restart("server")
    site.wait_ready()
    assert all(read(site, path, at="c002") == body for path, body in pages.items())
    assert (site.status().payload_bytes, origin.sent) == (0, LARGE + MIB)


def test_placement_from_the_origins_log_and_pins_with_a_small_spool(site, origin):
    for number in range(3):
        generate_title(site.folder / f"www/f{number}", 12, 200_000, number)
    files = {str(p.relative_to(site.folder / "www")): p for p in site.folder.glob("www/*/*")}
    origin.pages = {f"/media/{name}": Page(p.read_bytes(), HOUR) for name, p in files.items()}
    origin.pages["/media/book"] = Page(content(9 * MIB), HOUR)
    origin.url += "media/"
    line = '10.0.0.{} - - [03/Mar/2026:10:00:00 +0000] "GET /media/{} HTTP/1.1" 200 5\n'
    names = [f"f{n}/index.m3u8" for n in (0, 1, 2)] + ["none"]
    (log := site.folder / "log").write_text("".join(map(line.format, range(4), names)))
    small = overriding("codedcast_server.library.origin.spool", _MEMORY_BYTES=9 * MIB)
    front(
        site, origin, "", "--spool-size", "2MiB", clients=3, cache=11 * MIB + 500_000, patch=small
    )
    placed = site.cli("place", "--popularity", log, "--pin", "web/book", "--json")
    assert json.loads(placed.stdout)["unmatched_names"] == ["/media/none"], placed.stderr
    assert "coded under" in json.loads(placed.stdout)["plan"]
    assert all(read(site, name) == path.read_bytes() for name, path in files.items())
    assert site.status().payload_bytes < 0.8 * sum(p.stat().st_size for p in files.values())
    assert sum(p.stat().st_size for p in (site.state / "spool").iterdir()) <= 2 * MIB
    site.kill("server")
    assert read(site, "book", at="c002") == content(9 * MIB)


@pytest.mark.parametrize("control", ["max-age=60", "no-store"])
def test_a_playlists_links_lead_back_and_its_segments_are_read_ahead(site, origin, control):
    urls = f"{origin.url}v/0.ts?t=a/b", "/v/1.ts?t=a/b", "2.ts?t=a/b", "http://else.example/3.ts"
    text = "#EXTM3U\n#EXT-X-TARGETDURATION:1\n" + "".join(f"#EXTINF:0.2,\n{u}\n" for u in urls[:3])
    origin.pages = {f"/v/{n}.ts?t=a/b": Page(content(9000, n), HOUR) for n in range(3)}
    origin.pages["/v/a.m3u8"] = Page(text.encode(), {"Cache-Control": control})
    origin.pages["/v/b.m3u8"] = Page(urls[3].encode())
    front(site, origin)
    links = re.findall(r"^[^#\n]+", read(site, "v/a.m3u8?token=1").decode(), re.MULTILINE)
    assert links == ["../../web/v/0.ts?t=a/b", "../../web/v/1.ts?t=a/b", "2.ts?t=a/b"]
    assert read(site, "v/0.ts?t=a/b") == content(9000)
    eventually(lambda: origin.asked("/v/2.ts"), 10)
    assert read(site, "v/2.ts?t=a/b") == content(9000, 2)
    assert (len(origin.asked("/v/2.ts")), read(site, "v/b.m3u8")) == (1, urls[3].encode())


def test_an_origin_is_reached_by_its_host_or_through_the_proxy_and_no_other_is(site, origin):
    def ask(target, host=None):
        gateway = HTTPConnection(site.gateway("c000", "site"), timeout=30)
        gateway.request("GET", target, headers={"Host": host} if host else {})
        return outcome(gateway.getresponse())

    origin.pages = {"/pub/a": Page(b"a"), "/secret": Page(b"secret")}
    origin.pages["/pub/simple/x/"] = Page(b'<a href="/pub/x.whl">', {"Content-Type": "text/html"})
    base, origin.url = origin.url, origin.url + "pub"
    with Origin() as other:
        other.pages["/a"] = Page(b"other")
        front(site, origin)
        assert ask(base + "pub/a") == ask("/pub/a", origin.authority) == b"a"
        assert ask(base + "pub/simple/x/") == b'<a href="/pub/x.whl">'
        assert ask("/web/simple/x/") == b'<a href="../../../web/x.whl">'
        assert (ask(other.url + "a"), ask("/a", other.authority)) == (403, 404)
        for path in ("../secret", "%2e%2e/secret", "..%2fsecret", "..%5csecret", "..%252fsecret"):
            assert ask("/web/" + path) in (400, 404)
            assert ask(f"{base}pub/{path}") in (400, 403)
        assert not (other.requests or [t for t, _ in origin.requests if "secret" in t])


def test_several_origins_beside_a_folder_and_one_behind_it(site, origin):
    for path in ("own", "docs/index.html", "web/hidden"):
        site.write(path, 50)
    origin.pages["/hidden"] = Page(b"the origin's")
    with Origin(ca := make_certificate(site.folder / "ca.pem")) as top:
        top.pages = {"/own": Page(b"behind"), "/other": Page(b"other")}
        settings = f'[[origin]]\nurl = "{top.url}"\nca = "{ca.name}"'
        front(site, origin, settings, "--metrics", "127.0.0.1:0", folder=True, cache=MIB)

        def fetch(path):
            return outcome(site.get("c000", path, port="site"))

        own, page = ((site.library / p).read_bytes() for p in ("own", "docs/index.html"))
        found = [fetch(path) for path in ("/own", "/docs/", "/other", "/web/hidden", "/none")]
        assert found == [own, page, b"other", b"the origin's", 404]
        assert b"index.html</a>" in site.get("c000", "/files/docs/").read()
        site.place()
        assert (site.status().files, site.status().objects) == (2, 2)
        (site.library / "own").unlink()
        eventually(lambda: fetch("/own") == b"behind", 20)
        site.write("other", 7)
        eventually(lambda: fetch("/other") == (site.library / "other").read_bytes(), 20)
    assert f"Origin of /web/: {origin.url}, up. 1 requests" in site.cli("status").stdout
    metrics = site.get("server", "/metrics", port="status page").read().decode()
    assert 'codedcast_origin_up{origin="/web/"} 1' in metrics and "spool_bytes" in metrics
    assert "Spool: " in site.get("server", "/", port="status page").read().decode()


def test_a_released_client_reads_an_origin_and_never_a_stale_copy(site, origin, release):
    origin.pages = {"/large": Page(content(LARGE), HOUR), "/news": Page(b"old")}
    origin.pages["/mine"] = Page(b"mine", {"Cache-Control": "private"})
    front(site, origin, clients=0)
    site.add_client(30 * MIB, *PORTS[2:], patch=release)
    site.wait_ready()
    found = [outcome(site.get("c000", f"web/{path}")) for path in ("large", "news", "none", "mine")]
    knows_origins = "a71b580" in release
    assert found == [content(LARGE), b"old", 404, b"mine" if knows_origins else 503]
    site.place()
    origin.pages["/news"] = Page(b"new")
    assert site.get("c000", "web/news").read() == b"new"


def test_the_index_stays_bounded_and_keeps_what_is_placed(site, origin):
    origin.pages["/item"] = lambda request: Page(request.path.encode() * 10_000, HOUR)
    bound = overriding("codedcast_server.library.origin.resources", _MOST_WEIGHT=20)
    front(site, origin, cache=MIB, patch=bound)
    site.place(pin=("web/item",))
    origin.pages["/other"] = origin.pages["/item"]
    assert all(read(site, f"other?{n}") == f"/other?{n}".encode() * 10_000 for n in range(60))
    # The site's cache has room for 14 of these files, and the server does not forget cached files.
    eventually(lambda: site.status().files <= 21 + 14, 10)
    assert read(site, "other?0") == b"/other?0" * 10_000
    site.kill("server")
    assert read(site, "item") == b"/item" * 10_000


def test_the_spool_outlasts_damage_and_a_full_disk(site, origin, root, program):
    origin.pages = {f"/{n}": Page(content(3 * MIB, n), HOUR) for n in range(4)}
    (spool := site.state / "spool").mkdir(parents=True)
    assert program("mount", "-t", "tmpfs", "-o", "size=8m", "none", spool).returncode == 0
    try:
        front(site, origin, "", "--spool-size", "100MB", clients=2)
        assert read(site, "0") == content(3 * MIB)
        site.kill("server")
        for path in spool.iterdir():
            path.write_bytes(path.read_bytes()[:-1])
        site.restart("server")
        site.wait_ready()
        assert all(read(site, str(n), at="c001") == content(3 * MIB, n) for n in range(4))
        assert "the spool cannot be written" in site.cli("status").stdout
    finally:
        program("umount", "--lazy", spool)
