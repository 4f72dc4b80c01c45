"""Test live channels with the breaks and faults of real broadcasts, through real daemons."""

import re
import time
from concurrent.futures import ThreadPoolExecutor
from email.utils import formatdate

import pytest

from ..testbed import MIB, eventually
from ..testbed.live import Cluster, Encoder, LivePlayer, Packager, segment
from ..testbed.origin import Origin, Page, Published
from .test_live import GATEWAY, SIZE, read, shows, start  # noqa: F401

PLAYLIST = "/tv/index.m3u8"
BLOCKING = "#EXT-X-SERVER-CONTROL:CAN-BLOCK-RELOAD=YES"


@pytest.fixture
def origin(site):
    with Origin() as origin:
        origin.pages = Published(site.library, {"Cache-Control": "no-cache"})
        yield origin


def serve(site, origin, clients=1, *options):
    site.serve("--origin", origin.url, *options, folder=False)
    for _ in range(clients):
        site.add_client(MIB, *GATEWAY)
    site.wait_ready()


def play(site, encoder, last, poll=None):
    """Watch at every site until each has the segment numbered `last`. Return the players."""
    players = [LivePlayer(site, name, encoder, "tv/", poll) for name in site.names]
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda p: p.watch(60, lambda p: (encoder.run, last) in p.got), players))
    assert all((encoder.run, last) in each.got and not each.errors for each in players)
    return players


def test_a_channel_goes_on_through_advertisements_on_another_host(site, start):  # noqa: F811
    encoder = Encoder(site.library / "tv", 0.5, SIZE, 3)
    encoder.ads = {4, 6, 7, 8, 9}  # The second break fills the whole playlist.
    start()
    encoder.step(3)
    for _ in range(9):
        for name in site.names:
            shows(site, encoder, name)
            if (number := encoder.count - 1) not in encoder.ads:
                assert read(site, f"tv/seg{number}.ts", name) == encoder.content(number)
        encoder.step()
    assert site.status().channels[0].sites == tuple(site.names)
    assert site.status().payload_bytes < 5.2 * SIZE
    assert site.log("server").count("ads.invalid/spot.ts' is outside the library") == 1
    assert "secret" not in site.log("server")


def test_a_playlist_that_cannot_be_understood_is_passed_on(site, start):  # noqa: F811
    encoder = Encoder(site.library / "tv", 0.5, SIZE)
    start(1)
    encoder.step(3)
    shows(site, encoder)
    for tags in (["#EXT-X-BYTERANGE:many"], ["#EXT-X-BYTERANGE:more"], []):
        encoder.tags = tags
        encoder.step()
        shows(site, encoder)
        assert read(site, f"tv/seg{encoder.count - 1}.ts") == encoder.content(encoder.count - 1)
    assert site.status().channels[0].sites == ("c000",)
    assert "tv/index.m3u8 is passed on, but" in site.log("server")


@pytest.mark.parametrize("renumbers", [True, False])
def test_a_new_key_under_the_old_name_is_renewed(site, start, renumbers):  # noqa: F811
    encoder = Encoder(site.library / "tv", 1, SIZE)
    encoder.is_encrypted = True
    start(headers={"Cache-Control": "max-age=3600"})
    encoder.step(6)
    for name in site.names:
        shows(site, encoder, name)
        assert read(site, "tv/key", name) == segment(encoder.run, "key", 16)
    if renumbers:
        encoder.restart()
    else:
        (encoder.folder / "key").write_bytes(b"a new key")
    encoder.step()
    for name in site.names:
        shows(site, encoder, name)
        assert read(site, "tv/key", name) == (encoder.folder / "key").read_bytes()


def test_each_reader_gets_its_own_key_from_a_key_server(site, origin):
    encoder = Encoder(site.library / "tv", 1, SIZE)
    encoder.is_encrypted = True
    encoder.step(3)
    origin.pages["/tv/key"] = lambda request: Page(
        f"for {request.headers['Cookie']}".encode(), {"Cache-Control": "no-cache"}
    )
    serve(site, origin, 1, "--pass-through")
    shows(site, encoder)
    for cookie in ("a=1", "a=2"):
        assert read(site, "tv/key", headers={"Cookie": cookie}) == f"for {cookie}".encode()


def test_a_playlist_that_has_stood_for_long_gets_no_guessed_lifetime(site, origin):
    encoder = Encoder(site.library / "tv", 1, SIZE)
    encoder.step(3)
    long_ago = formatdate(time.time() - 86_400, usegmt=True)
    origin.pages[PLAYLIST] = Page(encoder.playlist, {"Last-Modified": long_ago})
    serve(site, origin)
    assert read(site, PLAYLIST[1:]) == encoder.playlist
    encoder.step()
    del origin.pages[PLAYLIST]
    assert read(site, PLAYLIST[1:]) == encoder.playlist


@pytest.mark.parametrize("ahead", [30, -30, 3600, -3600])
def test_the_origin_says_which_segments_exist_whatever_our_clock_says(site, origin, ahead):
    origin.pages |= (packager := Packager(SIZE, ahead)).pages()
    serve(site, origin, 3)
    assert [read(site, "tv.mpd", name) for name in site.names] == [packager.mpd] * 3
    first = packager.newest - 2
    for number in range(first, first + 8):
        time.sleep(max(packager.began + number + 0.2 - time.time(), 0))
        for name in site.names:
            reply = site.get(name, f"/files/dash?n={number:05}")
            assert reply.read() == packager.content(number)
            assert "live" in reply.headers["Cache-Status"]
        # The server learns that its clock is ahead only when a segment is missing.
        if number == first + 3:
            before = site.status().payload_bytes
    assert site.status().payload_bytes - before < (packager.newest - first - 2.9) * SIZE
    assert len(origin.requests) < 8 * (packager.newest - first)


@pytest.mark.parametrize("lag", [1, 3])
def test_a_node_that_lags_costs_nothing_and_never_takes_a_playlist_back(site, origin, lag):
    encoder = Encoder(site.library / "tv", 0.5, SIZE, 12)
    origin.pages[PLAYLIST] = cluster = Cluster(encoder)
    serve(site, origin, 3)
    for _ in range(4):
        encoder.step()
    cluster.lag, newest = lag, []
    with encoder, ThreadPoolExecutor() as pool:
        playing = pool.submit(play, site, encoder, 14)
        while not playing.done():
            newest.append(int(re.findall(rb"seg(\d+)", read(site, PLAYLIST[1:]))[-1]))
            time.sleep(0.05)
    playing.result()
    assert newest == sorted(newest)
    assert site.status().payload_bytes < 1.02 * encoder.count * SIZE


def test_reloads_are_few_and_wait_when_the_origin_asks_for_that(site, origin):
    encoder = Encoder(site.library / "tv", 1, 1000)
    origin.pages[PLAYLIST] = cluster = Cluster(encoder)
    serve(site, origin)
    encoder.step(3)
    with encoder:
        play(site, encoder, 8, poll=0.1)
        assert (asked := len(origin.asked(PLAYLIST))) < 2.5 * encoder.count
        cluster.busy_until = time.monotonic() + 5
        player = LivePlayer(site, "c000", encoder, "tv/", 0.1)
        player.watch(until=lambda _: time.monotonic() > cluster.busy_until - 0.5)
        assert (len(origin.asked(PLAYLIST)) - asked, player.errors) in [(1, 0), (2, 0)]
        play(site, encoder, encoder.count + 1)


def test_blocking_reloads_are_one_channel_and_are_made_of_the_origin_too(site, origin):
    def watch(name):
        for number in range(2, 9):
            playlist = read(site, f"/files/tv/index.m3u8?_HLS_msn={number}", name)
            assert f"seg{number}.ts".encode() in playlist
            assert b"CAN-BLOCK" not in playlist
            assert read(site, f"tv/seg{number}.ts", name) == encoder.content(number)

    encoder = Encoder(site.library / "tv", 1, SIZE, 12)
    encoder.tags = [BLOCKING]
    origin.pages[PLAYLIST] = Cluster(encoder)
    serve(site, origin, 3)
    encoder.step(3)
    with encoder, ThreadPoolExecutor() as pool:
        list(pool.map(watch, site.names))
        now = site.status()
    assert [channel.playlist for channel in now.channels] == ["tv/index.m3u8"]
    assert now.payload_bytes < 1.02 * (encoder.count - 2) * SIZE
    assert sum("If-None-Match" not in each for each in origin.asked("/tv/seg6.ts")) == 1
    assert [target for target, _ in origin.requests].count(f"{PLAYLIST}?_HLS_msn=7") == 1


def test_an_origin_that_refuses_to_block_is_reloaded_by_the_clock(site, origin):
    encoder = Encoder(site.library / "tv", 0.5, 1000)
    encoder.tags = [BLOCKING]
    origin.pages[PLAYLIST] = lambda request: (
        Page(status=403) if "?" in request.path else Page(encoder.versions[-1])
    )
    serve(site, origin)
    encoder.step(3)
    with encoder:
        play(site, encoder, 10)
    assert sum("?" in target for target, _ in origin.requests) <= 3


@pytest.mark.parametrize("change", ["name", "place", "channel"])
def test_equal_content_is_sent_once_under_any_name_or_place(site, origin, change):
    def playlist(request):
        text = encoder.versions[-1]
        if change == "name":
            text = text.replace(b".ts", b".ts?signed=%d" % encoder.count)
        text = re.sub(rb"#EXT-X-MEDIA-SEQUENCE.*\n", b"", text) if change == "place" else text
        return Page(text, {"Cache-Control": "no-cache"})

    encoder = Encoder(site.library / "tv", 0.5, SIZE, 3)
    origin.pages[PLAYLIST] = playlist
    serve(site, origin, 2)
    encoder.step(3)
    for _ in range(4):
        for name in site.names:
            path = f"/files{PLAYLIST}" + f"?token={name}" * (change == "channel")
            newest = b"seg%d" % (encoder.count - 1)
            eventually(lambda: newest in read(site, path, name), 20)  # noqa: B023
            for url in re.findall(r"^seg.*", read(site, path, name).decode(), re.MULTILINE):
                number = int(re.search(r"\d+", url)[0])
                assert read(site, f"/files/tv/{url}", name) == encoder.content(number)
        encoder.step()
    assert site.status().payload_bytes < 7.2 * SIZE


def test_a_released_site_is_sent_the_content_itself(site, origin, release):
    encoder = Encoder(site.library / "tv", 1, SIZE)
    # A still picture gives every segment the same content.
    encoder.content = lambda number: bytes(SIZE)
    encoder.step(3)
    serve(site, origin)
    site.add_client(MIB, *GATEWAY, patch=release)
    site.wait_ready()
    for number in range(3):
        for name in site.names:
            shows(site, encoder, name)
            assert read(site, f"tv/seg{number}.ts", name) == bytes(SIZE)


@pytest.mark.parametrize("body", [b"", b"<html>Down for a moment</html>\n"])
def test_a_body_that_is_no_playlist_is_never_passed_on(site, origin, body):
    encoder = Encoder(site.library / "tv", 1, SIZE)
    encoder.step(3)
    serve(site, origin)
    shows(site, encoder)
    origin.pages[PLAYLIST], asked = Page(body), len(origin.asked(PLAYLIST))
    while len(origin.asked(PLAYLIST)) < asked + 2:
        assert read(site, PLAYLIST[1:]) == encoder.playlist
        time.sleep(0.05)
    encoder.step()
    del origin.pages[PLAYLIST]
    seen = set()
    eventually(lambda: seen.add(read(site, PLAYLIST[1:])) or encoder.playlist in seen)
    assert body not in seen


def test_a_key_that_one_site_reads_after_its_change_is_renewed_for_the_others(site, start):  # noqa: F811
    encoder = Encoder(site.library / "tv", 2, SIZE)
    encoder.is_encrypted = True
    start(1, headers={"Cache-Control": "max-age=3600"})
    encoder.step(3)
    shows(site, encoder)
    assert read(site, "tv/key") == segment(encoder.run, "key", 16)
    site.add_client(MIB, *GATEWAY)
    site.wait_ready()
    (encoder.folder / "key").write_bytes(b"a new key")
    shows(site, encoder, "c001")
    read(site, "tv/key", "c001")
    encoder.step()
    shows(site, encoder)
    assert read(site, "tv/key") == b"a new key"
