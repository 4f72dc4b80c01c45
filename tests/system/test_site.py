"""Test `--site`, HTTP's corner cases on both ports, and outages."""

import json
import os
import re
import resource
import signal
import socket
from contextlib import ExitStack

import pytest

from codedcast_protocol.sockets.address import parse_address

from ..testbed import MIB, eventually, overriding
from .test_gateway import until_closed

PORTS = "--site", "127.0.0.1:0", "--http", "127.0.0.1:0"
# With this patch the gateway treats its path as slow, so it relies on its leases. Without a lease,
# it waits very long for the server.
SLOW_PATH = overriding(
    "codedcast_client.lookup.asking", _SHORT_PATH_SECONDS=0, _FALLBACK_SECONDS=1000
)


def start(site, *options, cache=0, patch=""):
    site.serve()
    site.add_client(cache, *PORTS, *options, patch=patch)
    site.wait_ready()


def get(site, path, headers=None, method="GET"):
    return site.get("c000", path, headers, method, "site")


def links(response):
    assert response.status == 200
    return re.findall('href="([^"]*)"', response.read().decode())


def raw(site, port, request):
    connection = socket.create_connection(parse_address(site.gateway("c000", port)), 20)
    connection.sendall(request)
    return until_closed(connection)


def test_index_pages_redirects_and_listings(site):
    for path in ("web/index.html", "a b/c:d", "a b/<e>/f", "a b.txt", "a b0", "metrics"):
        site.write(path, 5)
    os.utime(site.library / "a b/c:d", (0, 86_400))
    start(site)
    assert get(site, "/web/").read() == (site.library / "web/index.html").read_bytes()
    assert get(site, "/metrics").read() == (site.library / "metrics").read_bytes()
    moved = get(site, "/a%20b?x=1")
    assert (moved.status, moved.headers["Location"]) == (301, "a%20b/?x=1")
    assert links(get(site, "/")) == ["a%20b/", "web/", "a%20b.txt", "a%20b0", "metrics"]
    assert links(get(site, "/a%20b/")) == ["../", "%3Ce%3E/", "c%3Ad"]
    assert "1970-01-02" in get(site, "/a%20b/").read().decode()
    assert {get(site, path).status for path in ("/a", "/a/", "/a%20b0/", "/web/../none")} == {404}


@pytest.mark.parametrize(("port", "root"), [("site", b"/"), ("gateway", b"/files/")])
def test_the_corners_of_http(site, port, root):
    site.write("d/a.txt", 9)
    start(site, "--allow-origin", "https://Player.example/")
    path, end = root + b"d/a.txt", b" HTTP/1.1\r\nHost: h\r\nConnection: close\r\n"

    def ask(line, *headers):
        return raw(site, port, line + end + b"".join(h + b"\r\n" for h in headers) + b"\r\n")

    plain = ask(b"GET " + path)
    assert b"text/plain; charset=utf-8" in plain
    assert b"Access-Control" not in plain
    etag = re.search(rb"ETag: (.*)\r", plain)[1]
    for status, *request in (
        (200, b"HEAD " + path, b"Range: bytes=2-3"),
        (200, b"HEAD " + path, b"Range: bytes=99-"),
        (405, b"PUT " + path, b"Expect: 100-continue", b"Content-Length: 5"),
        (304, b"GET " + path, b"If-None-Match: " + etag, b'If-None-Match: "b"'),
        (200, b"GET " + path, b"If-Match: " + etag, b'If-Match: "b"'),
        (200, b"GET HTTP://h" + path),
        (200, b"\r\nGET " + path),
        (200, b"GET /" + path.replace(b"/", b"//")),
        (200, b"GET " + path, b"If-Modified-Since: Fri, 01 Jan 2100 00:00:00 GMT"),
    ):
        assert ask(*request).startswith(b"HTTP/1.1 %d" % status), request
    twice = b"GET " + path + b" HTTP/1.1\r\nHost: h\r\n\r\n\r\nGET " + path + end + b"\r\n"
    assert raw(site, port, twice).count(b"200 OK") == 2

    allowed = b"Access-Control-Allow-Origin: https://player.example\r\n"
    assert allowed in ask(b"GET " + root + b"absent", b"Origin: https://player.example")
    assert allowed not in ask(b"GET " + path, b"Origin: https://other.example")
    preflight = ask(b"OPTIONS " + path, b"Origin: https://player.example")
    assert preflight.startswith(b"HTTP/1.1 204")
    assert allowed in preflight


@pytest.mark.parametrize("limit", [8192, 100])
def test_idle_connections_lock_nobody_out(site, limit):
    site.write("a", 5)
    start(site, patch=overriding("codedcast_host.http.serving", _MOST_CONNECTIONS=limit))
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    address = parse_address(site.gateway("c000", "site"))
    with ExitStack() as stack:
        idle = [stack.enter_context(socket.create_connection(address, 20)) for _ in range(2000)]
        assert get(site, "/a").status == 200
        idle[-1].sendall(b"GET /a HTTP/1.1\r\nHost: h\r\n\r\n")
        assert idle[-1].recv(12) == b"HTTP/1.1 200"


def test_hits_wait_for_nothing_and_changes_are_pushed(site):
    paths = [site.write(f"d/{number}", 1000) for number in range(3)]
    site.fill([10] * 4)
    start(site, cache=MIB, patch=SLOW_PATH)
    site.place()

    def content(path):
        response = get(site, "/" + path)
        return response.read() if response.status == 200 else None

    site.wait_whole("c000", "d/")
    site.write(paths[0], 999)
    eventually(lambda: content(paths[0]) == (site.library / paths[0]).read_bytes(), 10)
    (site.library / paths[1]).unlink()
    eventually(lambda: content(paths[1]) is None, 10)
    (site.library / "d").rename(site.library / "e")
    eventually(lambda: content(paths[2]) is None, 10)
    site.wait_whole("c000", "e/")
    site.kill("server", signal.SIGSTOP)
    assert content("e/2") == (site.library / "e/2").read_bytes()
    site.kill("server", signal.SIGCONT)
    assert (get(site, "/e/1").status, links(get(site, "/e/"))) == (404, ["../", "0", "2"])
    assert site.place("learned", dry_run=True).plan


def test_a_silent_link_is_waited_for_once(site):
    paths = site.fill([100] * 80)
    site.serve(patch=overriding("codedcast_server.library.folder.mounts", _SHARED="('',)"))
    # Waiting for the server once for each file would take 240 s, which is past the test's limit.
    patch = overriding("codedcast_client.lookup.asking", _FALLBACK_SECONDS=3)
    site.add_client(MIB, *PORTS, patch=patch)
    site.wait_ready()
    site.place()
    site.write(paths[0], 7)
    # The folder is not watched, so the site asks the server and sees the change.
    assert len(get(site, "/" + paths[0]).read()) == 7
    site.kill("server", signal.SIGSTOP)
    assert {len(get(site, "/" + path).read()) for path in paths[1:]} == {100}
    assert "no connection" not in site.log("c000")


def test_in_an_outage_only_whole_folders_are_listed(site):
    for path in ("whole/a", "whole/sub/b", "part/a", "grows/a"):
        site.write(path, 1000)
    site.write("part/large", 2 * MIB)
    start(site, cache=MIB)
    site.place(pin=("whole", "part/a", "grows/a"))
    site.wait_whole("c000", "grows/")
    site.kill("c000")
    site.write("grows/large", 2 * MIB)
    site.restart("c000")
    site.wait_whole("c000", "grows/")
    site.kill("server")
    site.kill("c000")
    site.restart("c000", overriding("codedcast_client.lookup.asking", _RESTART_SECONDS=0))
    eventually(lambda: site.log("c000").count("site at") == 3)
    assert links(get(site, "/whole/")) == ["../", "sub/", "a"]
    assert links(site.get("c000", "/files/whole/"))[0] == "/files/whole/sub/"
    expected = {
        200: ["/whole/sub/", "/whole/sub/b", "/part/a"],
        301: ["/whole/sub"],
        404: ["/whole/absent", "/whole/absent/", "/whole/sub/absent/deep"],
        503: ["/", "/part/", "/part/absent", "/part/large", "/grows/", "/absent"],
    }
    assert {
        s: [p for p in ps if get(site, p).status == s] for s, ps in expected.items()
    } == expected
    assert site.get("c000", "/files/part/").status == 503


def test_an_unmounted_library_is_no_empty_one(site):
    site.write("d/a", 5)
    start(site)
    site.library.rename(site.folder / "away")
    site.library.mkdir()
    assert {get(site, path).status for path in ("/", "/d/", "/d/a")} == {503}


def test_the_access_log_is_read_by_place_and_replay_and_metrics_count(site, tmp_path):
    film, book = site.write('a "é".mp4', 200_000), site.write("book", 100_000)
    start(site, "--access-log", log := tmp_path / "access.log", cache=250_000)
    for start_at in range(0, 200_000, 20_000):
        site.get("c000", film, {"Range": f"bytes={start_at}-{start_at + 19_999}"}).read()
    for _ in range(3):
        get(site, "/" + book, {"User-Agent": 'x" "\xe9'}).read()
    assert get(site, "/absent").status == 404
    eventually(lambda: log.read_text().count("\n") == 14)
    assert '"GET /book HTTP/1.1" 200 100000 "-" "x\\x22 \\x22\\xE9" "codedcast; ' in log.read_text()
    assert not json.loads(site.cli("place", "--popularity", log, "--json").stdout)["unmatched"]
    result = json.loads(site.cli("replay", log, "--clients", 1, "--cache-size", 0, "--json").stdout)
    assert (result["requests"], result["requested_bytes"]) == (4, 500_000)

    metrics = dict(
        re.findall(r"^codedcast_(\S+) (.*)", site.get("c000", "/metrics").read().decode(), re.M)
    )
    assert float(metrics["hit_bytes_total"]) >= 100_000
    assert 300_000 <= float(metrics["plain_bytes_total"]) <= 400_000
    assert float(metrics["wait_seconds_total"]) > 0
    assert metrics['http_replies_total{code="206"}'] == "10.0"
    log.unlink()
    get(site, "/absent")
    eventually(log.exists)


def test_advice_when_ordinary_caches_would_do_better(site):
    paths = site.fill([MIB] * 8)
    site.start(4, 2 * MIB).place()
    eventually(lambda: "placement has ended" in site.log("server"))
    assert "Advice" not in site.cli("status").stdout
    for path in paths[:2]:
        site.round({"c000": path})
    assert (
        "Advice: Ordinary caches would have sent less. The plan is for 4"
        in site.cli("status").stdout
    )
