"""Test live channels through real daemons, from a folder and from an origin."""

import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from datetime import UTC, datetime
from urllib.request import urlopen

import pytest

from ..testbed import MIB, eventually, overriding
from ..testbed.live import Encoder, LivePlayer
from ..testbed.origin import Origin, Page, Published

SIZE = 100_000
GATEWAY = "--http", "127.0.0.1:0"


@pytest.fixture(params=["folder", "origin"])
def start(request, site):
    """Yield a function that starts daemons to serve the library, as a folder or from an origin."""
    with ExitStack() as stack:

        def start(clients=2, *options, headers=None, patch=""):
            if request.param == "origin":
                origin = stack.enter_context(Origin())
                origin.pages = Published(site.library, headers or {"Cache-Control": "no-cache"})
                options += "--origin", origin.url
            site.serve(*options, folder=request.param == "folder", patch=patch)
            for _ in range(clients):
                site.add_client(MIB, *GATEWAY)
            site.wait_ready()

        start.kind = request.param
        yield start


def read(site, path, at="c000", headers=None):
    reply = site.get(at, path, headers)
    body = reply.read()
    return body if reply.status in (200, 206) else reply.status


def shows(site, encoder, at="c000"):
    path = f"{encoder.folder.name}/index.m3u8"
    eventually(lambda: read(site, path, at) == encoder.playlist, 20)


def test_each_segment_goes_once_and_leaves_the_caches_alone(site, start):
    site.write("film", 500_000)
    encoder = Encoder(site.library / "tv", 0.5, SIZE, 4)
    start(3, "--metrics", "127.0.0.1:0", "--show-names")
    assert len(read(site, "film")) == 500_000
    encoder.step(4)
    shows(site, encoder)
    before = site.status()
    players = [LivePlayer(site, name, encoder, "tv/") for name in site.names]
    with encoder, ThreadPoolExecutor() as pool:
        list(pool.map(lambda p: p.watch(30, lambda p: (encoder.run, 13) in p.got), players))
        now = site.status()
    assert not any(player.errors for player in players)
    assert 10 * SIZE < now.payload_bytes - before.payload_bytes < 1.02 * encoder.count * SIZE
    assert now.files <= 7  # The index has only the files from before the playlist first changed.
    for later, earlier in zip(now.clients, before.clients, strict=True):
        assert later.cached_bytes <= earlier.cached_bytes, later.name
    ((playlist, sites, delay),) = [(c.playlist, c.sites, c.delay) for c in now.channels]
    assert (playlist, list(sites), delay > 0) == ("tv/index.m3u8", site.names, True)
    with urlopen(f"http://{site.gateway('server', 'status page')}/") as page:
        assert b"<td>tv/index.m3u8<td>c000, c001" in page.read()
    assert "Live: tv/index.m3u8" in site.cli("status").stdout


def test_only_what_is_watched_is_sent_and_a_viewer_can_switch_and_go_back(site, start):
    high, low = (Encoder(site.library / name, 0.5, SIZE, None) for name in ("high", "low"))
    start()
    high.step(100), low.step(100)
    shows(site, high), shows(site, low)
    assert read(site, "high/seg99.ts") == high.content(99)
    high.step(), low.step()
    shows(site, high), shows(site, low)
    assert 2 * SIZE < site.status().payload_bytes < 2.1 * SIZE
    # The second site has overheard this segment.
    assert read(site, "high/seg100.ts", "c001") == high.content(100)
    assert site.status().payload_bytes < 2.1 * SIZE
    assert read(site, "low/seg100.ts") == low.content(100)
    assert read(site, "low/seg3.ts", headers={"Range": "bytes=5-9"}) == low.content(3)[5:10]
    assert read(site, "low/seg500.ts") == read(site, "low/other") == 404
    assert site.status().payload_bytes < 6.2 * SIZE  # This allows two segments of read-ahead.


@pytest.mark.parametrize("caught_up", [1, 4, 6])
def test_an_encoder_that_restarts_never_has_an_old_segment_under_a_new_playlist(
    site, start, caught_up
):
    encoder = Encoder(site.library / "tv", 1, SIZE, in_place=True)
    start(headers={"Cache-Control": "max-age=3600"})
    encoder.step(4)
    for run in range(2):
        for name in site.names:
            shows(site, encoder, name)
            for number in range(encoder.count):
                assert read(site, f"tv/seg{number}.ts", name) == encoder.content(number), run
        encoder.restart()
        encoder.step(caught_up)


def test_a_restart_is_followed_though_the_playlist_never_stays_the_same(site, start):
    encoder = Encoder(site.library / "tv", 0.05, 1000)
    encoder.count = 10_000
    start(1)
    encoder.step(6)
    shows(site, encoder)
    encoder.restart()
    with encoder:
        eventually(lambda: encoder.run.encode() in read(site, "tv/index.m3u8"), 20)


def test_a_finished_playlist_that_is_written_in_place_is_an_ordinary_file(site):
    site.write("readme", 5)
    site.start(1, MIB, gateways=True)
    (site.library / "v.m3u8").write_text("#EXTM3U\n#EXTINF:1,\na.ts\n#EXT-X-ENDLIST\n")
    eventually(lambda: site.status().files == 2, 20)


def test_half_a_playlist_is_not_served_and_a_discontinuity_is(site):
    encoder = Encoder(site.library / "tv", 1, SIZE, in_place=True)
    encoder.step(4)
    site.start(1, MIB, gateways=True)
    shows(site, encoder)
    with (encoder.folder / "index.m3u8").open("wb", 0) as stream:
        stream.write(encoder.playlist[:-24])
        time.sleep(1.7)
        assert read(site, "tv/index.m3u8") == encoder.playlist
    encoder.breaks = {4}
    encoder.step()
    shows(site, encoder)
    assert read(site, "tv/seg4.ts") == encoder.content(4)


def test_players_recover_when_the_server_or_the_link_returns(site, start):
    encoder = Encoder(site.library / "tv", 0.5, SIZE)
    start(1)
    encoder.step(3)
    player = LivePlayer(site, "c000", encoder, "tv/")

    def plays_on():
        newest = encoder.run, encoder.count + 1
        eventually(lambda: newest in player.got or watching.done(), 40)

    done = False
    with encoder, ThreadPoolExecutor() as pool:
        watching = pool.submit(player.watch, 120, lambda _: done)
        try:
            plays_on()
            site.kill("server", signal.SIGSTOP)
            time.sleep(2)
            site.kill("server", signal.SIGCONT)
            plays_on()
            site.kill("server")
            encoder.__exit__(), encoder.restart(), encoder.step(4), encoder.__enter__()
            site.restart("server")
            plays_on()
        finally:
            done = True
    assert watching.result().got
    assert site.status().channels[0].sites == ("c000",)


@pytest.mark.parametrize("ends", [True, False], ids=["ends", "dies"])
def test_a_channel_that_is_over_becomes_an_ordinary_title(site, ends):
    encoder = Encoder(site.library / "tv", 0.5, SIZE, None)
    quick = {"_LEAST_QUIET_SECONDS": 3, "_QUIET_TARGETS": 1, "_ENDED_TARGETS": 1}
    patch = overriding("codedcast_server.library.live.channel", _IDLE_SECONDS=0.5, **quick)
    site.write("readme", 5)
    site.serve(patch=patch)
    site.add_client(MIB, *GATEWAY)
    encoder.step(2)
    shows(site, encoder)
    encoder.step(3, end=ends)
    shows(site, encoder)
    eventually(lambda: (now := site.status()).files == 7 and not now.channels, 20)
    site.place()
    site.kill("server")
    assert read(site, "tv/index.m3u8") == encoder.playlist
    assert read(site, "tv/seg4.ts") == encoder.content(4)
    site.restart("server")
    encoder.restart()
    encoder.step(2)
    shows(site, encoder)
    assert read(site, "tv/seg0.ts") == encoder.content(0)


def test_dash_that_gives_only_a_rule_and_hls_in_one_file_or_in_parts(site, start):
    def write(path, data):
        (site.library / f"{path}.tmp").write_bytes(data)
        (site.library / f"{path}.tmp").rename(site.library / path)

    start()
    began = datetime.fromtimestamp(time.time() - 100, UTC).isoformat()
    write("s100.m4s", b"first"), write("init.mp4", b"init")
    mpd = f"""<MPD type="dynamic" availabilityStartTime="{began}" timeShiftBufferDepth="PT20S">
        <Period><AdaptationSet><Representation id="v"><SegmentTemplate duration="1"
        initialization="init.mp4" media="s$Number$.m4s"/></Representation></AdaptationSet></Period>
        </MPD>""".encode()
    write("tv.mpd", mpd)
    assert [read(site, p) for p in ("tv.mpd", "init.mp4", "s100.m4s")] == [mpd, b"init", b"first"]
    with ThreadPoolExecutor() as pool:
        early = pool.submit(read, site, "s101.m4s")
        write("s101.m4s", b"second")
    assert early.result() == b"second"

    whole = '#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXT-X-MAP:URI="all.ts",BYTERANGE="2@0"\n'
    whole += "#EXTINF:1,\n#EXT-X-BYTERANGE:4@2\nall.ts\n"
    parts = '#EXT-X-PART-INF:PART-TARGET=0.2\n#EXT-X-PRELOAD-HINT:TYPE=PART,URI="p.ts"\n'
    with (site.library / "all.ts").open("wb", 0) as growing:
        growing.write(b"0123456789")
        write("one.m3u8", (whole + parts).encode())
        assert read(site, "one.m3u8") == whole.encode()
        assert read(site, "all.ts", headers={"Range": "bytes=2-5"}) == b"2345"
        assert read(site, "all.ts", headers={"Range": "bytes=0-1"}) == b"01"
    assert [channel.playlist for channel in site.status().channels] == ["one.m3u8", "tv.mpd"]


def test_a_private_channel_is_not_multicast(site):
    with Origin() as origin:
        encoder = Encoder(site.library / "tv", 1, SIZE)
        encoder.step(3)
        origin.pages = {"/index.m3u8": Page(encoder.playlist)} | {
            f"/seg{n}.ts": Page(encoder.content(n), {"Cache-Control": "private"}) for n in range(3)
        }
        site.serve("--origin", origin.url, folder=False)
        for _ in range(2):
            site.add_client(MIB, *GATEWAY)
        site.wait_ready()
        for name in site.names:
            assert read(site, "index.m3u8", name) == encoder.playlist
            assert read(site, "seg2.ts", name) == encoder.content(2)
    assert site.status().payload_bytes > 2 * SIZE


def test_released_clients_and_those_on_unicast_watch_too(site, release):
    encoder = Encoder(site.library / "tv", 1, SIZE)
    encoder.step(3)
    site.serve()
    site.add_client(MIB, *GATEWAY, patch=release)
    deaf = "def refuse(*arguments): raise OSError('no multicast')"
    site.add_client(
        MIB,
        *GATEWAY,
        patch=deaf + overriding("codedcast_client.conversation", GroupReceiver="refuse"),
    )
    site.wait_ready()
    players = [LivePlayer(site, name, encoder, "tv/") for name in site.names]
    with encoder, ThreadPoolExecutor() as pool:
        wanted = encoder.run, 6
        list(pool.map(lambda p: p.watch(40, lambda p: max(p.got, default=()) >= wanted), players))
    assert all(max(player.got) >= wanted for player in players)
    assert (site.client("c001").transport, players[1].errors) == ("unicast", 0)


@pytest.mark.parametrize(
    "output",
    [
        "-f hls -hls_time 1 -hls_flags delete_segments tv.m3u8",
        "-f dash -seg_duration 1 -window_size 8 tv.mpd",
    ],
    ids=["hls", "dash"],
)
def test_ffmpeg_plays_what_ffmpeg_encodes(site, start, program, output):
    program("ffmpeg", "-version")
    start(1)
    source = "ffmpeg -v error -re -f lavfi -i testsrc2=s=160x90:r=10:d=60 -c:v libx264 -g 10"
    encoder = subprocess.Popen(
        [*source.split(), "-preset", "ultrafast", *output.split()],
        cwd=site.library,
        stdin=subprocess.DEVNULL,
    )
    try:
        eventually(lambda: len(list(site.library.iterdir())) > 4)
        url = f"http://{site.gateway('c000')}/files/{output.split()[-1]}"
        command = "ffmpeg", "-v", "fatal", "-i", url, "-frames:v", "50", "-f", "framemd5", "-"
        frames = subprocess.check_output(command, timeout=60, stdin=subprocess.DEVNULL)
        assert sum(not line.startswith(b"#") for line in frames.splitlines()) == 50
        assert site.status().channels[0].sites == ("c000",)
    finally:
        encoder.kill(), encoder.wait()
