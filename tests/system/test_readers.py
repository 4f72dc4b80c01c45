"""Test what readers other than steady viewers cost the link and the client's memory."""

import email
import os
import re
import signal
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import pytest

from codedcast_coding.codes.arrays import Subset
from codedcast_coding.planning.plan import Plan, Zone
from codedcast_protocol.sockets.address import parse_address
from codedcast_server.plan.saved import SavedPlan

from ..testbed import MIB, eventually, overriding
from ..testbed.faults import flaky_mount, steer
from .test_gateway import until_closed
from .test_site import PORTS, SLOW_PATH, get, raw, start

# This patch imitates a 32-bit host, where `len` of a range overflows at 2 GiB.
SHORT_LENGTHS = """
import builtins, codedcast_client.gateway, sys
def short(items):
    if builtins.len(items) >> 31: raise OverflowError
    return builtins.len(items)
for name, module in list(sys.modules.items()):
    if name.startswith("codedcast_client"): module.len = short
"""
COUNTED_PARSES = """
import sys, time
try: from codedcast_coding.formats import playlists
except ImportError: from codedcast_coding import playlists
parse = playlists.parse_playlist
def counted(*arguments):
    print("parsing", file=sys.stderr)
    time.sleep(0.3)
    return parse(*arguments)
playlists.parse_playlist = counted
"""


def read(site, path, start, size):
    with (site.library / path).open("rb") as source:
        expected = os.pread(source.fileno(), size, start)
    reply = get(site, "/" + path, {"Range": f"bytes={start}-{start + size - 1}"})
    assert (reply.status, reply.read() == expected) == (206, True)


def ask(site, path, headers=""):
    connection = socket.create_connection(parse_address(site.gateway("c000", "site")), 60)
    connection.sendall(f"GET /{path} HTTP/1.1\r\nHost: x\r\n{headers}\r\n".encode())
    return connection


def sent(site):
    return site.status().payload_bytes


def with_full_cache(site, size):
    """Start a site, and fill its cache with files that are worth more than any new file."""
    paths = [site.write(f"old/{number}", MIB) for number in range(size // MIB)]
    start(site, cache=size + 1000)
    for path in paths * 5:
        assert get(site, "/" + path).read()


def test_a_reader_that_goes_to_and_fro_in_a_film_is_sent_each_part_once(site):
    """ffmpeg reads like this when a film's sound follows all its pictures."""
    site.write("film", 32 * MIB)
    with_full_cache(site, 4 * MIB)
    before = sent(site)
    for step in range(40):
        for offset in (step * 100_000, 28 * MIB + step * 5000):
            with ask(site, "film", f"Range: bytes={offset}-\r\n") as connection:
                connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 16)
                assert connection.recv(20_000, socket.MSG_WAITALL)
    assert sent(site) - before <= 8 * MIB


def test_a_lookup_of_adjacent_ranges_fetches_only_their_stripe(site):
    site.write("base", 64 * MIB)
    start(site)
    for offset in range(900_000, 64 * MIB, 8 * MIB):
        read(site, "base", offset, 4096)
        read(site, "base", offset + 4096, 4096)
    time.sleep(0.5)  # Give any read-ahead time to happen.
    assert sent(site) == 8 * MIB


def with_long_stripes(site):
    """Write a file of four long stripes and a plan that codes it. Return a stripe's length."""
    array = Subset(17, 8)
    site.write("base", 4 * array.stripe_bytes)
    site.state.mkdir()
    SavedPlan(Plan("auto", (Zone(1, array),)), "", ("base",), (1.0,), 1, 1).save(site.state)
    return array.stripe_bytes


def test_a_lookup_in_a_long_coded_stripe_fetches_only_its_chunk(site):
    stride = with_long_stripes(site)
    start(site, cache=2 * stride)
    eventually(lambda: site.client("c000").cached_bytes > stride)
    read(site, "base", stride + MIB + 5, 4096)
    assert (stride > MIB, sent(site)) == (True, MIB)
    read(site, "base", MIB + 5, 4 * stride - MIB - 5)
    assert sent(site) < 3.3 * stride


def test_readers_a_little_apart_cost_one_copy_and_their_file_is_then_cached(site):
    site.write("new", 3 * MIB)
    with_full_cache(site, 6 * MIB)
    before, content = sent(site), (site.library / "new").read_bytes()
    assert all(get(site, "/new").read() == content for _ in range(15))
    assert sent(site) - before == 3 * MIB
    eventually(lambda: "whole" in site.cli("explain", "new").stdout.lower())
    site.kill("server")
    site.kill("c000")
    site.restart("c000")
    eventually(lambda: site.log("c000").count("site at") == 2)
    assert get(site, "/new").read() == content


def test_a_cached_range_of_a_partly_cached_file_needs_no_round_trip(site):
    site.write("base", 4 * MIB)
    start(site, cache=2 * MIB, patch=SLOW_PATH)
    for _ in range(3):
        read(site, "base", MIB, 4096)
        time.sleep(0.3)  # Wait until the site has a lease.
    site.kill("server", signal.SIGSTOP)
    began = time.monotonic()
    read(site, "base", MIB + 4096, 4096)
    assert time.monotonic() - began < 20  # Waiting for the server would take longer than this.
    site.kill("server", signal.SIGCONT)
    site.write("base", 4 * MIB)
    fresh = (site.library / "base").read_bytes()[:9]
    eventually(lambda: get(site, "/base", {"Range": "bytes=0-8"}).read() == fresh)


@pytest.mark.parametrize("midway", [False, True])
def test_ranges_that_are_given_up_with_an_ordinary_close_are_cancelled(site, midway):
    site.write("base", 36 * MIB)
    site.serve("--rate", "16Mbit")
    site.add_client(0, "--site", "127.0.0.1:0")
    site.wait_ready()
    read(site, "base", 0, 1)
    # The site already has the first stripe, but not the next.
    first = MIB - 1000 if midway else 2 * MIB
    for number in range(8):
        offset = first + number * 4 * MIB * (not midway)
        with ask(site, "base", f"Range: bytes={offset}-{offset + 4 * MIB}\r\n") as connection:
            time.sleep(0.05)
            # Read what has arrived, because closing with unread data would reset the connection.
            assert not midway or connection.recv(MIB)
    read(site, "base", 35 * MIB, 4096)
    time.sleep(1.5)
    assert sent(site) <= (4 if midway else 5) * MIB


def test_a_reader_that_half_closes_at_any_time_gets_its_reply(site):
    content = (site.library / site.write("file", 3 * MIB)).read_bytes()
    site.serve("--rate", "40Mbit")
    site.add_client(0, "--site", "127.0.0.1:0")
    site.wait_ready()
    for wanted in (1, 0):
        connection = ask(site, "file")
        first = connection.recv(wanted) if wanted else b""
        connection.shutdown(socket.SHUT_WR)
        head, _, body = (first + until_closed(connection)).partition(b"\r\n\r\n")
        assert (head[:15], body == content) == (b"HTTP/1.1 200 OK", True)


def test_many_ranges_at_once_are_answered_as_such(site):
    content = (site.library / site.write("image", 3 * MIB)).read_bytes()
    start(site)
    starts = range(0, 3 * MIB, 15_000)
    reply = get(site, "/image", {"Range": "bytes=" + ",".join(f"{n}-{n + 99}" for n in starts)})
    assert reply.status == 206
    head = f"Content-Type: {reply.headers['Content-Type']}\r\n\r\n".encode()
    parts = email.message_from_bytes(head + reply.read()).get_payload()
    assert [part["Content-Range"] for part in parts] == [
        f"bytes {n}-{n + 99}/{len(content)}" for n in starts
    ]
    assert sent(site) == 3 * MIB


def test_a_list_of_films_is_no_playlist_to_read_ahead_in(site):
    paths = [site.write(f"{number}.mp4", MIB) for number in range(4)]
    (site.library / "all.m3u").write_text(
        "#EXTM3U\n" + "".join(f"#EXTINF:3,A\n{p}\n" for p in paths)
    )
    start(site)
    assert get(site, "/all.m3u").read() and get(site, "/0.mp4").read()
    time.sleep(2.5)  # In a real playlist, the next segment would be due by now.
    assert sent(site) < 1.1 * MIB


def test_a_crowds_playlist_is_parsed_once(site):
    text = "#EXTM3U\n#EXT-X-TARGETDURATION:4\n" + "#EXTINF:4,\na.ts\n" * 100 + "#EXT-X-ENDLIST\n"
    (site.library / "list.m3u8").write_text(text)
    start(site, patch=COUNTED_PARSES)
    with ThreadPoolExecutor(30) as pool:
        replies = set(pool.map(lambda _: get(site, "/list.m3u8").read(), range(30)))
    assert (replies, site.log("c000").count("parsing")) == ({text.encode()}, 1)


def test_readers_who_pause_hold_little_memory(site):
    def resident():
        status = Path(f"/proc/{site.processes['c000'].pid}/status").read_text()
        return int(re.search(r"VmRSS:\s*(\d+)", status)[1]) << 10

    site.write("film", 48 * MIB)
    start(site, cache=50 * MIB)
    site.place()
    before = resident()
    with ExitStack() as stack:
        for number in range(400):
            reader = ask(site, "film", f"Range: bytes={number % 40 * MIB}-\r\n")
            assert stack.enter_context(reader).recv(1)
        assert resident() - before < 170 * MIB


def test_a_file_of_over_2_gib_on_a_32_bit_host(site):
    with (site.library / "large").open("wb") as stream:
        stream.truncate(2 << 30)
    start(site, patch=SHORT_LENGTHS)
    for headers in ({}, {"Range": "bytes=0-"}):
        with get(site, "/large", headers) as reply:
            assert (reply.length, reply.read(10)) == (2 << 30, bytes(10))


@pytest.mark.parametrize("port", ["site", "gateway"])
def test_dot_segments_are_removed_and_never_lead_outside(site, port):
    content = (site.library / site.write("debian/Packages", 50)).read_bytes()
    (site.folder / "secret").write_text("secret")
    start(site)
    root = "/files" * (port == "gateway")

    def fetch(path):
        return raw(site, port, f"GET {root}{path} HTTP/1.0\r\n\r\n".encode())

    for path in ("/debian/./Packages", "/x/../debian//%2e/Packages"):
        assert fetch(path).endswith(content)
    for path in ("/../secret", "/debian/../../secret", "/%2e%2e%2fsecret", "/../state/admin.token"):
        assert fetch(path).startswith(b"HTTP/1.1 404")


def test_refusals_reach_the_access_log_and_the_metrics(site):
    site.write("film", 1)
    start(site, "--access-log", log := site.folder / "access.log")
    assert get(site, "/film", method="PUT").status == 405
    eventually(lambda: "405" in re.findall(r'" (\d+) ', log.read_text()), 10)
    assert 'replies_total{code="405"} 1' in site.get("c000", "/metrics").read().decode()


def test_listings_show_names_in_any_script(site):
    names = "\u0645\u06cc\u200c\u0631\u0648\u0645", "\u6771\u3000\u4eac", "9.41\u202fAM.png"
    for name in (*names, "a\u202egpj.exe"):
        site.write(name, 1)
    start(site)
    page = get(site, "/").read().decode()
    assert all(f">{name}<" in page for name in (*names, "a\\u202egpj.exe"))


def test_a_chunk_is_served_again_once_a_read_error_has_passed(site):
    stride = with_long_stripes(site)
    site.serve(patch=flaky_mount(orders := site.folder / "orders"))
    site.add_client(2 * stride, *PORTS)
    site.wait_ready()
    wanted = {"Range": f"bytes={stride + MIB + 5}-{stride + MIB + 99}"}
    steer(orders, "read base")
    assert get(site, "/base", wanted).status == 503
    steer(orders, "")
    eventually(lambda: get(site, "/base", wanted).status == 206, 20)


def test_a_crowd_that_outgrows_memory_does_not_read_the_store_again_and_again(site):
    def store_bytes():
        return int(Path(f"/proc/{site.processes['c000'].pid}/io").read_text().split()[1])

    paths = site.fill([MIB] * 24)
    small = overriding("codedcast_client.link.recent", _LEAST_BYTES=MIB) + overriding(
        "codedcast_client.reading.streams", _ALL_AHEAD_BYTES=MIB, _MOST_PIECE_BYTES=1 << 15
    )
    start(site, cache=25 * MIB, patch=small)
    site.place()
    before = store_bytes()
    with ThreadPoolExecutor(len(paths)) as pool:
        contents = list(pool.map(lambda path: get(site, "/" + path).read(), paths))
    assert contents == [(site.library / path).read_bytes() for path in paths]
    assert store_bytes() - before < 4 * 24 * MIB


def test_a_leased_file_that_is_not_cached_gets_503_on_a_silent_link(site):
    site.write("film", MIB)
    start(site, patch=SLOW_PATH + overriding("codedcast_client.reading.buffer", _SILENCE_SECONDS=1))
    time.sleep(1.5)  # Wait until the site has a lease.
    assert get(site, "/film", method="HEAD").status == 200
    site.kill("server", signal.SIGSTOP)
    assert get(site, "/film").status == 503
    assert "no connection" not in site.log("c000")
