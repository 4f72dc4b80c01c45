"""Test the HTTP gateway and the monitoring pages."""

import email
import http.client
import re
import signal
import socket
import subprocess
import sys
import time
import urllib.request

import pytest
from prometheus_client.parser import text_string_to_metric_families

from codedcast_protocol.sockets.address import parse_address

from ..testbed import MIB, eventually


def raw(site, request, name="c000"):
    connection = socket.create_connection(parse_address(site.gateway(name)), 20)
    connection.sendall(request)
    return connection


def until_closed(connection):
    with connection:
        return b"".join(iter(lambda: connection.recv(1 << 20), b""))


def test_files_ranges_and_conditions(site):
    path = site.write("films/a b%.mp4", 5 * MIB + 7)
    site.write("empty", 0)
    content = (site.library / path).read_bytes()
    site.start(1, 0, gateways=True)

    head = site.get("c000", path, method="HEAD")
    assert (head.headers["Content-Type"], head.headers["Content-Length"]) == (
        "video/mp4",
        str(len(content)),
    )
    assert site.get("c000", path, {"If-None-Match": head.headers["ETag"]}).status == 304
    assert site.get("c000", path, {"If-Match": '"other"'}).status == 412
    assert site.get("c000", path, {"Range": f"bytes={len(content)}-"}).status == 416
    assert site.get("c000", path, method="POST").status == 405
    assert site.get("c000", "absent").status == 404
    assert site.get("c000", "empty").read() == b""
    assert site.status().payload_bytes == 0

    part = site.get("c000", path, {"Range": f"bytes={2 * MIB - 5}-{2 * MIB + 4}"})
    assert (part.status, part.read()) == (206, content[2 * MIB - 5 : 2 * MIB + 5])
    assert site.status().payload_bytes == 2 * MIB
    parts = site.get("c000", path, {"Range": "bytes=0-3,-4"})
    body = email.message_from_bytes(
        f"Content-Type: {parts.headers['Content-Type']}\n\n".encode() + parts.read()
    )
    assert [part.get_payload(decode=True) for part in body.get_payload()] == [
        content[:4],
        content[-4:],
    ]
    assert site.get("c000", path).read() == content

    site.write(path, 100)
    fresh = site.get("c000", path, {"If-Range": head.headers["ETag"], "Range": "bytes=5-"})
    assert (fresh.status, fresh.read()) == (200, (site.library / path).read_bytes())


def test_connections_end_or_stay_as_the_reader_asked(site):
    content = (site.library / site.write("file", 2 * MIB)).read_bytes()
    site.start(1, 0, gateways=True)
    assert until_closed(raw(site, b"GET /files/file HTTP/1.0\r\n\r\n")).endswith(content)
    half_closed = raw(site, b"GET /files/file HTTP/1.0\r\n\r\n")
    half_closed.shutdown(socket.SHUT_WR)
    assert until_closed(half_closed).endswith(content)
    request = b"GET /files/file HTTP/1.1\r\nHost: a\r\n"
    pipelined = until_closed(raw(site, request + b"\r\n" + request + b"Connection: close\r\n\r\n"))
    assert pipelined.count(content) == 2
    assert until_closed(raw(site, b"\x16nonsense\r\n\r\n")).startswith(b"HTTP/1.1 400")


def test_names_stay_text_in_the_index(site):
    names = ['<img src=x onerror="a">&.txt', "line\r\nSet-Cookie: a", "d/\udcff?#"]
    for name in names:
        site.write(name, 10)
    site.start(1, 0, gateways=True)
    page = site.get("c000", "/").read().decode()
    assert "<img" not in page
    links = re.findall('href="([^"]*)"', page)
    assert links.pop(0) == "/files/d/"
    assert {site.get("c000", link).read() for link in links} == {
        (site.library / n).read_bytes() for n in names
    }
    assert site.get("c000", "/files/d/").read().count(b"href") == 1


def test_requests_within_the_window_are_coded_together(site, background):
    paths = site.fill([2 * MIB] * 6)
    # At this rate every site asks for its whole file at once, however long its lookup took.
    site.start(3, "4100KiB", "--window", 15, "--rate", "200Mbit", gateways=True).place("uniform")
    readers = [
        background(lambda n=n, p=p: site.get(n, p).read())
        for n, p in zip(site.names, paths[3:], strict=True)
    ]
    assert [reader.result() for reader in readers] == [
        (site.library / p).read_bytes() for p in paths[3:]
    ]
    status = site.status()
    assert status.payload_bytes == pytest.approx(2 * MIB, rel=0.001)
    assert status.hpf_bytes == 6 * MIB


def test_a_cached_file_is_free_and_outlives_the_server(site):
    cached, other = site.fill([2 * MIB] * 2)
    content = (site.library / cached).read_bytes()
    site.start(1, "2MiB", gateways=True).place("zipf:1", "hpf")
    assert site.get("c000", cached).read() == content
    assert site.status().wire_bytes == 0
    site.kill("server", signal.SIGSTOP)
    assert site.get("c000", cached).read() == content
    site.kill("server")
    site.kill("c000")
    site.restart("c000")
    eventually(lambda: site.log("c000").count("gateway at") == 2)
    assert site.get("c000", cached).read() == content
    assert site.get("c000", "/healthz").status == 503
    listing = site.get("c000", "/")
    page = listing.read().decode()
    assert (listing.status, cached in page, other in page) == (503, True, False)
    assert site.get("c000", other).status == 503


def settled_payload(site):
    """Wait until the server stops sending, and return its payload bytes so far."""
    before = -1
    while before != (before := site.status().payload_bytes):
        time.sleep(1)
    return before


def test_a_reader_that_stalls_or_leaves_stops_costing_the_link(site):
    site.fill([64 * MIB] * 2)
    site.start(1, 0, "--rate", "50Mbit", gateways=True)
    with raw(site, b"GET /files/f0000 HTTP/1.1\r\nHost: a\r\n\r\n") as stalled:
        stalled.recv(100)
        stalled_cost = settled_payload(site)
        assert stalled_cost < 20 * MIB
    with raw(site, b"GET /files/f0001 HTTP/1.1\r\nHost: a\r\n\r\n") as leaving:
        leaving.recv(100)
    assert settled_payload(site) - stalled_cost < 7 * MIB


def test_a_download_survives_a_restart_but_never_mixes_versions(site):
    content = (site.library / site.write("long", 40 * MIB)).read_bytes()
    site.start(1, 0, gateways=True)
    response = site.get("c000", "long")
    site.kill("server")
    site.restart("server")
    assert response.read() == content

    content = (site.library / site.write("other", 40 * MIB)).read_bytes()
    response = site.get("c000", "other")
    site.write("other", 40 * MIB + 1)
    with pytest.raises(http.client.IncompleteRead) as cut:
        response.read()
    assert content.startswith(cut.value.partial)


def test_get(site, tmp_path):
    path = site.write("a/file", 2 * MIB)
    site.start(1, 0, gateways=True)
    get = "get", "--gateway", site.gateway("c000"), "--output", tmp_path
    assert site.cli(*get, path).returncode == 0
    assert (tmp_path / "file").read_bytes() == (site.library / path).read_bytes()
    assert "exists" in site.cli(*get, path).stderr
    assert "no such file" in site.cli(*get, "absent").stderr
    assert not (tmp_path / "absent").exists()


def test_metrics_health_and_watch(site):
    path = site.write("file", MIB)
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    site.start(1, 0, "--metrics", address, gateways=True).get("c000", path).read()

    def samples(text):
        return {
            s.name: s.value
            for f in text_string_to_metric_families(text.decode())
            for s in f.samples
        }

    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    assert (
        direct.open(f"http://{address}/healthz").status
        == site.get("c000", "/healthz").status
        == 200
    )
    server = samples(direct.open(f"http://{address}/metrics").read())
    assert (server["codedcast_delivery_payload_bytes_total"], server["codedcast_client_up"]) == (
        MIB,
        1,
    )
    assert samples(site.get("c000", "/metrics").read())["codedcast_served_bytes_total"] == MIB

    watch = [
        sys.executable,
        "-m",
        "codedcast",
        "status",
        "--watch",
        "--token-file",
        site.state / "admin.token",
    ]
    with subprocess.Popen(watch, stdout=subprocess.PIPE, text=True) as watcher:
        rows = (line for line in watcher.stdout if line.startswith("c000"))
        assert "ready" in next(rows)
        site.kill("c000")
        assert any("offline" in row for row in rows)
        watcher.send_signal(signal.SIGINT)
    assert watcher.returncode == 0


def test_a_trial_of_ranges_is_no_request(site):
    film, book = site.fill([5000] * 2)
    site.start(1, 5000, gateways=True)
    for path, asked in [(film, "0-1"), (film, "0-4999"), (film, "900-")] * 2 + [(book, "0-")] * 3:
        site.get("c000", path, {"Range": f"bytes={asked}"}).read()
    site.place("learned", min_gain=0, scheme="hpf")
    assert site.round({"c000": book}).payload_bytes == 0
