"""Test the origins' backend on a virtual clock, with a function in place of each connection."""

from dataclasses import replace
from types import SimpleNamespace

import pytest
import trio

from codedcast_coding.stripes import CHUNK_BYTES
from codedcast_protocol.caching.decision import CacheRequest
from codedcast_protocol.caching.keys import SLICE_BYTES
from codedcast_protocol.caching.urls import url_named, url_under
from codedcast_server.library.backend import Failed, NotFound, Part, Passed, Waiting
from codedcast_server.library.index import Index, RequestCounts
from codedcast_server.library.origin import OriginBackend
from codedcast_server.library.origin.dialing import ConnectError
from codedcast_server.library.origin.pool import Answer, Pool
from codedcast_server.library.origin.settings import parse_origin

HOUR = {"cache-control": "max-age=3600"}
SEEK = (("range", "bytes=1-"),)  # When a reader seeks, the server fetches the file slice by slice.


def arrived(body):
    """Return a stand-in connection on which all of `body` has already arrived."""
    pieces = [b"", body]

    def take():
        return pieces.pop() if pieces else b""

    async def receive():
        return take()

    return SimpleNamespace(take=take, receive=receive, ended=True, is_reusable=False, close=int)


class Web:
    """This stand-in origin responds after a second with what `answer` returns.

    `answer` takes a URL and the request's headers, and returns a status, headers and a body.
    """

    def __init__(self):
        self.asked, self.answer, self.backend, self.delay = [], None, None, 1

    async def request(self, outgoing):
        _, url, headers, _ = outgoing
        self.asked.append(url)
        answer = self.answer(url, dict(headers))
        await trio.sleep(self.delay)
        if answer is None:
            raise ConnectError("refused")
        status, fields, body = answer
        fields = {"content-length": str(len(body)), **fields}
        return Answer(status, tuple(fields.items()), arrived(body), "")

    async def resolve(self, target, headers=()):
        url = url_under(self.backend.routes, target)
        found = await self.backend.resolve(CacheRequest(None, url, headers), Waiting())
        if isinstance(found, Passed):
            await found.copy(None)
        return found

    async def crowd(self, *requests):
        """Send the requests a moment apart. Return their results, and the seconds that all took."""
        found, began = {}, trio.current_time()

        async def ask(number, target, *headers):
            await trio.sleep(number / 100)
            found[number] = await self.resolve(target, headers)

        async with trio.open_nursery() as nursery:
            for number, request in enumerate(requests):
                nursery.start_soon(ask, number, *request)
        return [found[n] for n in sorted(found)], round(trio.current_time() - began)

    async def content(self, entry):
        (answer,) = await self.backend.read([Part(entry, 0, entry.size)])
        return answer and answer[0]

    async def slice(self, metadata, number):
        key = url_named(self.backend.routes, metadata.name).key.sliced(metadata.tag, number)
        url = url_named(self.backend.routes, key.name)
        return await self.backend.resolve(CacheRequest(None, url, whole=True), Waiting())


@pytest.fixture
async def web(tmp_path, nursery, monkeypatch):
    async def at_once(call, *arguments, **options):
        return call(*arguments)

    web, settings = Web(), parse_origin("http://origin.example/")
    # Use no threads, because the virtual clock would jump ahead while one works.
    monkeypatch.setattr(trio.to_thread, "run_sync", at_once)
    monkeypatch.setattr(Pool, "send", web.request)
    settings = replace(settings, route=replace(settings.route, ignored=("token",)))
    web.backend = OriginBackend(
        [settings], tmp_path, Index(tmp_path, RequestCounts(tmp_path, 1)), 0
    )
    await nursery.start(web.backend.run)
    return web


@pytest.mark.parametrize(
    ("status", "headers", "fetches", "seconds"),
    [
        (200, HOUR, 1, 1),
        (200, {"etag": '"a"'}, 1, 1),
        (404, HOUR, 1, 1),
        (200, {}, 5, 2),
        (200, {"cache-control": "no-cache", "etag": '"a"'}, 5, 2),
        (200, {"age": "7200", **HOUR}, 5, 2),
        (200, {"cache-control": "private"}, 5, 2),
        (200, {"set-cookie": "a=b", **HOUR}, 5, 2),
        (403, HOUR, 1, 1),
        (403, {}, 5, 2),
        (503, {}, 1, 1),
        (503, {"cache-control": "private"}, 5, 2),
    ],
)
async def test_a_crowd_shares_only_what_is_a_hit_for_each(
    autojump_clock, web, status, headers, fetches, seconds
):
    web.answer = lambda url, asked: (status, headers, b"page %d" % len(web.asked))
    found, took = await web.crowd(*[["/a"]] * 5)
    assert (len(web.asked), took) == (fetches, seconds)
    bodies = {await web.content(each.entry) for each in found if getattr(each, "entry", None)}
    assert len(bodies) == (fetches if status == 200 and not isinstance(found[0], Passed) else 0)


async def test_a_crowd_makes_one_fetch_for_each_variant(autojump_clock, web):
    web.answer = lambda url, asked: (200, {"vary": "accept", **HOUR}, asked["accept"].encode())
    found, _ = await web.crowd(*(("/a", ("accept", kind)) for kind in "xyzxyz"))
    assert [await web.content(each.entry) for each in found] == [b"x", b"y", b"z"] * 2
    assert sorted(each.reason for each in found) == ["collapsed"] * 3 + ["fetched"] * 3


async def test_a_failure_is_shared_only_among_equal_requests(autojump_clock, web):
    web.answer = lambda url, asked: None if "bad" in url else (200, HOUR, b"page")
    found, _ = await web.crowd(["/a?token=bad"], ["/a?token=bad"], ["/a?token=good"])
    assert ([isinstance(each, Failed) for each in found], len(web.asked)) == (
        [True, True, False],
        2,
    )


@pytest.mark.parametrize(
    ("answer", "reason", "stays"),
    [
        (None, "stale-if-error", True),
        ((429, {"cache-control": "no-store"}, b""), "stale-if-error", True),
        ((522, {"cache-control": "private"}, b""), "stale-if-error", True),
        ((403, {"cache-control": "no-store"}, b""), "no-store", True),
        ((403, HOUR, b""), "uncacheable-status", True),
        ((200, {"cache-control": "no-store"}, b"new"), "no-store", False),
        ((404, {}, b""), "fetched", False),
    ],
)
async def test_a_failure_never_removes_what_is_stored(autojump_clock, web, answer, reason, stays):
    web.answer = lambda url, asked: (200, {"cache-control": "max-age=0"}, b"old")
    entry = (await web.resolve("/a")).entry
    web.answer = lambda url, asked: answer
    assert (await web.resolve("/a")).reason == reason
    assert (await web.content(entry) == b"old") == stays


def by_ranges(body, etag):
    def answer(url, asked):
        first, last = map(int, asked.get("range", f"bytes=0-{len(body)}")[6:].split("-"))
        part = body[first : last + 1]
        span = {"content-range": f"bytes {first}-{first + len(part) - 1}/{len(body)}"}
        return (206, span | {"etag": etag} | HOUR, part) if "range" in asked else (200, HOUR, body)

    return answer


async def test_a_slice_of_another_version_is_never_joined(autojump_clock, web):
    web.answer = by_ranges(b"1" * (2 * SLICE_BYTES + CHUNK_BYTES), '"one"')
    metadata = (await web.resolve("/film", SEEK)).metadata
    assert await web.content((await web.slice(metadata, 2)).entry) == b"1" * CHUNK_BYTES
    web.answer = by_ranges(b"2" * (2 * SLICE_BYTES + CHUNK_BYTES), '"two"')
    assert isinstance(await web.slice(metadata, 1), NotFound)


async def test_a_slice_is_fetched_with_the_url_that_worked_and_then_with_others(
    autojump_clock, web
):
    valid, film = {"a", "b"}, by_ranges(bytes(2 * SLICE_BYTES + 1), '"one"')
    web.answer = lambda url, asked: film(url, asked) if url[-1] in valid else (403, {}, b"")
    metadata = (await web.resolve("/film?token=a", SEEK)).metadata
    for token in "bx":
        await web.resolve(f"/film?token={token}")
    assert (await web.slice(metadata, 1)).entry
    valid.remove("a")
    assert (await web.slice(metadata, 2)).entry
    assert [url[-1] for url in web.asked] == ["a", "a", "a", "x", "b"]


async def test_a_crowd_makes_one_fetch_after_a_purge(autojump_clock, web):
    web.answer = lambda url, asked: (200, HOUR, b"page")
    await web.resolve("/a")
    assert await web.backend.purge("a") == (1, True)
    await web.crowd(*[["/a"]] * 5)
    assert len(web.asked) == 2


async def test_a_slow_response_does_not_stay_in_place_of_a_later_one(autojump_clock, web, nursery):
    web.answer, web.delay = lambda url, asked: (200, HOUR, b"old"), 5
    nursery.start_soon(web.resolve, "/a")
    await trio.sleep(1)
    web.answer, web.delay = lambda url, asked: (200, HOUR, b"new"), 1
    reload = CacheRequest(None, url_under(web.backend.routes, "/a"), max_age=0)
    assert await web.content((await web.backend.resolve(reload, Waiting())).entry) == b"new"
    await trio.sleep(10)
    assert await web.content((await web.resolve("/a")).entry) == b"new"


async def test_a_url_that_stalls_leaves_room_for_the_origins_others(autojump_clock, web, nursery):
    web.answer = lambda url, asked: (200, {"cache-control": "no-cache"}, b"page")
    await web.resolve("/stalls")
    web.delay = 1000
    for _ in range(100):
        nursery.start_soon(web.resolve, "/stalls")
    await trio.sleep(1)
    web.delay = 1
    assert (await web.crowd(["/other"]))[1] == 1


@pytest.mark.parametrize("location", ["/notice", "http://login.example/"])
async def test_a_redirect_for_one_readers_token_reaches_no_other(autojump_clock, web, location):
    def answer(url, asked):
        if "notice" in url:
            return 200, {"etag": '"n"', "content-type": "text/html"}, b"expired"
        return (302, {"location": location}, b"") if "bad" in url else (200, HOUR, b"file")

    web.answer = answer
    (_, good), _ = await web.crowd(["/a?token=bad"], ["/a?token=good"])
    assert await web.content(good.entry) == b"file"
    await trio.sleep(3601)
    assert isinstance(await web.resolve("/a?token=bad"), Passed)
    assert web.backend.metadata("a").tag == good.metadata.tag


async def test_a_reader_may_ask_for_the_very_range_that_the_server_asks_for(autojump_clock, web):
    web.answer = by_ranges(bytes(SLICE_BYTES + 1), '"one"')
    found = await web.resolve("/film", (("range", f"bytes=0-{SLICE_BYTES - 1}"),))
    assert (found.metadata.size, len(web.asked)) == (SLICE_BYTES + 1, 1)


async def test_a_private_files_412_is_passed_through_though_it_is_not_marked(autojump_clock, web):
    private = {"cache-control": "private", "content-range": "bytes 0-0/9"}
    web.answer = lambda url, asked: (412, {}, b"") if "if-match" in asked else (206, private, b"x")
    for _ in ("first", "known to be private"):
        assert (await web.resolve("/a", (("if-match", '"x"'),))).metadata.status == 412
