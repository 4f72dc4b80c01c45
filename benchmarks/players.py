"""Run six real players at once, at six sites, on films made with ffmpeg.

Each player plays a part of its film, seeks, and plays to the end. The browser's libraries must be
in ./node_modules or $NODE_PATH: npm install hls.js dashjs
"""

import os
import re
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.testbed import eventually
from tests.testbed.browser import chromium

from .common import deployment, metered, run, show
from .viewers import set_link

FILMS, CACHED_FILMS = 12, 4
# Each triple gives a film's length, the time of the seek and the seek's target, in seconds.
SHORT, LONG = (64, 20, 44), (160, 70, 90)
# These are the ranks of the watched films. HPF caches half of them, as Zipf 0.6 predicts.
WATCHED = (0, 5, 1, 6, 3, 7)
APART = 1.3
_HLS = "-f hls -hls_time 4 -hls_playlist_type vod -master_pl_name title.m3u8"
_DASH = "-f dash -seg_duration 4"
FORMATS = {
    "mp4": ["-movflags +faststart title.mp4", "title.mp4"],
    "m3u8": [
        f"{_HLS} media.m3u8",
        f"{_HLS} -hls_segment_type fmp4 media.m3u8",
        f"{_HLS} -hls_flags single_file media.m3u8",
        # ffmpeg also lists the sound as a rendition of its own, which hls.js would switch to.
        f"{_HLS} -hls_segment_type fmp4 -var_stream_map 'v:0,agroup:a a:0,agroup:a' %v.m3u8 "
        "&& sed -i '/CODECS=.mp4a/,+1d' title.m3u8",
    ],
    "mpd": [
        f"{_DASH} -use_timeline 0 title.mpd",
        f"{_DASH} -use_timeline 1 title.mpd",
        f"{_DASH} -use_template 0 -use_timeline 0 title.mpd",
        f"{_DASH} -single_file 1 title.mpd",
    ],
}
ATTACH = {
    "mp4": "video.src = url",
    "m3u8": "const p = new Hls(); p.loadSource(url); p.attachMedia(video)",
    "mpd": "dashjs.MediaPlayer().create().initialize(video, url, true)",
}
SCRIPTS = "hls.js/dist/hls.min.js", "dashjs/dist/modern/umd/dash.all.min.js"
PLAY = """
const [url, delay, seekAt, seekTo] = arguments, video = document.createElement('video');
document.body.append(video);
video.autoplay = true; video.waits = 0;
video.ontimeupdate = () => {
  if (video.currentTime < seekAt || video.sought) return;
  video.sought = true; video.currentTime = seekTo;
};
video.onwaiting = () => { video.waits += video.currentTime > 0.5 && !video.seeking; };
setTimeout(() => { %s }, delay);
"""
STATE = """return [...document.querySelectorAll('video')].map(v => ({
  ended: v.ended && v.sought, waits: v.waits,
  frames: v.getVideoPlaybackQuality().totalVideoFrames}))"""


@cache
def sources(seconds):
    """Encode the films at 4 Mbit/s, and return their temporary folder.

    The pictures are small and noisy, so that six decoders leave a processor for the daemons.
    """
    folder = TemporaryDirectory(prefix="codedcast-films-")
    for rank in range(FILMS):
        picture = f"testsrc2=s=320x180:r=15:d={seconds},noise=alls=60:allf=t:all_seed={rank + 1}"
        inputs = f"-f lavfi -i {picture} -f lavfi -i sine=f={300 + 10 * rank}:d={seconds}"
        codecs = "-c:v libx264 -preset ultrafast -b:v 4M -g 30 -pix_fmt yuv420p -c:a aac"
        shell(f"ffmpeg -v error {inputs} {codecs} {rank}.mp4", folder.name)
    return folder


def shell(command, folder):
    subprocess.run(command, shell=True, check=True, cwd=folder)


def six_at_once(name, kind, play, timing, formats=None):
    with deployment(7) as site:
        titles = [f"f{rank:02}/title.{kind}" for rank in range(FILMS)]
        for rank, title in enumerate(titles):
            (folder := (site.library / title).parent).mkdir()
            output = (outputs := formats or FORMATS[kind])[rank % len(outputs)]
            shell(
                f"ffmpeg -v error -i {sources(timing[0]).name}/{rank}.mp4 -map 0 -c copy {output}",
                folder,
            )
        size = sum(path.stat().st_size for path in site.library.rglob("*") if path.is_file())
        site.serve()
        for _ in WATCHED:
            site.add_client(int(size * CACHED_FILMS / FILMS * 1.01), "--http", "0.0.0.0:8080")
        site.wait_ready()
        plan = site.place(counts=tuple((t, (n + 1) ** -0.6) for n, t in enumerate(titles))).plan
        set_link(site, 50)
        pairs = list(zip(site.names, WATCHED, strict=True))
        urls = [f"http://{site.host(c).address}:8080/files/{titles[rank]}" for c, rank in pairs]
        with metered(site.network.server) as meter:
            figures = play(site, urls, kind, *timing)
        # HPF is charged only what the players read of its misses, and nothing for headers.
        hpf = sum(served(site, client) for client, rank in pairs if rank >= CACHED_FILMS)
        show(name, mb=meter.sent / 1e6, hpf_mb=hpf / 1e6, **figures, plan=plan)


def served(site, name):
    metrics = site.get(name, "/metrics").read().decode()
    return float(re.search(r"^codedcast_served_bytes_total (.*)", metrics, re.M)[1])


def in_ffmpeg(site, urls, kind, seconds, seek_at, seek_to):
    def frames(source, *options):
        command = ["ffmpeg", "-v", "fatal", *options, "-i", source, "-an", "-f", "framemd5", "-"]
        with site.network.clients[-1].entered():
            output = subprocess.check_output(command, env={"PATH": os.environ["PATH"]}, timeout=120)
        return [line.split()[-1] for line in output.splitlines() if not line.startswith(b"#")]

    def play(source, *pace):
        parts = ("-t", str(seek_at)), ("-ss", str(seek_to))
        return [frames(source, *pace, *part) for part in parts]

    def later(number):
        time.sleep(number * APART)
        return play(urls[number], "-re")

    with ThreadPoolExecutor(len(urls)) as pool:
        played = list(pool.map(later, range(len(urls))))
    same = played == [play(site.library / url.partition("/files/")[2]) for url in urls]
    return {"same_frames": same, "frames": [list(map(len, parts)) for parts in played]}


def libraries_page(site):
    """Return the address of an empty page that has loaded hls.js and dash.js."""
    modules = Path(os.environ.get("NODE_PATH", "node_modules")).resolve()
    tags = "".join(f'<script src="file://{modules / script}"></script>' for script in SCRIPTS)
    (page := site.folder / "page.html").write_text(f"<!doctype html>{tags}<body>")
    return page.as_uri()


def in_chromium(site, urls, kind, seconds, seek_at, seek_to):
    with chromium(site.folder, site.network.clients[-1], "--disable-web-security") as browser:
        browser.open(libraries_page(site))
        for number, url in enumerate(urls):
            browser.script(PLAY % ATTACH[kind], url, 1000 * APART * number, seek_at, seek_to)
        time.sleep(seek_at + seconds - seek_to)
        eventually(lambda: all(video["ended"] for video in browser.script(STATE)))
        videos = browser.script(STATE)
    return {"frames": [v["frames"] for v in videos], "stalls": sum(v["waits"] for v in videos)}


def ffmpeg():
    six_at_once("ffmpeg, files", "mp4", in_ffmpeg, LONG)


def ffmpeg_briefly():
    six_at_once("ffmpeg, files, briefly", "mp4", in_ffmpeg, SHORT)


def ffmpeg_hls():
    """Play only TS segments, since ffmpeg 5.1 cannot seek in the other kinds, even on a disk."""
    six_at_once("ffmpeg, HLS", "m3u8", in_ffmpeg, LONG, FORMATS["m3u8"][:1])


def video_element():
    six_at_once("video element", "mp4", in_chromium, LONG)


def hls_js():
    six_at_once("hls.js", "m3u8", in_chromium, SHORT)


def dash_js():
    six_at_once("dash.js", "mpd", in_chromium, SHORT)


if __name__ == "__main__":
    run(__doc__, ffmpeg, ffmpeg_briefly, ffmpeg_hls, video_element, hls_js, dash_js)
