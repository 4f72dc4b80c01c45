"""The quick parser for plain requests must agree with h11, which reads all the others."""

import h11
from hypothesis import given, settings
from hypothesis import strategies as st

from codedcast_host.http.parsing import head_of, parse_plain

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
