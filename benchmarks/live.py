"""Measure live channels of 2 Mbit/s in segments of 2 s.

The kernel counts the bytes on the link, and the simulated players check every byte.
"""

import os
import shlex
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from tests.testbed import MIB, eventually
from tests.testbed.browser import chromium
from tests.testbed.live import Cluster, Encoder, LivePlayer
from tests.testbed.nginx import PORT, proxy_caches
from tests.testbed.origin import Origin, Published

from .common import deployment, metered, run, show
from .origins import LOCAL, origin
from .players import ATTACH, libraries_page
from .viewers import cinema, evening, place, set_link, watch_all

SECONDS = 90
APART = 0.7  # The players start this many seconds apart, so that they poll out of step.


@contextmanager
def full_caches():
    with deployment(12) as site:
        site.fill([4 * MIB] * 24)
        place(site, "24MiB")
        yield site


def watched(site, label, seconds=SECONDS, poll=None, at=None, encoder=None, **labels):
    """Watch one channel at every site, and report the copies on the link and the players' waits.

    The copies are the bytes sent since the first request, divided by the bytes of the distinct
    segments that were played.
    """
    encoder = encoder or Encoder(site.library / label)
    encoder.step(6)
    players = [LivePlayer(site, name, encoder, f"{label}/", poll, at) for name in site.names]
    with encoder, metered(site.network.server) as meter:
        end = time.monotonic() + seconds
        watch_all(lambda p: p.watch(end - time.monotonic()), [(p,) for p in players], APART)
    played = {key for player in players for key in player.got}
    figures = {
        "copies": meter.sent / len(played) / encoder.size,
        "stalled_seconds": sum(player.stalled for player in players),
        "longest_start_up": max(player.start_up for player in players),
        "errors": sum(player.errors for player in players),
    }
    if poll:  # The delays cover only the segments that were listed after every player had joined.
        joined = max(min(player.got.values()) for player in players)
        delays = [
            max(player.got[key] for player in players) - at
            for key, at in encoder.listed_at.items()
            if at > joined and all(key in player.got for player in players)
        ]
        figures |= {"segments": len(delays), "median_delay": float(np.median(delays))}
        figures |= {"delay_99": float(np.percentile(delays, 99)), "longest_delay": max(delays)}
    show(label, **labels, **figures)


def one_channel():
    """Watch one channel on 50 Mbit/s. Players that poll twenty times a second measure the delay."""
    with full_caches() as site:
        set_link(site, 50)
        watched(site, "one-channel", tool="codedcast")
        watched(site, "delay", 210, poll=0.05)
        for name in site.processes:
            site.kill(name)
        with proxy_caches(site, "100m", uncached=r"\.m3u8$"):
            watched(site, "nginx", 40, at=f"127.0.0.1:{PORT}")


def satellite():
    """Watch one channel on 4 Mbit/s, with a round trip of 600 ms and 1% loss."""
    with full_caches() as site:
        set_link(site, 4, 0.01, 0.3)
        watched(site, "satellite")


def from_an_origin():
    """Repeat `one_channel` through an origin, and then with one of its two nodes a segment behind.

    Last, count the playlist's reloads while one viewer watches segments of 6 s for 24 s, and again
    after the origin has asked for a pause of 30 s.
    """

    def channel(label, seconds=2.0):
        web.pages[f"/{label}/index.m3u8"] = page = Cluster(Encoder(site.library / label, seconds))
        return page

    with deployment(12) as site, ExitStack() as stack:
        with site.on("server"):
            web = stack.enter_context(Origin())
        web.pages = Published(site.library, {"Cache-Control": "no-cache"})
        site.serve("--origin", web.url, folder=False)
        for _ in range(12):
            site.add_client("24MiB", "--http", "127.0.0.1:0")
        site.wait_ready()
        site.network.server.shape("50mbit")
        watched(site, "origin", encoder=channel("origin").encoder)
        watched(site, "origin-delay", poll=0.05, encoder=channel("origin-delay").encoder)
        (cluster := channel("lagging")).lag = 1
        watched(site, "lagging", encoder=cluster.encoder)
        (cluster := channel("slow", 6.0)).encoder.step(6)
        counts, player = [], LivePlayer(site, "c000", cluster.encoder, "slow/")
        with cluster.encoder:
            time.sleep(2.5)
            for seconds in (24, 12):
                player.watch(seconds - 1)
                counts.append(len(web.asked("/slow/index.m3u8")) - sum(counts))
                cluster.busy_until = time.monotonic() + 30
        show("reloads", in_24_seconds=counts[0], when_told_to_wait=counts[1])


def beside_films():
    """Run the twelve film viewers of `viewers`, while each site watches one of two channels."""
    with cinema(hls=True) as site, ExitStack() as stack:
        set_link(site, 50)
        encoders = [Encoder(site.library / f"tv{number}") for number in range(2)]
        for encoder in encoders:
            encoder.step(6)
            stack.enter_context(encoder)
        players = [
            LivePlayer(site, name, encoders[n % 2], f"tv{n % 2}/")
            for n, name in enumerate(site.names)
        ]
        with ThreadPoolExecutor() as pool:
            done = []
            watching = pool.submit(
                watch_all, lambda p: p.watch(until=lambda _: done), [(p,) for p in players], APART
            )
            try:
                time.sleep(12)
                before = sum(encoder.count for encoder in encoders)
                evening(site, "beside-films", channels=2)
                segments = sum(encoder.count for encoder in encoders) - before
            finally:
                done.append(True)
            watching.result()
        stalled = sum(player.stalled for player in players)
        # The films' figure includes the channels' bytes. This is the least that those can be.
        films = segments * encoders[0].size * 1514 / 1432 / (80 * MIB)
        show("beside-films", of_which_channels=films, channels_stalled_seconds=stalled)


def _usage(process, folder):
    status = Path(f"/proc/{process.pid}/status").read_text()
    return {
        "mb": round(int(status.split("VmRSS:")[1].split()[0]) * 1024 / 1e6, 1),
        "open_files": len(os.listdir(f"/proc/{process.pid}/fd")),
        "stored_bytes": sum(path.stat().st_size for path in folder.rglob("*") if path.is_file()),
    }


def _processor_seconds(process):
    fields = Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


@contextmanager
def _ten(site, label, **encoding):
    with ExitStack() as stack, ThreadPoolExecutor(len(site.names)) as pool:
        encoders = [Encoder(site.library / f"{label}{n}", **encoding) for n in range(10)]
        for encoder in encoders:
            encoder.step(6)
            stack.enter_context(encoder)
            time.sleep(encoder.seconds / 10)
        players = [
            LivePlayer(site, name, encoders[n % 10], f"{label}{n % 10}/", max(encoder.seconds, 0.5))
            for n, name in enumerate(site.names)
        ]
        done = []
        watching = [pool.submit(player.watch, until=lambda _: done) for player in players]
        try:
            yield encoders, players
        finally:
            done.append(True)
        for each in watching:
            each.result()


def ten_channels():
    """Measure the server's load with ten channels in a library of 200,000 files.

    Then watch the daemons' resources while 20,000 small segments come twenty times as fast.
    """
    with deployment(12) as site:
        for folder in (site.library / f"d{number}" for number in range(200)):
            folder.mkdir()
            for number in range(1000):
                (folder / str(number)).write_text(f"{folder.name} {number}")
        site.start(12, "1MB", gateways=True)
        site.network.server.shape("50mbit")
        server = site.processes["server"]
        with _ten(site, "tv") as (_, players):
            time.sleep(10)
            for label, seconds in (("joining", 20), ("steady", 40)):
                before = _processor_seconds(server)
                time.sleep(seconds)
                show(
                    "ten-channels",
                    when=label,
                    cores=(_processor_seconds(server) - before) / seconds,
                )
        show("ten-channels", stalled_seconds=sum(player.stalled for player in players))
        for path in site.library.glob("tv*/*"):
            path.unlink()
        with _ten(site, "fast", seconds=0.1, size=10_000, window=40) as (encoders, players):
            for count in (1000, 5000, 20_000):
                eventually(lambda count=count: sum(e.count for e in encoders) >= count, 600)
                client = _usage(site.processes["c000"], site.store("c000"))
                show("segments", count=count, server=_usage(server, site.state), client=client)
        show("segments", errors=sum(player.errors for player in players))


_PICTURE = "-f lavfi -i testsrc2=s=320x180:r=15,noise=alls=60:allf=t -f lavfi -i sine"
_CODECS = "-c:v libx264 -preset ultrafast -b:v 2M -g 30 -pix_fmt yuv420p -c:a aac -map 0 -map 1"
_OUTPUTS = {
    "hls/tv.m3u8": "-f hls -hls_time 2 -hls_list_size 8 -hls_flags delete_segments",
    "dash/tv.mpd": "-f dash -seg_duration 2 -window_size 8",
    "rule/tv.mpd": "-f dash -seg_duration 2 -window_size 8 -use_timeline 0",
}
_PLAY = """
const url = arguments[0], video = document.createElement('video');
document.body.append(video);
video.autoplay = true; video.waits = 0;
video.onwaiting = () => { video.waits += video.getVideoPlaybackQuality().totalVideoFrames > 30; };
%s
"""
_STATE = """return [...document.querySelectorAll('video')].map(v => ({
  waits: v.waits, frames: v.getVideoPlaybackQuality().totalVideoFrames}))"""


def _real_players(site, source):
    """Play each format of the channel for 40 s, in a browser at one site and ffmpeg at another."""
    tee = " ".join(f"{_CODECS} {options} {path}" for path, options in _OUTPUTS.items())
    for path in _OUTPUTS:
        (site.library / path).parent.mkdir()
    picture = _PICTURE.replace("-f lavfi", "-re -f lavfi")
    command = shlex.split(f"ffmpeg -nostdin -v error {picture} {tee}")
    encoder = subprocess.Popen(command, cwd=site.library)

    def frames(path):
        url = f"http://{site.gateway('c001')}/files/{path}"
        command = f"ffmpeg -nostdin -v fatal -i {url} -an -frames:v 600 -f framemd5 -".split()
        with site.on("c001"):
            output = subprocess.check_output(command, env={"PATH": os.environ["PATH"]}, timeout=90)
        return sum(not line.startswith(b"#") for line in output.splitlines())

    try:
        time.sleep(12)
        with (
            chromium(site.folder, site.host("c000"), "--disable-web-security") as browser,
            ThreadPoolExecutor() as pool,
            metered(site.network.server) as meter,
        ):
            browser.open(libraries_page(site))
            for path in _OUTPUTS:
                url = f"http://{site.gateway('c000')}/files/{path}"
                browser.script(_PLAY % ATTACH[path.rpartition(".")[2]], url)
            decoded = [pool.submit(frames, path) for path in _OUTPUTS]
            time.sleep(40)
            videos, channels = browser.script(_STATE), site.status().channels
        show(
            "players",
            source=source,
            chromium=dict(zip(_OUTPUTS, videos, strict=True)),
            ffmpeg_frames=[each.exception() is None and each.result() for each in decoded],
            megabits=meter.sent * 8e-6 / meter.seconds,
            sites=[len(channel.sites) for channel in channels],
        )
    finally:
        encoder.kill()
        encoder.wait()


def players():
    """Play a channel from a real ffmpeg encoder in hls.js, dash.js and ffmpeg."""
    for source in ("folder", "nginx"):
        with deployment(2) as site, origin(site):
            site.serve(*("--origin", LOCAL) * (source == "nginx"), folder=source == "folder")
            for _ in range(2):
                site.add_client("10MB", "--http", "127.0.0.1:0")
            site.wait_ready()
            site.network.server.shape("50mbit")
            _real_players(site, source)


if __name__ == "__main__":
    run(__doc__, one_channel, from_an_origin, satellite, players, beside_films, ten_channels)
