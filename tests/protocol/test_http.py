"""The quick parsers for plain requests and responses must agree with h11, which reads the rest."""

import h11
from hypothesis import given, settings
from hypothesis import strategies as st

from codedcast_host.http.parsing import head_of, parse_plain
from codedcast_server.library.origin import connection

NAMES = st.sampled_from(
    ["Host", "host", "Accept", "X_y", "Content-Length", "Transfer-Encoding", "a b", "", " c"]
)
VALUES = st.text("a1 \t:,\r\n\0\xe9", max_size=5) | st.just("chunked")
LINES = st.sampled_from(["GET /a?b HTTP/1.1", "HEAD * HTTP/1.1", "GET / HTTP/1.0", "GET  HTTP/1.1"])


@settings(max_examples=1000, derandomize=True, deadline=None)
@given(LINES, st.lists(st.tuples(NAMES, VALUES), max_size=3), st.binary(max_size=4))
def test_a_plain_request_reads_as_it_does_in_h11(line, fields, rest):
    lines = [line, "Host: gateway", *(f"{name}:{value}" for name, value in fields)]
    data = "\r\n".join([*lines, "", ""]).encode("latin-1") + rest
    if not fields and line.startswith("GET /a"):
        assert parse_plain(data) is not None
    if found := parse_plain(data):
        http = h11.Connection(h11.SERVER)
        http.receive_data(data)
        assert found[0] == head_of(http.next_event())
        assert isinstance(http.next_event(), h11.EndOfMessage)
        assert found[1] == http.trailing_data[0]


@settings(max_examples=1000, derandomize=True, deadline=None)
@given(
    st.sampled_from(["HTTP/1.1 200 OK", "HTTP/1.1 404 ", "HTTP/1.0 200 OK", "HTTP/1.1 304 No"]),
    st.lists(st.tuples(NAMES, VALUES), max_size=3),
    st.binary(min_size=2, max_size=4),
)
def test_a_plain_response_reads_as_it_does_in_h11(line, fields, rest):
    lines = [line, "Content-Length: 2", *(f"{name}:{value}" for name, value in fields)]
    data = "\r\n".join([*lines, "", ""]).encode("latin-1") + rest
    if not fields and line == "HTTP/1.1 200 OK":
        assert connection.parse_plain(data) is not None
    if found := connection.parse_plain(data):
        http = h11.Connection(h11.CLIENT)
        http.send(h11.Request(method="GET", target="/", headers=[("host", "a")]))
        http.receive_data(data)
        head = http.next_event()
        headers = tuple((name.decode(), value.decode()) for name, value in head.headers)
        assert found[:2] == (head.status_code, headers)
        assert found[3][: found[2]] == http.next_event().data
