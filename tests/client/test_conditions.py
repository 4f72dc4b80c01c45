import pytest
from hypothesis import given
from hypothesis import strategies as st

from codedcast_client.gateway.conditions import precondition, ranges

ETAG, MODIFIED = '"v"', 1_000_000_000
THEN, EARLIER = "Sun, 09 Sep 2001 01:46:40 GMT", "Sat, 08 Sep 2001 00:00:00 GMT"


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({}, None),
        ({"if-none-match": '"a", W/"v"'}, 304),
        ({"if-none-match": '"a"', "if-modified-since": THEN}, None),
        ({"if-modified-since": THEN}, 304),
        ({"if-modified-since": EARLIER}, None),
        ({"if-modified-since": "Mon, 10 Sep 2001 00:00:00 GMT"}, None),
        ({"if-modified-since": "soon"}, None),
        ({"if-match": 'W/"v"'}, 412),
        ({"if-match": "*", "if-unmodified-since": EARLIER}, None),
        ({"if-unmodified-since": EARLIER}, 412),
    ],
)
def test_preconditions(headers, status):
    assert precondition(headers, ETAG, MODIFIED) == status


@pytest.mark.parametrize(
    ("headers", "spans"),
    [
        ({"range": "bytes=2-4"}, [range(2, 5)]),
        ({"range": "bytes=8-99"}, [range(8, 10)]),
        ({"range": "bytes=-3, 0-0"}, [range(7, 10), range(1)]),
        ({"range": "bytes=-99"}, [range(10)]),
        ({"range": "bytes=10-"}, []),
        ({"range": "bytes=-0"}, []),
        ({"range": "bytes=4-2"}, None),
        ({"range": "bytes=0-,0-"}, None),
        ({"range": "lines=1-2"}, None),
        ({"range": "bytes=1-", "if-range": '"old"'}, None),
        ({"range": "bytes=1-", "if-range": THEN}, [range(1, 10)]),
    ],
)
def test_ranges(headers, spans):
    assert ranges(headers, ETAG, MODIFIED, 10) == spans


@given(st.text("0123456789-, ", max_size=60), st.integers(0, 1000))
def test_ranges_never_leave_the_file(text, size):
    spans = ranges({"range": "bytes=" + text}, ETAG, MODIFIED, size) or []
    assert all(0 <= span.start < span.stop <= size for span in spans)
