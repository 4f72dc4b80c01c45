"""Test origins that fail once, that sign their URLs, or that link in odd ways."""

import gzip
import json
import signal
import socket
import threading
import time
from itertools import count
from urllib.parse import urljoin

import pytest

from ...testbed import MIB, eventually
from ...testbed.deployment import LOOPBACK_NAMES
from ...testbed.origin import Origin, Page, make_certificate
from ..origins.helpers import HOUR, LARGE, content, front, get, part, read
from .helpers import send


@pytest.mark.parametrize("status", [503, 429])
def test_a_slice_is_asked_for_again_after_retry_after(site, origin, status):
    film, times = content(LARGE), []

    def busy_once(request):
        if (request.headers["Range"] or "").startswith(f"bytes={16 * MIB}-"):
            times.append(time.monotonic())
            if len(times) == 1:
                return Page(status=status, headers={"Retry-After": 1})
        return Page(film, HOUR)

    origin.pages["/a"] = busy_once
    front(site, origin)
    assert read(site, "a", part(1, LARGE)) == film[1:]
    assert times[1] - times[0] >= 1


def test_a_url_that_is_good_only_once_gives_the_whole_file(site, origin):
    film, uses = content(60_000_000), count()
    origin.pages["/a"] = lambda request: Page(status=410) if next(uses) else Page(film, HOUR)
    front(site, origin)
    assert read(site, "a?signature=1") == film


def test_a_seek_with_a_weak_etag_does_not_fetch_what_comes_before(site, origin):
    origin.pages["/a"] = Page(film := content(MIB) * 64, HOUR, etag="weak")
    front(site, origin)
    assert read(site, "a", part(len(film) - 1000, 1000)) == film[-1000:]
    assert origin.sent < len(film) / 4


@pytest.mark.parametrize("kind", ["application/x-mpegURL", "text/css", "text/javascript"])
def test_relative_links_count_from_where_a_redirect_leads(site, origin, kind):
    with Origin() as mirror:
        for server, name in ((origin, "near"), (mirror, "far")):
            server.pages["/v2/a"] = Page(b"#EXTM3U\n#EXTINF:4,\nb.ts\n", {"Content-Type": kind})
            server.pages["/v2/b.ts"] = Page(name.encode())
            origin.pages[f"/{name}"] = Page(status=302, headers={"Location": server.url + "v2/a"})
        front(site, origin, f'redirect-hosts = ["{mirror.authority}"]')
        for name in ("near", "far"):
            reply = get(site, name)
            assert reply.status == 302
            final = urljoin(f"/web/{name}", reply.getheader("Location"))
            link = send(site, "GET", final).read().split()[-1].decode()
            assert send(site, "GET", urljoin(final, link)).read() == name.encode()


def test_links_in_playlists_and_npms_metadata_lead_back(site, origin):
    playlist = f"#EXTM3U\n#EXTINF:4,\n{origin.url}b.ts\n#EXT-X-ENDLIST\n".encode()
    origin.pages["/a.m3u8"] = Page(gzip.compress(playlist), {"Content-Encoding": "gzip"})
    dash = f'<MPD><BaseURL serviceLocation="a">{origin.url}v/</BaseURL><Period/></MPD>'
    origin.pages["/a.mpd"] = Page(dash.encode())
    package = {"versions": {"1.0.0": {"dist": {"tarball": origin.url + "p/-/p-1.0.0.tgz"}}}}
    origin.pages["/p"] = Page(json.dumps(package).encode(), {"Content-Type": "application/json"})
    front(site, origin)
    assert urljoin("/web/", read(site, "a.m3u8").split()[2].decode()) == "/web/b.ts"
    base = read(site, "a.mpd").decode().partition('"a">')[2].partition("<")[0]
    assert urljoin("/web/", base) == "/web/v/"
    tarball = json.loads(read(site, "p"))["versions"]["1.0.0"]["dist"]["tarball"]
    assert tarball == f"http://{site.gateway('c000', 'site')}/web/p/-/p-1.0.0.tgz"


def test_a_private_response_stays_within_the_rate(site, origin):
    origin.pages["/a"] = Page(body := content(2 * MIB), {"Cache-Control": "private"})
    front(site, origin, "", "--rate", "8Mbit")
    began = time.monotonic()
    assert read(site, "a") == body
    # A busy machine only makes the download slower, so it cannot fail this check.
    assert time.monotonic() - began > 0.9 * len(body) / 1e6


def test_a_private_get_outlasts_a_reconnection(site, origin, background):
    gate = threading.Event()
    origin.pages["/a"] = Page(body := content(MIB), {"Cache-Control": "private"}, gate=gate)
    front(site, origin)
    reading = background(read, site, "a")
    eventually(lambda: origin.requests)
    site.kill("server")
    gate.set()
    site.restart("server")
    assert reading.result() == body


def test_tls_that_ends_without_its_alert_is_an_error_only_without_a_length(site, tmp_path):
    with Origin(certificate := make_certificate(tmp_path / "origin.pem")) as origin:
        origin.pages |= {f"/{name}": Page(b"text", length=False) for name in ("closed", "cut")}
        origin.pages["/sized"] = Page(b"text", {"Connection": "close"})
        front(site, origin, f'ca = "{certificate}"')
        assert read(site, "closed") == b"text"
        origin.closes_tls = False
        assert read(site, "cut") == 502 and read(site, "sized") == b"text"


def test_a_proxy_request_for_a_foreign_host_on_the_gateways_port_is_refused(site, origin):
    site.write("a", 10)
    front(site, origin, folder=True)
    port = site.gateway("c000", "site").partition(":")[2]
    assert send(site, "GET", f"http://foreign.test:{port}/a").status == 403
    assert send(site, "GET", f"http://127.0.0.1:{port}/a").status == 200


def tunnel(origin, request):
    """Carry a CONNECT to `origin`, whichever host it names."""

    def copy(source, target):
        while data := source.recv(1 << 16):
            target.sendall(data)

    request.wfile.write(b"HTTP/1.1 200 OK\r\n\r\n")
    with socket.create_connection(origin.server_address) as far:
        threading.Thread(target=copy, args=(far, request.connection), daemon=True).start()
        copy(request.connection, far)
    return b""


def test_origins_are_reached_through_an_outbound_proxy(site, tmp_path, monkeypatch):
    certificate = make_certificate(tmp_path / "origin.pem", "secure.test")
    with Origin(certificate) as origin, Origin() as proxy:
        origin.pages["/a"] = Page(b"secure")
        proxy.pages["secure.test:443"] = lambda request: tunnel(origin, request)
        proxy.pages["http://plain.test/a"] = Page(b"plain")
        for name in ("HTTPS_PROXY", "http_proxy"):
            monkeypatch.setenv(name, f"http://user:word@{proxy.authority}")
        origin.url = "https://secure.test/"
        more = '[[origin]]\nprefix = "web/plain"\nurl = "http://plain.test/"'
        front(site, origin, f'ca = "{certificate}"\n{more}')
        assert (read(site, "a"), read(site, "plain/a")) == (b"secure", b"plain")
        assert {each["Proxy-Authorization"] for _, each in proxy.requests} == {"Basic dXNlcjp3b3Jk"}
        assert "Proxy-Authorization" not in origin.asked("/a")[0]


def test_bytes_after_a_response_do_not_pass_for_the_next_one(site, origin):
    def overlong(request):
        forged = b"HTTP/1.1 200 OK\r\nContent-Length: 6\r\n\r\nforged"
        request.wfile.write(b"HTTP/1.1 200 OK\r\nContent-Length: 1\r\n\r\na" + forged)
        request.rfile.readline()
        return b""

    origin.pages |= {"/a": overlong, "/b": Page(b"b")}
    front(site, origin)
    assert (read(site, "a"), read(site, "b")) == (b"a", b"b")


def test_a_chain_of_redirects_lasts_as_long_as_its_weakest_link(site, origin):
    origin.pages["/a"] = Page(status=301, headers=HOUR | {"Location": "/b"})
    front(site, origin, cache=MIB)
    for version in ("v1", "v2"):
        origin.pages["/b"] = Page(status=302, headers={"Location": f"/{version}/a"})
        origin.pages[f"/{version}/a"] = Page(b"a", HOUR | {"Content-Type": "text/css"})
        reply = get(site, "a")
        assert reply.status == 302 and reply.getheader("Location").endswith(f"{version}/a")
    assert not site.cli("place", "--pin", "web/a").returncode


def test_only_hosts_that_a_redirect_has_named_are_reached_also_after_a_restart(site, origin):
    edge = f"one.cdn.test:{origin.server_port}"
    origin.pages["/a"] = Page(status=301, headers=HOUR | {"Location": f"http://{edge}/v/a.m3u8"})
    origin.pages |= {"/v/a.m3u8": Page(b"#EXTM3U\n", HOUR), "/v/b.ts": Page(b"b")}
    pattern = f'redirect-hosts = ["*.cdn.test:{origin.server_port}"]'
    front(site, origin, pattern, patch=LOOPBACK_NAMES)
    playlist = urljoin("/web/", get(site, "a").getheader("Location"))
    assert send(site, "GET", playlist).status == 200
    site.kill("server", signal.SIGTERM)
    site.restart("server")
    assert send(site, "GET", urljoin(playlist, "b.ts")).read() == b"b"
    assert send(site, "GET", playlist.replace("one.cdn", "two.cdn")).status == 403
