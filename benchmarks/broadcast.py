"""Real players watch five minutes of a broadcast, through a gateway and straight from its origin.

The broadcast has an advertisement break on another host, a change of key in HLS, and a restart of
the encoder that reuses the segments' names. A player that shows nothing new for 6 s is started
again, as a viewer would do. `benchmarks.players` says where to install hls.js and dash.js.
"""

import os
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from datetime import UTC, datetime

from cryptography.hazmat.primitives import ciphers, padding

from tests.testbed.browser import chromium
from tests.testbed.live import segment
from tests.testbed.origin import Origin, Page

from .common import deployment, run, show
from .players import libraries_page, shell

# The channel has already run for `LEAD` seconds when the players join.
SECONDS, LEAD, RATE, LENGTH, WINDOW = 300, 12, 15, 2, 6
BREAK, NEW_KEY = range(30, 40), 60  # These are segment numbers.
STOP, RESTART, STUCK = 200, 204, 6  # These are in seconds.
FRESH, LASTING = {"Cache-Control": "no-cache"}, {"Cache-Control": "max-age=3600"}
CODECS = {"video": "avc1.42c00b", "audio": "mp4a.40.2"}
PLAY = """
const [url, stuck] = arguments, tally = {frames: 0, starts: 0}, isHls = url.endsWith('m3u8');
(window.tallies ??= []).push(tally);
let video, player, counted, movedAt;
function start() {
  if (player) { player.destroy(); video.remove(); }
  video = document.body.appendChild(document.createElement('video'));
  video.autoplay = video.muted = true; counted = 0; movedAt = Date.now(); tally.starts++;
  if (isHls) { player = new Hls(); player.loadSource(url); player.attachMedia(video); }
  else { player = dashjs.MediaPlayer().create(); player.initialize(video, url, true); }
}
start();
setInterval(() => {
  const frames = video.getVideoPlaybackQuality().totalVideoFrames;
  if (frames > counted) { tally.frames += frames - counted; movedAt = Date.now(); }
  counted = frames;
  if (Date.now() > movedAt + 1000 * stuck) start();
}, 250);
"""


def encode(folder):
    """Encode the programmes before and after the restart, and the advert, as HLS and DASH."""
    for hue, (name, seconds) in enumerate({"0": STOP, "1": SECONDS + 30 - STOP, "ad": 20}.items()):
        (folder / name).mkdir(parents=True)
        picture = f"testsrc2=s=160x90:r={RATE}:d={seconds},hue=h={100 * hue}"
        codecs = f"-c:v libx264 -preset ultrafast -g {RATE * LENGTH} -pix_fmt yuv420p -c:a aac"
        inputs = f"-f lavfi -i {picture} -f lavfi -i sine=d={seconds}:r=48000"
        hls = f"-f hls -hls_time {LENGTH} -hls_list_size 0 -hls_segment_filename s%d.ts all.m3u8"
        names = "-init_seg_name 'i$RepresentationID$' -media_seg_name '$RepresentationID$-$Number$'"
        dash = f"-f dash -seg_duration {LENGTH} -use_timeline 0 {names} all.mpd"
        shell(f"ffmpeg -v error {inputs} {codecs} {hls} {codecs} {dash}", folder / name)


class Broadcaster(dict):
    """This mapping holds an origin's pages, and hides each page until its time in the broadcast."""

    def __init__(self, folder, advertiser):
        self._folder, self._advertiser, self._began = folder, advertiser, time.time() - LEAD

    def get(self, path, default=None):
        name, elapsed = path.partition("?")[0][1:], time.time() - self._began
        is_second = elapsed >= RESTART + LENGTH
        began = self._began + RESTART * is_second
        count = int((elapsed - RESTART if is_second else min(elapsed, STOP)) // LENGTH)
        if name == "time":
            return Page(_date(time.time()).encode(), {"Cache-Control": "no-store"})
        if name in ("tv.m3u8", "tv.mpd"):
            text = self._hls(is_second, count) if name == "tv.m3u8" else self._mpd(began, count)
            return Page(text.encode(), FRESH)
        if name.startswith("key"):
            return Page(segment(is_second, name, 16), LASTING)
        if not (file := self._folder / str(int(is_second)) / name).is_file():
            return default
        if name.endswith(".ts") and (number := int(name[1:-3])) < count:
            key = segment(is_second, _key_name(number), 16)
            return Page(_encrypted(file.read_bytes(), key, number), LASTING)
        is_made = name[0] == "i" or ("-" in name and int(name[2:]) <= count)
        return Page(file.read_bytes(), LASTING) if is_made else default

    def _hls(self, is_second, count):
        first, ads = max(count - WINDOW, 0), range(0) if is_second else BREAK
        cuts = (ads.start, ads.stop) if ads else ()
        lines = ["#EXTM3U", f"#EXT-X-TARGETDURATION:{LENGTH}", f"#EXT-X-MEDIA-SEQUENCE:{first}"]
        lines.append(f"#EXT-X-DISCONTINUITY-SEQUENCE:{sum(cut < first for cut in cuts)}")
        for n in range(first, count):
            key = "NONE" if n in ads else f'AES-128,URI="{_key_name(n)}"'
            url = f"{self._advertiser}s{n - ads.start}.ts" if n in ads else f"s{n}.ts"
            lines += ["#EXT-X-DISCONTINUITY"] * (n in cuts)
            lines += f"#EXT-X-KEY:METHOD={key}", f"#EXTINF:{LENGTH},", url
        return "\n".join([*lines, ""])

    def _mpd(self, began, count):
        periods = [_period(0, 0, "")]
        if began == self._began and count >= BREAK.start - 3:
            periods.append(_period(BREAK.start, 0, f"<BaseURL>{self._advertiser}</BaseURL>"))
        if began == self._began and count >= BREAK.stop - 3:
            periods.append(_period(BREAK.stop, BREAK.stop, ""))
        return f"""<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" type="dynamic" minBufferTime="PT2S"
            profiles="urn:mpeg:dash:profile:isoff-live:2011" minimumUpdatePeriod="PT2S"
            availabilityStartTime="{_date(began)}" publishTime="{_date(began + LENGTH * count)}"
            timeShiftBufferDepth="PT20S" suggestedPresentationDelay="PT6S">{"".join(periods)}
            <UTCTiming schemeIdUri="urn:mpeg:dash:utc:http-iso:2014" value="time"/></MPD>"""


def _period(start, skipped, base):
    template = f"""<SegmentTemplate duration="{LENGTH}" presentationTimeOffset="{LENGTH * skipped}"
        startNumber="{skipped + 1}" media="$RepresentationID$-$Number$"
        initialization="i$RepresentationID$"/>"""
    sets = (
        f"""<AdaptationSet mimeType="{kind}/mp4" codecs="{codec}">{template}
        <Representation id="{number}" bandwidth="200000"/></AdaptationSet>"""
        for number, (kind, codec) in enumerate(
            {"video": "avc1.42c00b", "audio": "mp4a.40.2"}.items()
        )
    )
    return f'<Period id="{start}" start="PT{LENGTH * start}S">{base}{"".join(sets)}</Period>'


def _date(seconds):
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="milliseconds")[:-6] + "Z"


def _key_name(number):
    return "key" if number < NEW_KEY else "key2"


def _encrypted(data, key, number):
    """Encrypt a segment, with its media sequence number as the IV (RFC 8216, 5.2)."""
    padder, mode = padding.PKCS7(128).padder(), ciphers.modes.CBC(number.to_bytes(16))
    cipher = ciphers.Cipher(ciphers.algorithms.AES(key), mode).encryptor()
    return cipher.update(padder.update(data) + padder.finalize()) + cipher.finalize()


def in_ffmpeg(site, name, url, end):
    """Play `url` in ffmpeg until `end`. Count its distinct decoded frames and its starts."""

    def collect():
        nonlocal moved_at
        for line in (line for line in process.stdout if not line.startswith(b"#")):
            frames.add(line.split()[-1])
            moved_at = time.monotonic()

    frames, starts = set(), 0
    reading = f"ffmpeg -nostdin -v fatal -allowed_extensions ALL -i {url} -an"
    command = f"{reading} -fps_mode passthrough -flush_packets 1 -f framemd5 -".split()
    while (moved_at := time.monotonic()) < end:
        with site.on(name):
            only_path = {"PATH": os.environ["PATH"]}
            process = subprocess.Popen(command, stdout=subprocess.PIPE, env=only_path)
        (thread := threading.Thread(target=collect)).start()
        while time.monotonic() < min(moved_at + STUCK, end):
            time.sleep(0.1)
        process.kill(), process.wait(), thread.join(), process.stdout.close()
        starts += 1
    return {"frames": len(frames), "starts": starts}


def five_minutes():
    with deployment(2) as site, ExitStack() as stack:
        encode(folder := site.folder / "programmes")
        with site.on("server"):
            address = site.network.server.address
            origin, ads = (stack.enter_context(Origin(host=address)) for _ in range(2))
        ads.pages = {f"/{file.name}": Page(file.read_bytes()) for file in (folder / "ad").iterdir()}
        site.serve("--origin", origin.url, folder=False)
        for _ in range(2):
            site.add_client("10MB", "--http", "127.0.0.1:0")
        site.wait_ready()
        site.network.server.shape("50mbit")
        browser = stack.enter_context(
            chromium(site.folder, site.host("c000"), "--disable-web-security")
        )
        browser.open(libraries_page(site))
        origin.pages, end = Broadcaster(folder, ads.url), time.monotonic() + SECONDS
        ways = {"gateway": lambda at: f"http://{site.gateway(at)}/files/"}
        ways["direct"] = lambda at: origin.url
        shown = [(p, way) for p in ("hls.js", "dash.js") for way in ways]
        for player, way in shown:
            path = "tv.m3u8" if player == "hls.js" else "tv.mpd"
            browser.script(PLAY, ways[way]("c000") + path, STUCK)
        pool = stack.enter_context(ThreadPoolExecutor())
        urls = [root("c001") + "tv.m3u8" for root in ways.values()]
        decoded = list(pool.map(lambda url: in_ffmpeg(site, "c001", url, end), urls))
        tallies = [*browser.script("return tallies"), *decoded]
        for (player, way), tally in zip(
            shown + [("ffmpeg", w) for w in ways], tallies, strict=True
        ):
            seconds = tally["frames"] / RATE
            show("broadcast", player=player, way=way, seconds=seconds, starts=tally["starts"])
        channels = {each.playlist: len(each.sites) for each in site.status().channels}
        show("broadcast", channels=channels, errors=site.log("server").count("unexpected error"))


if __name__ == "__main__":
    run(__doc__, five_minutes)
