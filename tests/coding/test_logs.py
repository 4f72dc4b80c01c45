"""Test reading access logs in the formats that operators have."""

import bz2
import gzip
import io
import lzma
from collections import Counter

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from codedcast import InputError
from codedcast_coding.formats.popularity import access_log, identify, read_counts, read_trace, trace
from codedcast_coding.formats.popularity.text import zstd

from ..log_lines import FORMATS, START, log

REQUESTS = [(n, f"192.0.2.{n}", "/a" if n % 3 else "/b", 500) for n in range(9)]


class Pipe(io.RawIOBase):
    def __init__(self, data):
        self.readinto = io.BytesIO(data).readinto

    def readable(self):
        return True


def read(data):
    return read_counts(io.BufferedReader(Pipe(data)))


LOG = b"""\
h - - [01/Aug/2025:00:00:01 -0400] "GET /caf%C3%A9.mp4 HTTP/V1.0" 200 1839
h - bo [01/Aug/2025:00:00:02 -0400] "GET /caf\\xC3\\xA9.mp4?t=3 HTTP/1.1" 304 0 "-" "A \\"b\\""
h - - [01/Aug/2025:00:00:03 -0400] "GET /gone HTTP/1.1" 404 12
h - - [01/Aug/2025:00:00:04 -0400] "POST /form HTTP/1.1" 200 12
h - - [01/Aug/2025:00:00:0\xff
h - - [01/Aug/2025:00:00:06 -0400] "GET http://a.example/files/b%20c" 200 -
"""


@pytest.mark.parametrize("data", [LOG, gzip.compress(LOG, mtime=0)])
def test_access_logs(data):
    log = read(data)
    assert (log.counts, log.sizes) == ({"/café.mp4": 2, "/files/b c": 1}, {"/café.mp4": 1839})
    assert "skipped 1 broken lines, the first at line 5" in log.notes


@pytest.mark.parametrize("kind", FORMATS)
@settings(max_examples=25)
@given(
    st.lists(
        st.tuples(
            st.integers(0, 10**7),
            st.sampled_from(["192.0.2.1", "192.0.2.77", "2001:db8::1"]),
            st.from_regex(r'/[a-zé "%?#\[\]]{1,6}', fullmatch=True),
            st.integers(1, 10**12),
        ),
        min_size=1,
    )
)
def test_every_format_gives_back_its_requests_with_their_times_and_clients(kind, requests):
    data = log(kind, [*requests, (0, "192.0.2.1", "/gone", 9, 404)])
    seconds, clients, paths, _ = zip(*requests, strict=True)
    counts, found = read(data), read_trace(io.BytesIO(data))
    assert counts.counts == Counter(paths)
    assert counts.sizes == {path: size for _, _, path, size in sorted(requests, key=lambda r: r[3])}
    assert [time - START for time in found.times] == list(seconds)
    assert list(found.clients) == list(map(list(dict.fromkeys(clients)).index, clients))


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zstd.compress])
def test_compressed_logs_joined_and_cut_short(pack):
    data = pack(log("combined", REQUESTS))
    assert read(data + pack(log("squid", REQUESTS))).counts == {"/a": 12, "/b": 6}
    with pytest.raises(InputError, match="data is damaged"):
        read(data[:-9])


@pytest.mark.parametrize("kind", ["combined", "cloudfront", "caddy"])
@pytest.mark.parametrize("opening", [200, 206])
def test_one_viewing_counts_once_however_many_ranges_it_has(kind, opening):
    film = [(60 * n, "192.0.2.1", "/film", 100, 206 if n else opening) for n in range(20)]
    book = [(n, f"192.0.2.{n}", "/book", 50) for n in range(5)]
    assert read(log(kind, film + book)).counts == {"/film": 1, "/book": 5}
    next_day = [(86_400, "192.0.2.1", "/film", 100, 206)]
    assert read(log(kind, film + next_day)).counts == {"/film": 2}


def test_what_real_logs_have_besides_requests():
    fields = b"#Date: 2026-03-03 10:00:00\n#Fields: time cs-uri-stem\n10:00:01 /c\n"
    assert read(log("iis", REQUESTS) + fields).counts == {"/a": 6, "/b": 3, "/c": 1}
    assert read(bytes(300_000) + log("combined", REQUESTS)).counts == {"/a": 6, "/b": 3}
    start_up = b'{"level":"info","ts":1.5,"msg":"serving"}\n' * 300
    assert read(start_up + log("caddy", REQUESTS)).counts == {"/a": 6, "/b": 3}
    raw = b'{"msec":"1772532000500","uri":"/caf\\xC3\\xA9","status":"200","agent":"\xff"}\n'
    found = read_trace(io.BytesIO(raw), "utf-8")
    assert (list(found.names), list(found.times)) == (["/café"], [START + 0.5])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (log("squid", REQUESTS) + b"x" * 250_000, "line 10 is over the limit of 100,000 char"),
        (log("caddy", REQUESTS) + b'{"a":' * 5000, "line 10: its JSON is nested more than 400"),
        (b'{"level":"info"}\n', "no line of the log has a request's URL and status"),
        (bytes(5 << 20), "zeros"),
    ],
    ids=range(4),
)
def test_past_a_limit_a_log_is_refused_with_the_cause(data, message):
    with pytest.raises(InputError, match=message):
        read(data)


def test_memory_is_bounded_and_the_popular_names_stay(monkeypatch):
    monkeypatch.setattr(access_log, "MAX_NAMES", 20)
    monkeypatch.setattr(trace, "MAX_REQUESTS", 50)
    data = log("squid", [(n, "h", f"/{n}" if n % 4 else "/top", 5) for n in range(400)])
    counts = read(data)
    assert (counts.counts["/top"], len(counts.counts) <= 20) == (100, True)
    assert "the rarest were left out" in counts.notes[-1]
    with pytest.raises(InputError, match="line 51: a trace is limited to 50 requests"):
        read_trace(io.BytesIO(data))


@pytest.mark.parametrize(
    ("replies", "size"),
    [
        ([(200, 262_144), (206, 2 * 10**9)], 2 * 10**9 + 262_144),
        ([(200, 100), *[(206, 64)] * 100], 6500),
        ([(200, 1000), (206, 900), (206, 700)], 1000),  # Seeks follow a complete response.
    ],
)
def test_an_abandoned_reply_does_not_fix_a_size(replies, size):
    data = log("combined", [(n, "h", "/film", s, status) for n, (status, s) in enumerate(replies)])
    assert (read(data).sizes, read_trace(io.BytesIO(data)).sizes) == ({"/film": size}, [size])


def test_in_a_proxys_log_the_host_is_part_of_the_name():
    line = "1772532000.000 5 h TCP_MISS/200 {} GET {}/v.mp4 - DIRECT/192.0.2.9 video/mp4\n"
    hosts = (5, "http://a.example"), (7, "http://b.example"), (5, "https://A.example:443")
    data = "".join(line.format(*each) for each in hosts).encode()
    counts, found = read(data).counts, read_trace(io.BytesIO(data))
    assert counts == {"http://a.example/v.mp4": 2, "http://b.example/v.mp4": 1}
    assert (list(found.files), found.sizes) == ([0, 1, 0], [5, 7])
    assert identify(counts, ["b.example/v.mp4", "v.mp4"])[0] == {"b.example/v.mp4": 1, "v.mp4": 2}
