"""Text crosses the link compressed, and every reader gets a coding that it knows."""

import gzip
import random

import pytest

from ...testbed import MIB
from ...testbed.origin import Page
from ..origins.helpers import HOUR, content, front, get, part, read
from .helpers import carried

GZIP = {"Accept-Encoding": "gzip, br"}


def prose(size, seed=0):
    chance = random.Random(seed)
    words = [chance.randbytes(4).hex() for _ in range(500)]
    return " ".join(chance.choices(words, k=size // 9)).encode()


def negotiated(text):
    def page(request):
        headers = HOUR | {"Content-Type": "text/html", "Vary": "Accept-Encoding"}
        if "gzip" not in request.headers["Accept-Encoding"]:
            return Page(text, headers)
        encoded = gzip.compress(text, mtime=0)
        return Page(encoded, headers | {"Content-Encoding": "gzip"}, etag="weak", length=False)

    return page


@pytest.mark.parametrize("size", [50_000, 3 * MIB])
def test_an_origins_gzip_is_stored_once_and_decoded_for_those_who_need_that(site, origin, size):
    origin.pages["/a"] = negotiated(text := prose(size))
    front(site, origin, cache=16 * MIB)
    reply = get(site, "a", GZIP)
    assert reply.getheader("Content-Encoding") == "gzip" and gzip.decompress(reply.read()) == text
    for headers in ({}, {"Accept-Encoding": "br, gzip;q=0"}):
        plain = get(site, "a", headers)
        assert plain.getheader("Content-Encoding") is None and plain.read() == text
        assert plain.getheader("ETag") != reply.getheader("ETag")
    resumed = part(40_000, 100) | {"If-Range": plain.getheader("ETag")}
    assert read(site, "a", resumed) == text[40_000:40_100]
    assert len(origin.requests) == 1 and carried(site) < 0.4 * size


def test_plain_text_is_compressed_and_media_is_not(site, origin):
    origin.pages["/a"] = Page(text := prose(3 * MIB), HOUR)
    (site.library / "b.html").write_bytes(other := prose(3 * MIB, 1))
    (site.library / "c.mp4").write_bytes(film := content(MIB))
    front(site, origin, folder=True)
    assert read(site, "a") == text and site.get("c000", "b.html").read() == other
    assert (before := carried(site)) < 1.2 * len(gzip.compress(text + other, 6))
    assert site.get("c000", "b.html", part(2 * MIB, 9)).read() == other[2 * MIB :][:9]
    before = carried(site)
    assert site.get("c000", "c.mp4").read() == film and carried(site) - before > len(film)


def test_new_and_released_clients_share_a_round_of_text(site, release):
    for number in range(3):
        (site.library / f"{number}.txt").write_bytes(prose(MIB, number))
    site.serve()
    for patch in ("", "", release):
        site.add_client(MIB, patch=patch)
    site.wait_ready()
    site.place()
    assert not site.round({name: f"{n}.txt" for n, name in enumerate(site.names)}).failed
    assert not site.round({"c000": "1.txt", "c001": "2.txt"}).failed


def test_a_bomb_or_broken_gzip_harms_only_its_own_response(site, origin):
    headers = HOUR | {"Content-Type": "text/html", "Content-Encoding": "gzip"}
    origin.pages["/bomb.m3u8"] = Page(gzip.compress(bytes(80 * MIB), 1), headers)
    origin.pages["/broken"] = Page(gzip.compress(prose(90_000))[:-20], headers)
    origin.pages["/a"] = Page(b"a")
    front(site, origin)
    assert read(site, "bomb.m3u8", GZIP) == origin.pages["/bomb.m3u8"].body
    assert read(site, "broken", GZIP) == origin.pages["/broken"].body
    assert read(site, "broken") in ("cut", 502) and read(site, "a") == b"a"


def test_a_404_removes_both_codings(site, origin):
    origin.pages["/a"] = negotiated(prose(5000))
    front(site, origin, cache=MIB)
    read(site, "a", GZIP)
    assert not site.cli("place", "--pin", "web/a").returncode
    del origin.pages["/a"]
    assert read(site, "a", {"Cache-Control": "no-cache"}) == 404
    origin.down = True
    assert read(site, "a", {"Cache-Control": "no-cache"}) == 502
