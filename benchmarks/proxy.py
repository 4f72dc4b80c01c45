"""Measure what text and uploads cost. This benchmark needs nginx and python3.11-doc.

The kernel counts the bytes on the link.
"""

import gzip
import os
import shutil
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import quote

from tests.testbed import MIB
from tests.testbed.nginx import PORT, nginx

from .common import deployment, metered, peak_megabytes, run, show, timed
from .origins import LOCAL, origin, start

PAGES = Path(os.environ.get("PAGES", "/usr/share/doc/python3.11/html"))
BROWSER = {"Accept-Encoding": "gzip, deflate, br", "Accept": "*/*", "User-Agent": "Mozilla/5.0"}
TYPES = "include /etc/nginx/mime.types; expires 1h;"
GZIP = "gzip on; gzip_vary on; gzip_comp_level 6; gzip_types *; gzip_proxied any;"


def crawl(site, address, paths):
    """Fetch every page on six connections, as a browser does. Return the link's MB and seconds."""

    def fetch(some):
        reader = HTTPConnection(address, timeout=60)
        for path in some:
            with site.on("c000"):
                reader.request("GET", "/" + quote(path), headers=BROWSER)
            body = (reply := reader.getresponse()).read()
            body = gzip.decompress(body) if reply.getheader("Content-Encoding") else body
            assert body == (site.library / path).read_bytes(), path

    with metered(site.network.server) as meter, ThreadPoolExecutor(6) as pool:
        list(pool.map(fetch, (paths[start::6] for start in range(6))))
    return meter.sent / 1e6, meter.seconds


def documentation():
    with deployment(1) as site:
        shutil.copytree(PAGES, site.library, dirs_exist_ok=True, ignore_dangling_symlinks=True)
        files = [f for f in sorted(site.library.rglob("*")) if f.suffix in (".html", ".css", ".js")]
        paths = [str(file.relative_to(site.library)) for file in files]
        plain = sum(file.stat().st_size for file in files) / 1e6
        packed = sum(len(gzip.compress(file.read_bytes(), 6)) for file in files) / 1e6
        show("documentation", files=len(paths), mb=plain, gzip_6_mb=packed)
        # Turn off segmentation offload, so that each packet's headers count, as on a real link.
        site.network.server.sh("ip link set eth0 gso_max_segs 1")
        proxy = f"""proxy_cache_path {site.folder}/cache keys_zone=all:8m;
            upstream origin {{ server {site.network.server.address}:{PORT}; keepalive 16; }}
            server {{ listen {PORT}; location / {{ proxy_pass http://origin; proxy_cache all;
                proxy_http_version 1.1; proxy_set_header Connection ""; }} }}"""
        with origin(site, TYPES + GZIP), nginx(site.folder / "proxy", site.host("c000"), proxy):
            by_nginx, seconds = crawl(site, f"127.0.0.1:{PORT}", paths)
        show("nginx", link_mb=by_nginx, seconds=seconds)
        for name, settings in (("gzipping", TYPES + GZIP), ("plain", TYPES), ("folder", "")):
            with origin(site, settings):
                site.serve(*("--origin", LOCAL) * bool(settings), folder=not settings)
                site.add_client("256MiB", "--site", "127.0.0.1:0")
                site.wait_ready()
                cost, seconds = crawl(site, site.gateway("c000", "site"), paths)
            ratios = {"of_nginx": cost / by_nginx, "of_gzip_6": cost / packed}
            show(name, link_mb=cost, seconds=seconds, **ratios)
            site.clear()
            (site.folder / "c000.log").unlink()


def upload():
    """Upload 1 GB at 200 Mbit/s, while a reader asks for pages that are not cached."""
    dav = "dav_methods PUT; client_max_body_size 0;"
    with deployment(1) as site, origin(site, dav), ThreadPoolExecutor() as pool:
        site.write("page", 20_000)
        start(site, 1, "64MiB", "--pass-through")
        site.host("c000").shape("200mbit")

        def put(pieces):
            writer = HTTPConnection(site.gateway("c000", "site"), timeout=120)
            with site.on("c000"):
                writer.request("PUT", "/upload", (os.urandom(10**6) for _ in range(pieces)))
            assert writer.getresponse().status in (201, 204)

        def page():
            assert len(site.get("c000", f"/page?{len(waits)}", port="site").read()) == 20_000

        waits = []
        page()
        before = {name: peak_megabytes(process) for name, process in site.processes.items()}
        uploading = pool.submit(timed, lambda: put(1000))
        while not uploading.done():
            waits.append(timed(page))
            time.sleep(0.2)
        assert (site.library / "upload").stat().st_size == 10**9
        grown = {n: (peak_megabytes(p) - before[n]) * 1e6 / MIB for n, p in site.processes.items()}
        show(
            "upload", seconds=uploading.result(), server_mib=grown["server"], site_mib=grown["c000"]
        )
        show("pages", count=len(waits), median=statistics.median(waits), longest=max(waits))


if __name__ == "__main__":
    run(__doc__, documentation, upload)
