"""Try `--site` on a long round trip and with cross-origin hls.js, and take screenshots."""

import os
import subprocess
import time
from http.client import HTTPConnection
from pathlib import Path

from tests.testbed import MIB, eventually
from tests.testbed.browser import chromium

from .common import deployment, run, show, timed
from .players import ATTACH, FORMATS, SCRIPTS, shell


def long_path():
    """Time 50 cached files, and how soon a change shows, with a round trip of 600 ms."""
    with deployment(1, delay=0.3) as site:
        paths = site.fill([20_000] * 50)
        site.serve()
        site.add_client("2MB", "--site", "127.0.0.1:0")
        site.wait_ready()
        site.place()
        site.wait_whole("c000", "")

        def read(path):
            return site.get("c000", f"/{path}", port="site").read()

        seconds = timed(lambda: [read(path) for path in paths])
        old, changed = read(paths[0]), time.monotonic()
        site.write(paths[0], 20_000)
        last_old = 0.0
        while (asked := time.monotonic()) < changed + 10 and read(paths[0]) == old:
            last_old = asked - changed
        show("long-path", fifty_files_seconds=seconds, old_content_served_for_seconds=last_old)


def other_origin():
    """Check that hls.js on one client's site plays from another's only if the other allows it."""
    with deployment() as site:
        source = "-f lavfi -i testsrc2=s=320x180:d=12 -c:v libx264 -pix_fmt yuv420p -g 25"
        shell(f"ffmpeg -v error {source} {FORMATS['m3u8'][0]}", site.library)
        script = Path(os.environ.get("NODE_PATH", "node_modules"), SCRIPTS[0]).read_text()
        (site.library / "hls.js").write_text(script)
        (site.library / "index.html").write_text("<script src=/hls.js></script><video autoplay>")
        site.serve()
        site.add_client(0, "--site", "127.0.0.1:0")
        page = f"http://{site.gateway('c000', 'site')}"
        site.add_client(0, "--site", "127.0.0.1:0")
        site.add_client(0, "--site", "127.0.0.1:0", "--allow-origin", page)
        site.wait_ready()
        with chromium(site.folder) as browser:
            for name in site.names[1:]:
                browser.open(page)
                start = "const [url] = arguments, video = document.querySelector('video');"
                browser.script(
                    start + ATTACH["m3u8"], f"http://{site.gateway(name, 'site')}/media.m3u8"
                )
                time.sleep(4)
                played = browser.script("return document.querySelector('video').currentTime")
                show("other-origin", allowed=name == "c002", played_seconds=played)


def pages():
    """Save wide and narrow screenshots in the current folder, and check metrics with promtool."""
    with deployment() as site:
        paths = [
            site.write(f"Talks 2026/A talk with a rather long name, part {n}.mp4", 4 * MIB)
            for n in range(16)
        ]
        site.write("Talks 2026/slides/one.pdf", 5000)
        site.serve("--metrics", "127.0.0.1:0", "--rate", "30Mbit")
        for _ in range(5):
            site.add_client("16MiB", "--site", "127.0.0.1:0", "--http", "127.0.0.1:0")
        site.wait_ready()
        site.place()
        for seed in range(8):
            site.round(seed=seed)
            time.sleep(seed % 3)
        site.get("c000", paths[0]).read()
        site.kill("c004")
        eventually(lambda: site.client("c004").state == "offline")
        status = site.gateway("server", "status page")
        listing = f"{site.gateway('c000', 'site')}/Talks 2026/"
        with chromium(site.folder) as browser:
            for name, url in (("status", status), ("listing", listing)):
                for width in (1100, 380):
                    browser.open(f"http://{url}")
                    browser.screenshot(Path(f"{name}-{width}.png"), width)
        for address, path in ((status, "?strict=1"), (status, ""), (site.gateway("c000"), "")):
            (connection := HTTPConnection(address)).request("GET", f"/metrics{path}")
            text = connection.getresponse().read()
            done = subprocess.run(["promtool", "check", "metrics"], input=text, capture_output=True)
            show("promtool", server=address == status, query=path, says=done.stderr.decode())


if __name__ == "__main__":
    run(__doc__, long_path, other_origin, pages)
