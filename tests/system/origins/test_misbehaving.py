"""A misbehaving origin must lead to the right bytes or a clear 5xx, and never to a false 404."""

import socket
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

from ...testbed import MIB, overriding
from ...testbed.origin import Origin, Page, make_certificate
from .helpers import HOUR, LARGE, content, front, get, outcome, part, read

TRAITS = {
    "sound": {},
    "no-ranges": {"ranges": False},
    "no-length": {"ranges": False, "length": False},
    "no-validator": {"etag": "none"},
    "mirrors": {"etag": "fickle"},
}
NO_SPOOL = "--spool-size", "0"
FORGETFUL = overriding("codedcast_server.library.origin.spool", _MEMORY_BYTES=16 * MIB)
FOUR_PARTS = 30 * MIB


@pytest.mark.parametrize("trait", TRAITS)
def test_any_range_of_any_file_comes_right(site, origin, trait):
    body = content(FOUR_PARTS)
    origin.pages = {
        "/large": Page(body, HOUR, **TRAITS[trait]),
        "/small": Page(b"small", **TRAITS[trait]),
    }
    front(site, origin, "", *NO_SPOOL, clients=2, patch=FORGETFUL)
    assert read(site, "small") == read(site, "small") == b"small"
    for start in (25 * MIB, 5, 16 * MIB - 3):
        assert read(site, "large", part(start, 6)) == body[start:][:6]
    assert read(site, "large", at="c001") == body
    assert origin.sent < 5 * FOUR_PARTS


@pytest.mark.parametrize("trait", [*TRAITS, "name-reused"])
def test_a_change_in_the_middle_of_a_file_never_mixes_versions(site, origin, trait):
    old, new = content(FOUR_PARTS), content(FOUR_PARTS, 1)
    page = origin.pages["/film"] = Page(old, HOUR, **TRAITS.get(trait, {"etag": "fixed"}))
    front(site, origin, "", *NO_SPOOL, patch=FORGETFUL)
    # With a fixed ETag, only the slices that the server already knows can reveal the change.
    if trait == "name-reused":
        site.cli("explain", "web/film")
    # The file changes after one more response, which must break off or it would bring the whole
    # file.
    last = [replace(page, fault=None if trait == "no-length" else (12 * MIB, "reset"))]
    origin.pages["/film"] = lambda request: last.pop() if last else replace(page, body=new)
    with get(site, "film") as response:
        got = b"".join(iter(lambda: response.read1(MIB), b""))
    # The server reads a response without a length whole before it passes it on, so in that case the
    # reader gets only the new version.
    assert got == new if trait == "no-length" else old.startswith(got) and 0 < len(got) < len(old)
    assert read(site, "film") == new


def test_replies_that_break_off_stall_or_never_end(site, origin):
    faults = {kind: (1000, kind) for kind in ("short", "reset", "stall", "trickle")}
    origin.pages = {f"/{kind}": Page(content(MIB), fault=fault) for kind, fault in faults.items()}
    origin.pages |= {
        "/late": Page(b"late", delay=10),
        "/endless": Page(b"x", ranges=False, length=False, fault=(0, "endless")),
        "/huge": Page(
            headers={"Content-Range": f"bytes 0-8388607/{1 << 40}"}, status=206, length=False
        ),
        "/wrong-range": Page(b"x", {"Content-Range": "bytes 5-5/10"}, 206),
        "/always-304": Page(status=304),
        "/loop": Page(headers={"Location": "loop"}, status=302),
        "/midway": Page(content(LARGE), HOUR, fault=(10 * MIB, "reset")),
    }
    front(site, origin, 'timeout = 2\nunsized-limit = "20MB"')
    with ThreadPoolExecutor(len(origin.pages)) as pool:
        found = dict(
            zip(origin.pages, pool.map(lambda p: read(site, p[1:]), origin.pages), strict=True)
        )
    assert found == dict.fromkeys(origin.pages, 502) | {
        "/stall": "cut", "/trickle": "cut", "/late": 504, "/midway": "cut"
    }  # fmt: skip
    assert b"in a loop" in get(site, "loop").read()
    assert b"20,000,000 bytes" in get(site, "endless").read()
    assert read(site, "midway", part(11 * MIB, 5)) == 502
    for path in ("/short", "/midway"):
        origin.pages[path].fault = None
        assert read(site, path[1:]) == origin.pages[path].body


def test_a_bad_certificate_and_a_closed_port_are_named(site):
    with Origin(make_certificate(site.folder / "pem")) as secure, socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        secure.pages["/a"] = Page(b"a")
        front(site, secure, "", "--origin", f"off=http://127.0.0.1:{closed.getsockname()[1]}")
        untrusted, refused = get(site, "a"), site.get("c000", "off/a")
        assert (untrusted.status, b"certificate is not trusted" in untrusted.read()) == (502, True)
        assert (refused.status, b"refused" in refused.read()) == (502, True)
        assert "cannot be reached" in site.cli("place", "--pin", "web/a").stderr
    assert not secure.requests


def test_redirects_are_followed_only_to_hosts_that_are_allowed(site, origin):
    def to(url, status=302):
        return Page(headers={"Location": url}, status=status)

    def signed(request):
        """Accept each signed URL only once."""
        spent = [target for target, _ in cdn.requests].count(request.path) > 1
        return Page(status=403) if spent else Page(content(LARGE), HOUR)

    with Origin() as cdn, Origin() as stranger:
        cdn.pages["/film"] = signed
        origin.pages = {
            "/film": lambda request: to(f"{cdn.url}film?signature={next(origin.serials)}"),
            "/away": to(stranger.url + "a"),
            "/latest": to("v2/tool"),
            "/v2/tool": Page(b"two", HOUR),
            "/v3/tool": Page(b"three", HOUR),
            "/docs": to("/docs/", 301),
            "/docs/": Page(b"<a href=a>", {"Content-Type": "text/html"}),
        }
        front(site, origin, f'redirect-hosts = ["{cdn.authority}"]')
        assert (read(site, "film"), read(site, "latest")) == (content(LARGE), b"two")
        origin.pages["/latest"] = to("v3/tool")
        assert read(site, "latest") == b"three"
        for path, expected in (
            ("away", (302, stranger.url + "a")),
            ("docs", (301, "../web/docs/")),
        ):
            reply = get(site, path)
            assert (outcome(reply), reply.headers["Location"]) == expected
        assert not stranger.requests


def test_no_odd_reply_ends_the_server(site, origin):
    long = "/a/" + "x" * 4040
    origin.pages = {
        "/date": Page(b"d", {"Last-Modified": "Thu, 01 Jan 2020 00:00:00 +" + "9" * 400}),
        "/bracket": Page(b"", {"Location": "http://]@[::1/a"}, 302),
        "/long": Page(b"", {"Location": long}, 302),
        long: Page(b"page", {"Content-Type": "text/html"}),
    }
    front(site, origin)
    assert [read(site, path) for path in ("bracket", "long", "date")] == [502, 502, b"d"]


@pytest.mark.parametrize("etag", ["none", "fickle"])
def test_a_second_reader_does_not_cut_a_download_that_has_no_validator(site, origin, etag):
    origin.pages["/f"] = Page(body := content(64 * MIB), etag=etag)
    front(site, origin, clients=2)
    start = (reply := get(site, "f")).read(MIB)
    assert get(site, "f", method="HEAD", at="c001").status == 200
    assert start + reply.read() == body


def test_equal_validators_at_two_targets_of_a_redirect_prove_nothing(site, origin):
    for number in (1, 2):
        origin.pages[f"/v{number}"] = Page(content(LARGE, number), HOUR, etag="fixed")
    origin.pages["/latest"] = Page(b"", {"Location": "/v1", **HOUR}, 302)
    front(site, origin)
    assert read(site, "latest", part(0, 5)) == content(LARGE, 1)[:5]
    origin.pages["/latest"] = Page(b"", {"Location": "/v2", **HOUR}, 302)
    assert read(site, "latest") in ("cut", content(LARGE, 2))
    assert read(site, "latest") == content(LARGE, 2)


def test_later_parts_are_fetched_with_the_newest_token(site, origin):
    valid, body = ["token=a"], content(LARGE)
    origin.pages["/f"] = lambda asked: (
        Page(body, HOUR) if valid[0] in asked.path else Page(b"", status=403)
    )
    front(site, origin, 'ignore-query = ["token"]')
    assert read(site, "f?token=a", part(0, 5)) == body[:5]
    valid[0] = "token=b"
    assert read(site, "f?token=b", part(17 * MIB, 5)) == body[17 * MIB :][:5]


def test_a_redirect_that_varies_and_a_misspelled_privacy_are_honoured(site, origin):
    def by_language(asked):
        moved = {"Location": "/" + asked.headers["Accept-Language"], "Vary": "Accept-Language"}
        return Page(b"", moved | HOUR, 302)

    origin.pages = {"/page": by_language, "/de": Page(b"de", HOUR), "/en": Page(b"en", HOUR)}
    origin.pages["/own"] = Page(b"mine", {"Cache-Control": "private; max-age=600"})
    front(site, origin)
    assert [read(site, "page", {"Accept-Language": each}) for each in ("de", "en")] == [
        b"de",
        b"en",
    ]
    assert read(site, "own") == read(site, "own") == b"mine"
    assert len(origin.asked("/own")) == 2
