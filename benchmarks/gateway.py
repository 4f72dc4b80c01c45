"""The gateway with real programs: curl, ffmpeg and Chromium."""

import filecmp
import json
import os
import subprocess
import time
import urllib.request
from contextlib import closing
from statistics import median

import numpy as np

from tests.testbed import MIB, eventually

from .common import deployment, metered, run, show, timed


def twelve_curls():
    """Different files of 4 MiB on 12 hosts, with a quarter of the library cached."""
    with deployment(12) as site:
        site.fill([4 * MIB] * 48)
        site.network.server.sh("ip link set eth0 gso_max_segs 64")
        site.start(12, "48MiB", gateways=True).place("uniform")
        site.network.server.sh("ip link set eth0 gso_max_segs 1")
        urls = {name: f"http://{site.gateway(name)}/files/" for name in site.names}
        for skip in (0, 12, 24):
            pairs = list(zip(site.names, site.paths[skip:], strict=False))
            with metered(site.network.server) as meter:
                curls = [
                    site.host(name).spawn(
                        [
                            "curl",
                            "-sf",
                            "--noproxy",
                            "*",
                            "-o",
                            site.folder / path,
                            urls[name] + path,
                        ]
                    )
                    for name, path in pairs
                ]
                assert not any(curl.wait(120) for curl in curls)
            same = all(
                filecmp.cmp(site.folder / p, site.library / p, shallow=False) for _, p in pairs
            )
            show("twelve-curls", identical=same, files_on_the_wire=meter.sent / (4 * MIB))


def first_byte():
    """Until an uncached file's first body byte, on a fresh server."""
    with deployment(2) as site:
        site.fill([8 * MIB] * 5)
        site.start(2, 0, gateways=True)
        waits = []
        for path in site.paths:
            started = time.monotonic()
            with site.get("c000", path) as response:
                response.read(1)
                waits.append(round(time.monotonic() - started, 3))
            time.sleep(2.5)
        show("first-byte", seconds=waits)


def small_files():
    """One reader fetches 300 files of 2 to 200 kB in a row, on a fresh server and when placed."""
    with deployment(4) as site:
        site.fill(np.geomspace(2_000, 200_000, 300)[np.random.default_rng(0).permutation(300)])
        site.network.server.shape("50mbit")
        site.start(4, "3400kB", gateways=True)
        for placed in (False, True):
            plan = placed and site.place("uniform", batch=16).plan
            times = [timed(lambda p=path: site.watch("c000", p, 1e12)) for path in site.paths]
            show("small-files", plan=plan, median_ms=median(times) * 1e3, all_seconds=sum(times))


def lone_download():
    """Mbit/s for one reader of 64 MiB on 50 Mbit/s, and of 512 MiB on an unshaped link."""
    with deployment(2) as site:
        site.fill([64 * MIB, 512 * MIB])
        site.network.server.sh("ip link set eth0 gso_max_segs 64")
        site.start(2, 0, gateways=True)
        for path, rate in zip(site.paths, ("50mbit", "10gbit"), strict=True):
            site.network.server.shape(rate)
            url = f"http://{site.gateway('c000')}/files/{path}"
            curl = f"curl -sf --noproxy '*' -o /dev/null -w '%{{speed_download}}' {url}"
            speeds = [float(site.host("c000").sh(curl)) * 8e-6 for _ in range(3)]
            show("lone-download", link=rate, megabits=median(speeds))


def video():
    """A 60 s H.264 film with its index at the end, coded over three caches."""
    with deployment() as site:
        film = site.library / "a film.mp4"
        source = "-f lavfi -i testsrc2=s=640x360:d=60 -c:v libx264 -preset ultrafast -b:v 5M -g 25"
        subprocess.run(["ffmpeg", "-v", "error", *source.split(), film], check=True)
        site.fill([film.stat().st_size] * 2)
        site.start(3, film.stat().st_size + 10_000, gateways=True).place("uniform")
        home = f"http://{site.gateway('c000')}/"

        def frames(where):
            seek = [
                "ffmpeg",
                "-v",
                "error",
                "-ss",
                "45",
                "-i",
                where,
                "-t",
                "2",
                "-f",
                "framemd5",
                "-",
            ]
            return subprocess.check_output(seek, env={**os.environ, "no_proxy": "*"}, timeout=120)

        same = frames(home + "files/a%20film.mp4") == frames(film)
        show("ffmpeg", seek_decodes_the_same_frames=same, file_mb=film.stat().st_size / 1e6)
        show("chromium", **play_in_chromium(home, site.folder))


def play_in_chromium(home, folder):
    """Open the index, click the film, and see that playback moves on, before and after a seek."""
    flags = "--headless --no-sandbox --disable-gpu --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --autoplay-policy=no-user-gesture-required"
    driver = subprocess.Popen(
        ["chromedriver", "--port=9515", "--silent"], stdout=subprocess.DEVNULL
    )
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def call(path, body=None, method="POST"):
        data = None if body is None else json.dumps(body).encode()
        request = urllib.request.Request(
            f"http://127.0.0.1:9515/session{path}", data, method=method
        )
        with closing(direct.open(request, timeout=60)) as response:
            return json.load(response)["value"]

    try:
        eventually(lambda: b":9515 " in subprocess.check_output(["ss", "-ltn"]))
        options = {
            "goog:chromeOptions": {"args": [*flags.split(), f"--user-data-dir={folder}/browser"]}
        }
        session = "/" + call("", {"capabilities": {"alwaysMatch": options}})["sessionId"]

        def script(code):
            return call(f"{session}/execute/sync", {"script": code, "args": []})

        try:
            call(f"{session}/url", {"url": home})
            script("document.querySelector('a[href$=mp4]').click()")
            position = "return document.querySelector('video')?.currentTime ?? 0"
            eventually(lambda: script(position) > 2)
            script("document.querySelector('video').currentTime = 50")
            eventually(lambda: script(position) > 52)
            quality = (
                "return document.querySelector('video').getVideoPlaybackQuality().totalVideoFrames"
            )
            return {"played_to_second": script(position), "frames": script(quality)}
        finally:
            call(session, method="DELETE")
    finally:
        driver.kill()
        driver.wait()


if __name__ == "__main__":
    run(__doc__, twelve_curls, first_byte, small_files, lone_download, video)
