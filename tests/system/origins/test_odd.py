"""Send odd URLs and headers through real daemons, to an origin with odd responses."""

import os
import random
import re
import signal
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPResponse, IncompleteRead
from itertools import count

import pytest

from ...testbed import MIB, eventually
from ..test_site import PORTS

PREFIX = "p" * 40
PIECES = [*"/./?#&=+;\\%|{}[]<>\"'*~:@a", "..", "//", "%2e", "%2F", "%25", "%00", "%ff", "%0d%0a"]
PIECES += ["%C3%A9", "%E2%80%AE", "x.m3u8", "y.mpd", "simple/", "index.html", "t=1", "%23", "%3F"]
PIECES += ["%23" + "0" * 16 + ".0", "l" * 300, "q" * 1990, "r" * 3985]
ASKED = {
    "Accept": ["*/*", "a/b", "é", "", "x" * 2000],
    "Accept-Language": ["de", "\t", ";q=" * 99],
    "Range": ["bytes=0-", "bytes=-1", "bytes=5-1", "bytes=0-0,2-3", "bytes=" + "9" * 40 + "-", "x"],
    "If-Range": ['"a"', "W/", "yesterday"],
    "If-None-Match": ["*", '"a", W/"b', '"a"'],
    "If-Match": ["*", '"'],
    "If-Modified-Since": ["Thu, 01 Jan 99999 00:00:00 GMT", "0"],
    "Cache-Control": ["no-cache", "max-age=" + "9" * 50, "max-age=1"],
    "Origin": ["null", "http://é"],
}
DATES = [
    "Thu, 01 Jan 1970 00:00:00 GMT",
    "Fri, 31 Dec 9999 23:59:59 GMT",
    "1 Jan 1 0:0 -9999",
    "-1",
]
GIVEN = {
    "Cache-Control": ["max-age=60", "max-age=60", "no-cache", "private", "max-age=-1,,", 'a="'],
    "Vary": ["Accept", "accept-language, accept", "*", ",,", ""],
    "ETag": ['"a"', 'W/"b"', "", "é", '"' + "e" * 5000 + '"'],
    "Content-Type": ["text/html", "application/vnd.apple.mpegurl", "application/dash+xml", "é/\t;"],
    "Content-Range": ["bytes 0-3/4", "bytes 0-0/99999999", "bytes 3-1/2", "bytes */0", "pages 1"],
    "Content-Encoding": ["gzip", ""],
    "Location": [
        "",
        "/",
        "//",
        "../..",
        "http://[",
        "?x",
        "é \\",
        "/" + "z" * 4090,
        "mailto:a",
        "a/",
    ],
    "Last-Modified": DATES,
    "Date": DATES,
    "Expires": DATES,
    "Age": ["9" * 30, "-1", "1, 2"],
    "Connection": ["close", "etag, content-type"],
    "Set-Cookie": ["a=b"],
    "Cache-Status": ["", "x; hit"],
    "Transfer-Encoding": ["chunked", "gzip"],
}
STATUSES = [200] * 12 + [203, 204, 205, 206, 206, 226, 301, 302, 304, 308, 400, 401, 404, 410]
STATUSES += [412, 416, 429, 451, 500, 503, 599, 600, 101, 99]
BODIES = [b"", b"four", b"\xff\0" * 20_000, b'<a href="/a.whl"><a href="http://[">', b"<MPD"]
BODIES += [
    b"#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\n/%00\n#EXTINF:1,\n../a?%\n#EXT-X-ENDLIST\n"
]
BODIES += [b"#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\na.ts\n#EXTINF:1,\nb%23.ts\n"]


def fields(choices, chance, rng):
    chosen = [name for name in [*choices] * 2 if rng.random() < chance]
    return "".join(f"{name}: {rng.choice(choices[name])}\r\n" for name in chosen)


class Odd(dict):
    """Each request for a URL gets the next of that URL's own responses."""

    def __init__(self, seed):
        self.seed, self.serials = seed, {}

    def get(self, target, default=None):
        serial = next(self.serials.setdefault(target, count()))
        rng = random.Random(f"{self.seed} {target} {serial // 2}")
        body = rng.choice(BODIES)
        length = rng.choice([len(body)] * 8 + [None, len(body) + 1, 1 << 70, "x"])
        head = f"HTTP/1.1 {rng.choice(STATUSES)} Odd\r\n{fields(GIVEN, 0.08, rng)}"
        head += f"Content-Length: {length}\r\n" * (length is not None)
        return head.encode("latin-1") + b"\r\n" + body


def odd_requests(rng, origin):
    targets = ["".join(rng.choices(PIECES, k=rng.randrange(6))) for _ in range(120)]
    targets += ["?" + "q" * (length - len(PREFIX)) for length in range(4025, 4035)]
    starts = [f"/{PREFIX}/"] * 4 + ["/", f"{origin.url}", f"{origin.url}sub/", "/files/", ""]
    hosts = ["gateway"] * 5 + [origin.authority, "[", "a:99999", ""]
    for _ in range(400):
        line = f"{rng.choice(['GET'] * 5 + ['HEAD'])} {rng.choice(starts)}{rng.choice(targets)}"
        headers = f"Host: {rng.choice(hosts)}\r\n{fields(ASKED, 0.06, rng)}"
        yield f"{line} HTTP/1.{rng.choice('1110')}\r\n{headers}\r\n".encode("latin-1")


def answer(site, request):
    host, port = site.gateway("c000", "site").split(":")
    with socket.create_connection((host, int(port)), 60) as connection:
        connection.sendall(request)
        response = HTTPResponse(connection, method=request.split()[0].decode())
        response.begin()
        try:
            body = response.read()
        except IncompleteRead:  # The origin has broken off a response that was passed through.
            body = None
    assert re.search("codedcast; (hit|fwd=)", response.headers["Cache-Status"]), request
    return response.status, body


@pytest.mark.parametrize("seed", os.environ.get("SEEDS", "1 2").split())
def test_every_request_is_answered_and_both_daemons_start_again(site, origin, seed):
    origin.pages = Odd(seed)
    site.write("a", 5)
    site.serve("--origin", f"{PREFIX}={origin.url}sub/", "--origin", origin.url)
    site.add_client(5 * MIB, *PORTS, "--allow-origin", "null", "--access-log", site.folder / "log")
    site.wait_ready()
    requests = list(odd_requests(random.Random(seed), origin))
    with ThreadPoolExecutor(8) as pool:
        found = list(pool.map(lambda request: answer(site, request), requests))
        assert {200, 400, 404, 414, 502} <= {status for status, _ in found}
        time.sleep(2)  # Objects are counted only once they are on disk.
        known = (before := site.status()).files + before.objects
        for name in ("c000", "server"):
            assert site.kill(name, signal.SIGTERM) == 0
        for name in ("server", "c000"):
            site.restart(name)
        site.wait_ready()
        eventually(lambda: site.log("c000").count("site at") == 2)
        restored = (after := site.status()).files + after.objects
        assert restored > 10 and known - 10 <= restored <= known
        assert len(list(pool.map(lambda request: answer(site, request), requests[::4]))) == 100
    assert "skipping a row" not in site.log("server")
    assert site.log("server").count("c000 joined") == 2
