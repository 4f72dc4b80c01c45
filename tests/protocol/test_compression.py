"""Test compression, and the headers that choose a content coding or name a cookie's owner."""

import gzip
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from codedcast_client.gateway import cookies
from codedcast_protocol.caching.urls import OriginRoute
from codedcast_protocol.caching.variants import accepts_gzip
from codedcast_protocol.compression import (
    CODINGS,
    DecodingError,
    Gunzip,
    compress,
    decompress,
    gunzip,
)
from codedcast_protocol.control.deflating import Deflater, Inflater
from codedcast_protocol.control.messages import Deflated, Response
from codedcast_protocol.control.resources import Metadata

CONTENT = st.builds(bytes.__mul__, st.binary(max_size=50), st.integers(0, 5000))


@given(CONTENT, st.sampled_from(CODINGS), st.integers(1, 100))
def test_a_payload_comes_back_and_never_longer_than_announced(data, coding, limit):
    assert decompress(compress(data, coding), coding, len(data) + 1) == data
    assert decompress(compress(data, coding), coding, limit) == data[:limit]
    assert len(decompress(data, coding, limit)) <= limit


@given(st.lists(CONTENT, min_size=1, max_size=3), st.integers(1, 300))
def test_gzip_is_decoded_however_it_is_cut(members, size):
    data, decoder = b"".join(map(gzip.compress, members)), Gunzip()
    pieces = [p for at in range(0, len(data), size) for p in decoder.feed(data[at : at + size])]
    decoder.finish()
    assert b"".join(pieces) == b"".join(members)


@given(CONTENT, st.integers(1, 10**6), st.integers(1, 255))
def test_damaged_gzip_never_gives_other_content(content, at, flip):
    data = bytearray(gzip.compress(content))
    assert gunzip(bytes(data[: at % (len(data) - 1) + 1]), 10**6) is None
    data[at % len(data)] ^= flip
    assert gunzip(bytes(data), 10**6) in (None, content)


def test_a_bomb_is_stopped():
    size = 0
    with suppress(DecodingError):
        for piece in Gunzip().feed(gzip.compress(bytes(64 << 20), 6)):
            size += len(piece)
    assert 16 << 20 < size < 32 << 20


@pytest.mark.parametrize(
    ("offer", "accepted"),
    [("br, GZIP", True), ("*", True), ("gzip;q=0.1", True), ("gzip; q=0.0, *", False), ("", False)],
)
def test_who_accepts_gzip(offer, accepted):
    assert accepts_gzip((("accept-encoding", offer),)) == accepted


@given(st.from_regex(r"[a-z]{1,4}= ?[a-z=.]{0,5}", fullmatch=True), st.text())
def test_a_cookie_returns_to_its_own_origin_only(pair, attributes):
    routes = [OriginRoute(prefix, f"http://h{len(prefix)}/", (), True) for prefix in ("", "a/")]
    given = cookies.under_prefix(f"{pair};{attributes}", routes[0], routes, "/")
    jar = "; ".join(each.partition(";")[0] for each in given)
    assert [cookies.own(jar, route) for route in routes] == [pair.strip(), ""]


@given(st.lists(st.tuples(st.text(max_size=20), st.sampled_from([1, 50, 9000]), st.booleans())))
def test_headers_are_deflated_in_one_stream_unless_they_are_private(cases):
    deflater, inflater = Deflater(), Inflater()
    for text, repeats, private in cases:
        message = Response(1, Metadata("a", 200, (("x", text * repeats),)), private=private)
        packed = deflater.pack(message)
        assert inflater.unpack(packed) == message
        assert repeats > 50 or isinstance(packed, Deflated) != private
