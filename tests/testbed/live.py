"""Stand-ins for a live encoder and its origin, and a player that compares every byte."""

import random
import re
import threading
import time
from datetime import UTC, datetime
from http.client import HTTPConnection
from math import ceil, inf

from .origin import Page

# The players skip segments on this host, so it is never contacted.
ADVERTISER = "http://ads.invalid/"


def segment(run, number, size):
    return random.Random(f"{run} {number}").randbytes(size)


class Encoder:
    """The encoder writes HLS as ffmpeg does. If `window` is None, it writes an EVENT playlist."""

    def __init__(self, folder, seconds=2.0, size=500_000, window=6, *, in_place=False):
        folder.mkdir(parents=True, exist_ok=True)
        self.folder, self.seconds, self.size = folder, seconds, size
        self.window, self.in_place = window, in_place
        self.run, self.count, self.breaks = f"{folder.name}-0", 0, set()
        # `ads` holds the numbers of the segments that are on another host.
        self.ads, self.tags = set(), []
        self.is_encrypted, self.versions = False, []
        self.listed_at = {}  # This maps a segment's run and number to when it was listed.
        self._stop, self._thread = threading.Event(), None

    def __enter__(self):
        self._stop.clear()
        self._thread = threading.Thread(target=self._encode)
        self._thread.start()
        return self

    def __exit__(self, *error):
        self._stop.set()
        self._thread.join()

    def restart(self):
        """Begin a new run, which reuses the segments' names for new content."""
        self.run, self.count = self.run + "r", 0

    def content(self, number):
        return segment(self.run, number, self.size)

    def step(self, count=1, *, end=False):
        if self.is_encrypted and not self.count:
            (self.folder / "key.tmp").write_bytes(segment(self.run, "key", 16))
            (self.folder / "key.tmp").rename(self.folder / "key")
        for _ in range(count):
            (self.folder / f"seg{self.count}.ts").write_bytes(self.content(self.count))
            self.count += 1
        first = max(self.count - (self.window or inf), 0)
        lines = ["#EXTM3U", f"#RUN:{self.run}", f"#EXT-X-TARGETDURATION:{ceil(self.seconds)}"]
        lines += (
            [f"#EXT-X-MEDIA-SEQUENCE:{first}"] if self.window else ["#EXT-X-PLAYLIST-TYPE:EVENT"]
        )
        lines += self.tags + ['#EXT-X-KEY:METHOD=AES-128,URI="key"'] * self.is_encrypted
        for number in range(first, self.count):
            lines += ["#EXT-X-DISCONTINUITY"] * (number in self.breaks)
            url = f"{ADVERTISER}spot.ts?token=secret" if number in self.ads else f"seg{number}.ts"
            lines += f"#EXTINF:{self.seconds:.3f},", url
        self.playlist = "\n".join([*lines, *["#EXT-X-ENDLIST"] * end, ""]).encode()
        path = self.folder / "index.m3u8"
        written = path if self.in_place else path.with_suffix(".m3u8.tmp")
        self.listed_at[self.run, self.count - 1] = time.monotonic()
        written.write_bytes(self.playlist)
        written.rename(path)
        self.versions = [*self.versions[-7:], self.playlist]
        for number in range(first - count - 1, first - 1):
            (self.folder / f"seg{number}.ts").unlink(missing_ok=True)

    def _encode(self):
        due = time.monotonic()
        while not self._stop.wait(max((due := due + self.seconds) - time.monotonic(), 0)):
            self.step()


class Cluster:
    """A cluster serves an encoder's playlist from nodes that can lag, block and be overloaded."""

    def __init__(self, encoder, seed=0):
        self.encoder, self._random = encoder, random.Random(seed)
        self.lag, self.busy_until = 0, -inf  # Half of the responses are `lag` versions behind.

    def __call__(self, request):
        if (left := self.busy_until - time.monotonic()) > 0:
            return Page(b"busy", {"Retry-After": ceil(left)}, 503)
        encoder, headers = self.encoder, {"Cache-Control": "no-cache"}
        if found := re.search(r"_HLS_msn=(\d+)", request.path):
            if int(found[1]) > encoder.count + 1:
                return Page(b"too far ahead", status=400)
            until = time.monotonic() + 3 * ceil(encoder.seconds)
            while _newest(encoder.versions[-1]) < int(found[1]) and time.monotonic() < until:
                time.sleep(0.005)
        return Page(encoder.versions[-1 - self.lag * self._random.randrange(2) :][0], headers)


class Packager:
    """A packager serves live DASH whose manifest has a segment template and no timeline.

    The clock in its manifest is `ahead` seconds ahead of ours.
    """

    def __init__(self, size, ahead=0):
        self.size, self.ahead, self.began = size, ahead, time.time() - 100

    @property
    def mpd(self):
        stated = datetime.fromtimestamp(self.began + self.ahead, UTC).isoformat()
        return f"""<MPD type="dynamic" availabilityStartTime="{stated}"
            timeShiftBufferDepth="PT60S"><Period start="PT0S"><AdaptationSet><Representation id="v">
            <SegmentTemplate duration="1" media="dash?n=$Number%05d$"/>
            </Representation></AdaptationSet></Period></MPD>""".encode()

    @property
    def newest(self):
        return int(time.time() - self.began)

    def content(self, number):
        return segment("dash", number, self.size)

    def pages(self):
        def media(request):
            number = int(request.path.partition("=")[2])
            return Page(self.content(number), fresh) if number <= self.newest else Page(status=404)

        fresh = {"Cache-Control": "no-cache"}
        return {"/tv.mpd": lambda request: Page(self.mpd, fresh), "/dash": media}


def _newest(playlist):
    return int(re.search(rb"SEQUENCE:(\d+)", playlist)[1]) + playlist.count(b"#EXTINF") - 1


class LivePlayer:
    """The player begins three segments from the end, and plays as soon as it has one.

    It reloads the playlist every `poll` seconds.
    """

    def __init__(self, site, name, encoder, prefix, poll=None, address=None):
        self._address = address or site.gateway(name)
        self._site, self._name, self._encoder, self._prefix = site, name, encoder, prefix
        self._poll = poll or encoder.seconds
        self.got = {}  # This maps a segment's run and number to when it arrived.
        self.stalled, self.start_up, self.errors = 0.0, None, 0

    def watch(self, seconds=inf, until=lambda player: False):
        self._gateway = HTTPConnection(self._address, timeout=120)
        began = polled = time.monotonic()
        run = following = runs_dry = None
        with self._site.on(self._name):
            while time.monotonic() < began + min(seconds, 3600) and not until(self):
                text = (self._get("index.m3u8") or b"").decode()
                numbers = [int(number) for number in re.findall(r"seg(\d+)\.ts", text)]
                if numbers and (current := re.search(r"#RUN:(.*)", text)[1]) != run:
                    run, following, runs_dry = current, numbers[-3:][0], None
                if "#EXT-X-KEY" in text and numbers and (key := self._get("key")):
                    assert key in [segment(each, "key", 16) for each in (run, self._encoder.run)]
                for number in (number for number in numbers if number >= following):
                    body, following = self._get(f"seg{number}.ts"), number + 1
                    now, size = time.monotonic(), self._encoder.size
                    # A segment may be from a newer run than its playlist, if the encoder has
                    # restarted since. It must never be from an older run.
                    runs = run, self._encoder.run
                    assert body is None or any(body == segment(r, number, size) for r in runs)
                    self.got |= {(run, number): now} if body else {}
                    self.start_up = self.start_up or now - began
                    self.stalled += max(now - (runs_dry or now), 0)
                    runs_dry = max(runs_dry or now, now) + self._encoder.seconds
                polled = max(polled + self._poll, time.monotonic())
                time.sleep(max(polled - time.monotonic(), 0))
        self._gateway.close()
        return self

    def _get(self, name):
        self._gateway.request("GET", f"/files/{self._prefix}{name}")
        body = (reply := self._gateway.getresponse()).read()
        self.errors += reply.status != 200
        return body if reply.status == 200 else None
