"""Leases, and what a lookup makes of them. No sockets: a stand-in answers for the server."""

import threading
from contextlib import closing
from dataclasses import replace
from math import inf
from types import SimpleNamespace

import pytest
import trio

from codedcast import CodedcastError
from codedcast_client import freshness as module
from codedcast_client.components import Client
from codedcast_client.freshness import Freshness, Known, NotFoundError, OfflineError, Timeouts
from codedcast_client.reading import Listings, Lookups
from codedcast_client.store import Store
from codedcast_client.surveying import Surveyor
from codedcast_protocol.control.messages import (
    FROM_CLIENT,
    Found,
    Listing,
    Manifest,
    Surveyed,
    Tidy,
)


def empty_file(path, version=b"1"):
    return Manifest(path, 0, 0, version, 1 << 20, b"")


OLD, NEW = empty_file("d/a"), empty_file("d/a", b"2")


def leased(*invalidated):
    freshness = Freshness()
    freshness.renew(freshness.epoch, watched=True)
    freshness.invalidate(invalidated)
    return freshness


def test_nothing_is_leased_at_first_or_while_the_library_is_unwatched():
    freshness = Freshness()
    assert (freshness.settled, freshness.leased("a")) == (False, False)
    freshness.renew(freshness.epoch, watched=False)
    assert (freshness.settled, freshness.leased("a")) == (True, False)
    freshness.renew(freshness.epoch, watched=True)
    assert freshness.leased("a")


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
    freshness = leased(changed)
    assert list(filter(freshness.leased, ["d/a", "d/ab", "d/e/f", "de"])) == left
    assert not freshness.settled


def test_a_lease_does_not_undo_an_invalidation_that_came_after_it():
    freshness = leased("before", "both")
    arrived = freshness.epoch
    freshness.invalidate(["after", "both"])
    freshness.renew(arrived, watched=True)
    assert list(filter(freshness.leased, ["before", "both", "after"])) == ["before"]
    freshness.renew(freshness.epoch, watched=True)
    assert freshness.settled


def test_too_many_invalidations_become_one_of_everything(monkeypatch):
    monkeypatch.setattr(module, "_MOST_INVALID", 3)
    freshness = leased("a", "b", "c")
    arrived = freshness.epoch
    assert freshness.leased("other")
    freshness.invalidate(["d"])
    freshness.renew(arrived, watched=True)
    assert not freshness.leased("other")
    freshness.renew(freshness.epoch, watched=True)
    assert freshness.leased("a")


@pytest.mark.parametrize(
    ("invalid", "cached", "answer", "expected"),
    [
        ((), None, None, Known(None, None, False)),
        ((), OLD, None, Known(OLD, OLD, True)),
        ((), None, NEW, Known(NEW, None, True)),
        ((), OLD, NEW, Known(NEW, OLD, True)),
        (("d/a",), None, NEW, Known(NEW, None, False)),
        (("d/",), OLD, replace(OLD, modified=5), Known(replace(OLD, modified=5), OLD, False)),
        (("d/a",), OLD, NEW, Known(OLD, OLD, False)),
        (("other",), OLD, NEW, Known(NEW, OLD, True)),
    ],
)
def test_an_answer_is_leased_until_its_file_is_invalidated(invalid, cached, answer, expected):
    freshness = leased()
    if answer:
        freshness.remember(answer, freshness.epoch)
    freshness.invalidate(invalid)
    assert freshness.known("d/a", cached) == expected


@pytest.mark.parametrize("overtaken", [False, True])
def test_a_new_lease_does_not_cover_an_answer_from_before_a_change(overtaken):
    freshness = leased()
    asked_in = freshness.epoch
    if not overtaken:
        freshness.remember(OLD, asked_in)
    freshness.invalidate(["d/a"])
    if overtaken:
        freshness.remember(OLD, asked_in)
    freshness.renew(freshness.epoch, watched=True)
    assert not freshness.known("d/a", None).leased
    assert freshness.known("d/a", NEW) == Known(NEW, NEW, True)


CACHED, UNCACHED = Known(OLD, OLD, True), Known(OLD, None, False)
ABSENT = Known(None, None, False, absent=True)
BUSY, MISSING = Found(1, error="being written", busy=True), Found(1, error="no such file")


@pytest.mark.parametrize(
    ("known", "answer", "expected"),
    [
        (CACHED, Found(1), OLD),
        (CACHED, Found(1, NEW), NEW),
        (CACHED, BUSY, OLD),
        (CACHED, MISSING, NotFoundError),
        (CACHED, None, OLD),
        (UNCACHED, Found(1), OLD),
        (UNCACHED, BUSY, CodedcastError),
        (UNCACHED, None, OfflineError),
        (ABSENT, Found(1, NEW), NEW),
        (ABSENT, BUSY, CodedcastError),
        (ABSENT, None, NotFoundError),
    ],
)
def test_what_an_answer_or_silence_leads_to(known, answer, expected):
    try:
        outcome = known.on_answer(answer) if answer else known.on_silence()
    except CodedcastError as error:
        outcome = type(error)
    assert outcome == expected
    assert known.has_fallback == (known is not UNCACHED)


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
    choose = Timeouts(0.03, 2.5, 10).choose
    assert choose(offline_for, round_trip, leased=lease, has_fallback=fallback) == expected


@pytest.fixture
async def client(tmp_path):
    with closing(Store(tmp_path / "store", 0)) as store:
        yield Client(store, tmp_path / "output")


def connect(client, answer):
    """Returns the list of messages sent. `answer` gives the reply to each, or None."""
    sent = []

    def send(frame):
        sent.append(message := FROM_CLIENT.loads(frame[4:]))
        if hasattr(message, "number") and (reply := answer(message)):
            client.uplink.on_answer(reply)

    client.uplink.connect(SimpleNamespace(send=send))
    client.freshness.renew(client.freshness.epoch, watched=True)
    return sent


async def test_folders_are_queried_off_the_event_loop_and_only_for_unlisted_files(client):
    client.store.catalog.update((), [OLD])
    client.store.folders.record({"d/": 1})
    threads, query = [], client.store.folders.in_complete
    client.store.folders.in_complete = lambda p: threads.append(threading.get_ident()) or query(p)
    connect(client, lambda question: None)
    assert (await Lookups(client).find("d/a", counted=True), threads) == (OLD, [])
    client.uplink.connect(None)
    with pytest.raises(NotFoundError):
        await Lookups(client).find("d/b", counted=True)
    assert len(threads) == 1
    assert threading.get_ident() not in threads


async def test_a_newer_answer_ends_the_lease_but_not_the_fallback(client, autojump_clock):
    client.store.catalog.update((), [OLD])
    lookups = Lookups(client)
    connect(client, lambda question: Found(question.number, NEW))
    assert await lookups.find("d/a", counted=True) == NEW
    assert not client.freshness.leased("d/a")
    client.uplink.connect(None)
    assert await lookups.find("d/a", counted=True) == OLD


async def test_one_entry_is_enough_to_tell_a_folder(client):
    sent = connect(client, lambda question: Listing(question.number, (("d/a", 0),), True))
    assert await Listings(client, Lookups(client)).is_folder("d/")
    assert [browse.limit for browse in sent] == [1]


async def test_a_folder_is_forgotten_with_its_last_cached_file(client):
    files = [empty_file(path) for path in ("d/e/a", "d/e/b", "de/c")]
    folders = {"": 3, "d/": 2, "d/e/": 2, "de/": 1}
    await client.worker.evict(Tidy(learn=tuple(files)))
    client.store.folders.record(folders)
    for file, left in zip(files, (list(folders), ["", "de/"], []), strict=True):
        await client.worker.evict(Tidy(forget=(file.key,)))
        assert list(filter(client.store.folders.known, folders)) == left


async def test_a_folder_that_was_emptied_during_a_survey_is_not_recorded(
    client, nursery, autojump_clock
):
    connect(client, lambda survey: Surveyed(survey.number, (1,) * len(survey.folders)))
    client.store.catalog.update((), [OLD])
    client.store.folders.record_edition(7)
    surveyor = Surveyor(client.store, client.uplink, client.freshness)
    surveyor.on_lease(7)
    surveyor.on_learned(["d/a", "evicted/b"])
    nursery.start_soon(surveyor.run)
    await trio.sleep(1)
    assert list(filter(client.store.folders.known, ["d/", "evicted/"])) == ["d/"]
