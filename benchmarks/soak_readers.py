"""An origin, live channels and restless readers run beside the soak's rounds."""

import random
import threading
import time
from collections import Counter, defaultdict
from contextlib import ExitStack, suppress
from http.client import HTTPException

from codedcast.sample import generate_title
from tests.testbed import MIB
from tests.testbed.live import Cluster, Encoder, LivePlayer, Packager
from tests.testbed.origin import Origin, Page, Published

# The first page is large enough to be fetched in two slices, and the last page is private.
PAGES = {f"/p{n}": size for n, size in enumerate((9 * MIB, MIB, 700_000, 300_000, 900, 200_000))}
CHANNELS = "tv/", "web/tv/"
# These mean that a gateway was killed, or that it cut its response short.
GONE = ConnectionError, HTTPException
OUTAGES = 502, 503, 504


class Readers:
    """The readers never pause for a round. They check every byte, and time out after 120 s."""

    def __init__(self, site, seed):
        self.site, self.seed, self.counts = site, seed, Counter()
        # Every version is kept, because during an outage a reader may be given any earlier one.
        self.versions = defaultdict(list)
        self._stop, self._tasks, self._stack = threading.Event(), [], ExitStack()
        with site.on("server"):
            self.origin = self._stack.enter_context(Origin())
        self.origin.pages = Published(site.folder / "www", {"Cache-Control": "no-cache"})
        for page in PAGES:
            self.publish(page, random.Random(page))
        generate_title(site.library / "title", 24, 100_000, seed)
        site.write("whole-film", 6 * MIB)
        self._segments = sorted(f"title/{p.name}" for p in (site.library / "title").glob("*.ts"))
        for path in ("whole-film", "title/index.m3u8", *self._segments):
            self.versions[path].append((site.library / path).read_bytes())
        folders = site.library / "tv", site.folder / "www/tv"
        self.encoders = [Encoder(folder, seconds=1, size=50_000) for folder in folders]
        for encoder in self.encoders:
            encoder.is_encrypted = True
        self.cluster, self.packager = Cluster(self.encoders[1], seed), Packager(50_000)
        self.origin.pages |= {"/tv/index.m3u8": self.cluster, **self.packager.pages()}

    def start(self, pool):
        for encoder in self.encoders:
            encoder.step(6)
            self._stack.enter_context(encoder)
        jobs = self._view, self._view, self._view, self._view_dash, self._zap, self._zap
        for number, job in enumerate(jobs):
            pick = random.Random(f"{self.seed} {number}")
            self._tasks.append(pool.submit(self._repeat, job, pick))

    def check(self):
        for task in self._tasks:
            if task.done():
                task.result()

    def close(self):
        self._stop.set()
        with self._stack:
            for task in self._tasks:
                task.result()

    def publish(self, page, pick):
        self.versions[f"web{page}"].append(body := pick.randbytes(PAGES[page]))
        control = "private" if page == max(PAGES) else "max-age=2"
        self.origin.pages[page] = Page(body, {"Cache-Control": control})

    def _repeat(self, job, pick):
        while not self._stop.wait(pick.uniform(0, 0.6)):
            with suppress(*GONE):
                job(pick.choice(self.site.names), pick)

    def _view(self, name, pick):
        channel = pick.randrange(len(CHANNELS))
        player = LivePlayer(self.site, name, self.encoders[channel], CHANNELS[channel])
        try:
            player.watch(pick.uniform(2, 20), lambda _: self._stop.is_set())
        finally:
            self.counts[f"segments of {CHANNELS[channel]}"] += len(player.got)

    def _view_dash(self, name, pick):
        """Count segments by the packager's clock, as a DASH player does."""
        packager = self.packager
        self.site.get(name, "web/tv.mpd").read()
        for number in range(first := packager.newest - 2, first + pick.randrange(2, 20)):
            if self._stop.wait(max(packager.began + number + 0.1 - time.time(), 0)):
                return
            body = (reply := self.site.get(name, f"/files/web/dash?n={number:05}")).read()
            assert reply.status in OUTAGES or body == packager.content(number), (name, reply.status)
            self.counts["segments of DASH"] += reply.status == 200

    def _zap(self, name, pick):
        """Read as a restless viewer does: begin anywhere, pause, and leave in the middle."""
        path = pick.choice(["whole-film", "title/index.m3u8", "web" + pick.choice(list(PAGES))])
        if path.endswith(".m3u8"):
            for each in (path, *self._segments[pick.randrange(len(self._segments)) :][:3]):
                self._read(name, each, 0, MIB, pick)
        else:
            start = pick.choice([0, pick.randrange(len(self.versions[path][0]))])
            self._read(name, path, start, pick.choice([100_000, MIB, 2 * MIB]), pick)

    def _read(self, name, path, start, most, pick):
        body = b""
        with self.site.get(name, path, {"Range": f"bytes={start}-"}) as reply:
            self.counts[f"status {reply.status}"] += 1
            assert reply.status in (200, 206, *OUTAGES), (name, path, reply.status)
            start = start if reply.status == 206 else 0
            while reply.status < 300 and len(body) < most and (data := reply.read(1 << 18)):
                body += data
                assert any(v.startswith(body, start) for v in self.versions[path]), (name, path)
                time.sleep(pick.choice([0, 0, 0.3]))
        self.counts["bytes of the origin" if path.startswith("web") else "bytes of films"] += len(
            body
        )
