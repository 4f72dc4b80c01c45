"""Run real programs that read ranges, through codedcast and nginx's proxy cache, on 20 Mbit/s.

Each program reads a file of its own, through nginx with slices of 1 MB, and through an empty, a
full and a placed cache. Their libraries must be in ./node_modules or $NODE_PATH: npm install
pdfjs-dist pmtiles
"""

import argparse
import filecmp
import os
import shlex
import signal
import time
from contextlib import contextmanager
from pathlib import Path

from tests.testbed import MIB
from tests.testbed.browser import chromium
from tests.testbed.nginx import PORT, proxy_caches

from . import samples
from .common import deployment, metered, require_root, show
from .viewers import unshape

SITES, MEGABITS = 4, 20
ROOMY, SMALL, QUARTER = 400 * MIB, 20 * MIB, 80 * MIB
MODULES = Path(os.environ.get("NODE_PATH", "node_modules")).resolve()
# The meter runs on for this long, to count what is still sent after a reader has left.
SETTLING_SECONDS = 2

DRAG = """
const [url, seconds] = arguments, video = document.createElement('video');
const next = name => new Promise(done => video.addEventListener(name, done, {once: true}));
video.src = url; video.preload = 'metadata';
await next('loadedmetadata');
for (const share of [0.1, 0.35, 0.6, 0.85]) {  // Four drags, each of five moves and a rest.
  for (let move = 0; move < 5; move++) {
    video.currentTime = seconds * (share + move * 0.02);
    await new Promise(done => setTimeout(done, 60));
  }
  while (video.seeking) await next('seeked');
}
const frames = video.readyState;
video.removeAttribute('src'); video.load();
return frames >= 2;
"""
LEAF_THROUGH = """
const [url, modules, pages] = arguments, pdfjs = await import(modules + '/pdf.mjs');
globalThis.pdfjsWorker = await import(modules + '/pdf.worker.mjs');
const task = pdfjs.getDocument({url, disableAutoFetch: true, disableStream: true});
const book = await task.promise;
let pictures = 0;
for (const number of [1, 2, 3, 40, 41, 42, 43, 90, 91, 17, pages - 1, pages]) {
  const drawn = await (await book.getPage(number)).getOperatorList();
  pictures += drawn.fnArray.includes(pdfjs.OPS.paintImageXObject);
}
await task.destroy();
return pictures == 12;
"""
PAN_AND_ZOOM = """
const map = new (require('pmtiles').PMTiles)(process.argv[1]);
(async () => {
  for (const [x, y] of [[0.2, 0.3], [0.7, 0.6], [0.4, 0.85]])
    for (let zoom = 3; zoom <= %d; zoom++) {
      const at = (share, n) => Math.floor(share * 2 ** zoom) + n - 1;
      const view = [...Array(9).keys()].map(n => map.getZxy(zoom, at(x, n %% 3), at(y, n / 3 | 0)));
      if ((await Promise.all(view)).some(tile => tile.data.byteLength != 12000)) process.exit(1);
    }
})();
"""


class Readers:
    """The readers run at the first site. Each method in `NAMES` takes the library's URL."""

    NAMES = (
        *("ffmpeg-playing", "ffmpeg-seeking", "ffmpeg-interleaved"),
        *("chromium-dragging", "pdf-js", "pmtiles", "zsync", "aria2"),
    )

    def __init__(self, site, browser):
        self._site, self._browser = site, browser

    def _sh(self, command):
        environment = f"env -i PATH={os.environ['PATH']} NODE_PATH={MODULES}"
        return self._site.network.clients[0].sh(f"cd {self._site.folder}; {environment} {command}")

    def _ffmpeg(self, options, url):
        assert "0, " in self._sh(f"ffmpeg -v error {options} -i {url} -f framemd5 -")

    def _script(self, code, *arguments):
        self._browser.call("/goog/cdp/execute", {"cmd": "Network.clearBrowserCache", "params": {}})
        assert self._browser.script(f"return (async () => {{ {code} }})()", *arguments)

    def _same(self, name):
        copy = self._site.folder / name
        assert filecmp.cmp(copy, self._site.library / name, shallow=False)
        copy.unlink()

    def ffmpeg_playing(self, url):
        """Play 40 s of a film at its normal speed, with one seek."""
        for part in ("-t 20", "-ss 44"):
            self._ffmpeg(f"-re {part}", url + "played.mp4")

    def ffmpeg_seeking(self, url):
        """Read a moment of the film every 15 s, as a program that makes thumbnails does."""
        for second in range(4, samples.FILM_SECONDS, 15):
            self._ffmpeg(f"-ss {second} -t 0.2", url + "sought.mp4")

    def ffmpeg_interleaved(self, url):
        self._ffmpeg("-t 30", url + "interleaved.mp4")

    def chromium_dragging(self, url):
        self._script(DRAG, url + "dragged.mp4", samples.FILM_SECONDS)

    def pdf_js(self, url):
        build = (MODULES / "pdfjs-dist/build").as_uri()
        self._script(LEAF_THROUGH, url + "book.pdf", build, samples.PAGES)

    def pmtiles(self, url):
        self._sh(f"node -e {shlex.quote(PAN_AND_ZOOM % samples.TILE_ZOOM)} {url}map.pmtiles")

    def zsync(self, url):
        """Update an old disk image with zsync.

        zsync fails behind nginx's slices. There it starts from the new image, and curl fetches the
        changed ranges instead.
        """
        sliced = f":{PORT}/" in url
        self._sh(f"zsync -q -i {'library/image' if sliced else 'old'} {url}image.zsync")
        if sliced:
            ranges = (f"-sf -o /dev/null -r {r.start}-{r[-1]} {url}image" for r in samples.CHANGES)
            self._sh("curl " + " --next ".join(ranges))
        self._same("image")

    def aria2(self, url):
        self._sh(f"aria2c -q -x10 -s10 -k1M {url}download")
        self._same("download")


@contextmanager
def through_nginx(site):
    with proxy_caches(site, ROOMY, slices=True):
        yield f"http://127.0.0.1:{PORT}/files/"


@contextmanager
def through_codedcast(site, state):
    unshape(site)
    site.start(SITES, {"empty": ROOMY, "full": SMALL, "placed": QUARTER}[state], gateways=True)
    if state == "placed":
        show("plan", plan=site.place("uniform", viewers=SITES).plan)
    for path in site.paths * 3 if state == "full" else ():
        for name in site.names:
            site.watch(name, path, 1e12)
    # Restart the server, so that it finds the shaped link's rate afresh.
    site.kill("server", signal.SIGTERM)
    site.network.server.sh("ip link set eth0 gso_max_segs 1; sync")
    site.restart("server")
    site.wait_ready()
    yield f"http://{site.gateway('c000')}/files/"
    site.clear()


def measure(site, readers, names, url):
    server, figures = site.network.server, {}
    server.shape(f"{MEGABITS}mbit")
    warm_up = site.write("warm-up", 6 * MIB)
    site.network.clients[0].sh(f"curl -sf --noproxy '*' -o /dev/null {url}{warm_up}")
    (site.library / warm_up).unlink()
    for name in names:
        time.sleep(SETTLING_SECONDS)
        with metered(server) as link:
            with metered(server) as reading:
                getattr(readers, name.replace("-", "_"))(url)
            time.sleep(SETTLING_SECONDS)
        figures[name] = link.sent / 1e6, reading.seconds
    return figures


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("readers", nargs="*", metavar="READER", help=", ".join(Readers.NAMES))
    parser.add_argument("--caches", nargs="+", default=["empty", "full", "placed"])
    options = parser.parse_args()
    if unknown := set(names := options.readers or Readers.NAMES) - set(Readers.NAMES):
        parser.error(f"no reader {unknown.pop()}")
    require_root()
    flags = "--disable-web-security", "--allow-file-access-from-files"
    with deployment(SITES) as site, chromium(site.folder, site.network.clients[0], *flags) as web:
        for make in (samples.film, samples.book, samples.tiles):
            make(site.library)
        samples.images(site.library, site.folder)
        site.fill([4 * MIB] * (SMALL // MIB // 4))
        (page := site.folder / "page.html").write_text("<!doctype html><body>")
        web.open(page.as_uri())
        readers = Readers(site, web)
        with through_nginx(site) as url:
            peer = measure(site, readers, names, url)
        for name, (mb, seconds) in peer.items():
            show(name, cache="nginx", mb=mb, seconds=seconds)
        for state in options.caches:
            with through_codedcast(site, state) as url:
                for name, (mb, seconds) in measure(site, readers, names, url).items():
                    ratios = {"bytes": mb / peer[name][0], "time": seconds / peer[name][1]}
                    show(name, cache=state, mb=mb, seconds=seconds, **ratios)


if __name__ == "__main__":
    main()
