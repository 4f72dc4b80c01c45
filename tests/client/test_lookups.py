"""Test leases and how lookups use them. A stand-in answers for the server, without sockets."""

from contextlib import closing
from dataclasses import replace
from math import inf
from types import SimpleNamespace

import pytest
import trio

from codedcast_client.components import Client
from codedcast_client.errors import NotFoundError, RequestError
from codedcast_client.lookup import leases as module
from codedcast_client.lookup.asking import timeouts
from codedcast_client.lookup.finding import Lookups
from codedcast_client.lookup.leases import Leases
from codedcast_client.lookup.listings import Listings
from codedcast_client.lookup.surveying import Surveyor
from codedcast_client.store import Store
from codedcast_protocol.caching.decision import FOR_EVER, CacheRequest
from codedcast_protocol.caching.urls import OriginRoute, url_under
from codedcast_protocol.caching.variants import variant
from codedcast_protocol.control.messages import (
    FROM_CLIENT,
    Hits,
    Listing,
    Manifest,
    Outdated,
    Response,
    Surveyed,
    Tidy,
)
from codedcast_protocol.control.resources import Metadata, Origins, Request
from codedcast_protocol.limits import LEVEL


def empty_file(path, version=b"1"):
    return Manifest(path, 0, 0, version, 1 << 20, b"")


OLD, NEW = empty_file("d/a"), empty_file("d/a", b"2")


def leased(*invalidated):
    leases = Leases()
    leases.renew(leases.epoch, watched=True)
    leases.invalidate(invalidated)
    return leases


def test_nothing_is_leased_at_first_or_while_the_library_is_unwatched():
    leases = Leases()
    assert (leases.settled, leases.leased("a")) == (False, False)
    leases.renew(leases.epoch, watched=False)
    assert (leases.settled, leases.leased("a")) == (True, False)
    leases.renew(leases.epoch, watched=True)
    assert leases.leased("a")


@pytest.mark.parametrize(
    ("changed", "left"),
    [
        ("d/a", ["d/ab", "d/e/f", "de"]),
        ("d/e/", ["d/a", "d/ab", "de"]),
        ("d/", ["de"]),
        ("", []),
    ],
)
def test_an_invalidation_covers_a_file_or_all_under_a_folder(changed, left):
    leases = leased(changed)
    assert list(filter(leases.leased, ["d/a", "d/ab", "d/e/f", "de"])) == left
    assert not leases.settled


def test_a_lease_does_not_undo_an_invalidation_that_came_after_it():
    leases = leased("before", "both")
    arrived = leases.epoch
    leases.invalidate(["after", "both"])
    leases.renew(arrived, watched=True)
    assert list(filter(leases.leased, ["before", "both", "after"])) == ["before"]
    leases.renew(leases.epoch, watched=True)
    assert leases.settled


def test_too_many_invalidations_become_one_of_everything(monkeypatch):
    monkeypatch.setattr(module, "_MOST_INVALID", 3)
    leases = leased("a", "b", "c")
    arrived = leases.epoch
    assert leases.leased("other")
    leases.invalidate(["d"])
    leases.renew(arrived, watched=True)
    assert not leases.leased("other")
    leases.renew(leases.epoch, watched=True)
    assert leases.leased("a")


@pytest.mark.parametrize(
    ("invalid", "cached", "answer", "expected"),
    [
        ((), None, None, (None, False)),
        ((), OLD, None, (OLD, True)),
        ((), None, NEW, (NEW, True)),
        ((), OLD, NEW, (NEW, True)),
        (("d/a",), None, NEW, (NEW, False)),
        (("d/",), OLD, replace(OLD, modified=5), (replace(OLD, modified=5), False)),
        (("d/a",), OLD, NEW, (OLD, False)),
        (("other",), OLD, NEW, (NEW, True)),
    ],
)
def test_an_answer_is_leased_until_its_file_is_invalidated(invalid, cached, answer, expected):
    leases = leased()
    if answer:
        leases.remember(answer, leases.epoch)
    leases.invalidate(invalid)
    assert leases.latest("d/a", cached) == expected


@pytest.mark.parametrize("overtaken", [False, True])
def test_a_new_lease_does_not_cover_an_answer_from_before_a_change(overtaken):
    leases = leased()
    asked_in = leases.epoch
    if not overtaken:
        leases.remember(OLD, asked_in)
    leases.invalidate(["d/a"])
    if overtaken:
        leases.remember(OLD, asked_in)
    leases.renew(leases.epoch, watched=True)
    assert (leases.latest("d/a", None), leases.current("d/a")) == ((OLD, False), None)
    assert leases.latest("d/a", NEW) == (NEW, True)


@pytest.mark.parametrize(
    ("offline_for", "round_trip", "lease", "fallback", "expected"),
    [
        (None, 0.001, True, True, (0.03, 0.03)),
        (None, 0.6, True, True, (0.03, 0)),
        (None, 0.6, True, False, (0.03, 0)),
        (None, 0.001, True, False, (2.5, inf)),
        (None, 0.6, False, True, (2.5, inf)),
        (None, 0.6, False, False, (30, inf)),
        (0, 0.6, False, True, (0, inf)),
        (4, 0.6, False, False, (6, inf)),
        (60, 0.6, False, False, (-50, inf)),
    ],
)
def test_how_long_a_question_waits(offline_for, round_trip, lease, fallback, expected):
    assert timeouts(offline_for, round_trip, lease, fallback) == expected


@pytest.fixture
async def client(tmp_path, nursery):
    with closing(Store(tmp_path / "store", 0)) as store:
        client = Client(store, tmp_path / "output")
        client.lookups = Lookups(client)
        await nursery.start(client.lookups.run)
        yield client


def connect(client, answer):
    """Connect the client to a stand-in server, and return the list of the messages it sends.

    `answer` returns the response to each message, or None.
    """
    sent = []

    def send(frame):
        sent.append(message := FROM_CLIENT.loads(frame[4:]))
        if hasattr(message, "number") and (reply := answer(message)):
            client.uplink.on_answer(reply)

    client.uplink.connect(SimpleNamespace(send=send), LEVEL)
    client.leases.renew(client.leases.epoch, watched=True)
    return sent


async def find(lookups, request):
    """Return the manifest and the Cache-Status of a lookup, or the status code of its error."""
    try:
        async with lookups.open(request) as found:
            return found.version.manifest, str(found.status).removeprefix("codedcast; ")
    except RequestError as error:
        return error.status


def answering(answer):
    def reply(question):
        if isinstance(question, Hits):
            paths = tuple(file[0] for file in question.files if answer != SAME)
            return answer and Outdated(question.number, paths)
        return answer and replace(answer, number=question.number)

    return reply


FILE = CacheRequest("d/a", counted=True)
SAME, NEWER = Response(0), Response(0, manifest=NEW)
BUSY, MISSING = Response(0, error="written", status=503), Response(0, error="none", status=404)


@pytest.mark.parametrize(
    ("state", "answer", "expected"),
    [
        ("leased", SAME, (OLD, "hit")),
        ("leased", NEWER, (NEW, "fwd=stale")),
        ("leased", BUSY, (OLD, "fwd=stale; detail=stale-if-error")),
        ("leased", MISSING, 404),
        ("leased", None, (OLD, "hit")),
        ("cached", SAME, (OLD, "fwd=stale; fwd-status=304")),
        ("cached", None, (OLD, "fwd=stale; detail=stale-if-error")),
        ("unknown", NEWER, (NEW, "fwd=uri-miss")),
        ("unknown", BUSY, 503),
        ("unknown", None, 503),
        ("absent", NEWER, (NEW, "fwd=uri-miss")),
        ("absent", BUSY, 503),
        ("absent", None, 404),
    ],
)
async def test_what_an_answer_or_silence_leads_to(client, autojump_clock, state, answer, expected):
    client.store.catalog.update((), [OLD if state in ("leased", "cached") else empty_file("d/b")])
    client.store.folders.record({"d/": 1 if state == "absent" else 2})
    connect(client, answering(answer))
    client.leases.invalidate(["d/a"] * (state == "cached"))
    assert await find(client.lookups, FILE) == expected


async def test_a_reload_does_not_wait_for_the_server_under_a_lease(client, autojump_clock):
    client.store.catalog.update((), [OLD])
    connect(client, answering(None))
    assert await find(client.lookups, replace(FILE, max_age=0)) == (OLD, "hit")


async def test_a_file_that_is_not_whole_is_no_fallback(client, autojump_clock):
    lookups, lacking = client.lookups, replace(OLD, size=1, digests=bytes(32))
    connect(client, answering(Response(0, manifest=lacking)))
    await find(lookups, FILE)
    connect(client, answering(SAME))
    client.leases.invalidate(["d/a"])
    assert (await find(lookups, FILE))[0] == lacking
    for answer in (BUSY, None):
        connect(client, answering(answer))
        client.leases.invalidate(["d/a"])
        assert await find(lookups, FILE) == 503


ROUTES = (OriginRoute("d/", "http://origin.example/"),)
URL = CacheRequest(None, url_under(ROUTES, "/d/a"), counted=True)


def from_origin(status=200, private=False, name="d/a", headers=()):
    version = OLD.version * (status == 200 and not private)
    metadata = Metadata(name, status, headers, 0, b"tag", version, 0, 60, FOR_EVER)
    return Response(0, metadata, replace(OLD, path=name) if version else None, private)


@pytest.mark.parametrize(
    ("status", "private", "stays"),
    [*((n, True, True) for n in (429, 522, 403, 410)), (404, False, False), (200, True, False)],
)
async def test_only_an_answer_about_the_content_replaces_a_stored_response(
    client, autojump_clock, status, private, stays
):
    lookups = client.lookups
    client.origins.on_origins(Origins(ROUTES), -1)
    await trio.sleep(1)
    sent = connect(client, answering(from_origin()))
    assert [await find(lookups, URL) for _ in "12"] == [(OLD, "fwd=uri-miss"), (OLD, "hit")]
    await trio.sleep(61)
    assert [type(each) for each in sent] == [Request, Hits] and sent[1].responses == (("d/a", 1),)
    connect(client, answering(from_origin(status, private)))
    await find(lookups, URL)
    await trio.sleep(61 * stays)
    client.uplink.connect(None)
    found = await find(lookups, URL)
    assert (found == (OLD, "fwd=stale; detail=stale-if-error")) == stays


async def test_a_response_that_begins_to_vary_is_a_hit_again(client, autojump_clock):
    lookups, asking = client.lookups, replace(URL, headers=(("accept", "a/b"),))
    await trio.sleep(1)
    connect(client, answering(from_origin()))
    await find(lookups, asking)
    await trio.sleep(61)
    name = variant(URL.url.key, asking.headers, ["accept"], gzip=False).name
    connect(client, answering(from_origin(name=name, headers=(("vary", "Accept"),))))
    found = [(await find(lookups, request))[1] for request in (asking, asking)]
    assert found == ["fwd=stale; fwd-status=304", "hit"]
    assert (await find(lookups, replace(URL, headers=(("accept", "c/d"),))))[1].startswith("fwd=")


async def test_folders_are_counted_only_for_unlisted_files(client, autojump_clock):
    client.store.catalog.update((), [OLD])
    client.store.folders.record({"d/": 1})
    asked, query = [], client.store.folders.in_complete
    client.store.folders.in_complete = lambda path: asked.append(path) or query(path)
    connect(client, lambda question: None)
    assert (await find(client.lookups, FILE), asked) == ((OLD, "hit"), [])
    client.uplink.connect(None)
    with pytest.raises(NotFoundError):
        async with client.lookups.open(CacheRequest("d/b")):
            pass
    assert asked == ["d/b"]


async def test_a_newer_answer_ends_the_lease_but_not_the_fallback(client, autojump_clock):
    client.store.catalog.update((), [OLD])
    lookups, lacking = client.lookups, replace(NEW, size=1, digests=bytes(32))
    connect(client, answering(Response(0, manifest=lacking)))
    assert (await find(lookups, FILE))[0] == lacking
    assert not client.leases.leased("d/a")
    client.uplink.connect(None)
    assert (await find(lookups, FILE))[0] == OLD


async def test_one_entry_is_enough_to_tell_a_folder(client):
    sent = connect(client, lambda question: Listing(question.number, (("d/a", 0),), True))
    assert await Listings(client.store, client.uplink, client.leases).is_folder("d/")
    assert [browse.limit for browse in sent] == [1]


async def test_a_folder_is_forgotten_with_its_last_cached_file(client):
    files = [empty_file(path) for path in ("d/e/a", "d/e/b", "de/c")]
    folders = {"": 3, "d/": 2, "d/e/": 2, "de/": 1}
    await client.worker.evict(Tidy(learn=tuple(files)))
    client.store.folders.record(folders)
    for file, left in zip(files, (list(folders), ["", "de/"], []), strict=True):
        await client.worker.evict(Tidy(forget=(file.key,)))
        assert list(filter(client.store.folders.known, folders)) == left


async def test_a_folder_that_was_emptied_during_a_survey_is_not_recorded(client, nursery):
    connect(client, lambda survey: Surveyed(survey.number, (1,) * len(survey.folders)))
    client.store.catalog.update((), [OLD])
    client.store.folders.record_edition(7)
    surveyor = Surveyor(client.store, client.uplink, client.leases)
    await surveyor.on_lease(7)
    await surveyor.on_learned(["d/a", "evicted/b"])
    nursery.start_soon(surveyor.run)
    with trio.fail_after(30):
        while client.store.folders.edition is None:
            await trio.sleep(0.01)
    assert list(filter(client.store.folders.known, ["d/", "evicted/"])) == ["d/"]
