from math import inf

import pytest
from pyroaring import BitMap

from codedcast_server.caches.backoff import Backoff
from codedcast_server.library import Entry
from codedcast_server.library.journal import Journal
from codedcast_server.library.source import Stamp


@pytest.mark.parametrize(
    ("story", "moves"),
    [
        ("-a=1 +b=1", ["a>b"]),
        ("+b=1 -a=1", ["a>b"]),
        ("-a=1 +a=1 +b=2", []),
        ("-d/a=1 -d/b=1 +e/a=1 +e/b=1", ["d/a>e/a", "d/b>e/b"]),
        ("-a.x=1 +a-old.x=1 +a.x=2", ["a.x>a-old.x", "a-old.x>a.x"]),
        ("+upload=1 -upload=1 +film=1 +upload=2", ["upload>film"]),
    ],
)
def test_renames_are_told_by_content(story, moves):
    journal, found = Journal(), []
    for event in story.split():
        path, content = event[1:].split("=")
        entry = Entry(path, Stamp(1, 0, 0), b"", content.encode())
        found += journal.record(path, *((None, entry) if event[0] == "+" else (entry, None)))
    assert list(map(">".join, found)) == moves


def test_a_deletion_waits_only_for_the_files_of_its_size_that_were_already_there():
    journal = Journal()
    journal.record("old", Entry("old", Stamp(7, 0, 0), b"", b"content"), None)
    assert journal.release(inf, {7: {"a", "b"}, 8: {"other"}}) == []
    assert journal.release(inf, {7: {"b", "later"}}) == []
    assert journal.release(inf, {7: {"later"}, 8: {"other"}}) == ["old"]
    assert journal.take({}) == ({"old": None}, [])


@pytest.mark.parametrize("is_deleted", [False, True])
def test_a_file_that_was_deleted_during_placement_is_no_fault(is_deleted):
    backoff = Backoff()
    for now in range(0, 50, 10):
        backoff.expire(now)
        backoff.hold("old", BitMap([1]))
        backoff.on_failure("old", None, now, is_deleted=is_deleted)
        assert backoff.stripes == BitMap([1])
        assert bool(backoff.retrying or backoff.troubles()) != is_deleted
    assert backoff.troubles() == ["old is not placed: it cannot be read"] * (not is_deleted)
