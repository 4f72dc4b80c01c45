import pytest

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
