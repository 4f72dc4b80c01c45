"""Writes a response's headers, and frames its body (RFC 9112, section 6)."""

import time
from collections.abc import Iterable, Mapping
from http.client import responses

import trio

from codedcast_coding.stripes import Data

from .dates import format_date
from .parsing import Head
from .wire import Wire

_VERSION = b"HTTP/1.1 "  # Every response begins with these bytes.
_SPELLINGS = {"etag": "ETag", "www-authenticate": "WWW-Authenticate"}
_MOST_NAMES = 500
# These headers are lists, so our value is appended to any that the response already has.
_LISTS = "vary", "via", "cache-status", "access-control-expose-headers"

Fields = Iterable[tuple[str, str]]


class Outlet:
    """Sends one response, and holds back a few bytes with which to probe for its reader.

    A reader that has closed looks like one that has only half-closed (RFC 9112, 9.6), until it is
    sent something and answers with a reset. So if the length is stated, the last byte of each write
    waits for the next write. Before the response begins, the probe sends the leading `HTTP/1.1`.
    """

    def __init__(self, wire: Wire, request: Head | None) -> None:
        """`request` is None if the request could not be read."""
        self._wire, self._spare, self._head = wire, _VERSION, b""
        self._is_head = request is not None and request.method == "HEAD"
        self._is_old = request is None or request.version < "1.1"
        asked = request.fields.joined.get("connection", "") if request else ""
        self.closes = self._is_old or "close" in asked.lower()
        self.cut = False  # If this is set, the body must not be marked as complete.
        # This many bytes of the body remain to be written, if its length is stated.
        self._left: int | None = None
        self._is_bodiless = self._is_chunked = self._probed = False
        # Only a response that is probed has two writers, and needs a lock.
        self._lock: trio.Lock | None = None
        self._is_sending = False

    def start(self, status: int, fields: list[tuple[str, str]]) -> None:
        """Prepare the status line and the fields, whose names must be in lower case.

        Raise ValueError if a field would break the framing.
        """
        values, has_content = dict(fields), status not in (204, 304)
        length = values.get("content-length")
        if "date" not in values:
            fields.insert(0, ("date", format_date(int(time.time()))))
        is_chunked = length is None and has_content and not self._is_old
        fields += [("transfer-encoding", "chunked")] * is_chunked
        fields += [("connection", "close")] * self.closes
        lines = "".join([_SPELLED[name] + value + "\r\n" for name, value in fields])
        if not lines.count("\n") == lines.count("\r") == len(fields) or "\0" in lines:
            raise ValueError("a header has a control character")
        self._head = f"{status} {responses.get(status, '')}\r\n{lines}\r\n".encode("latin-1")
        self._is_bodiless = self._is_head or not has_content
        self._is_chunked = is_chunked and not self._is_bodiless
        self._left = 0 if self._is_bodiless else None if length is None else int(length)

    async def write(self, data: Data) -> int:
        """Write part of the body, and return the bytes sent: 0 if no body is allowed."""
        data = b"" if self._is_bodiless else data
        if self._left is not None:
            if len(data) > self._left:
                raise ValueError("a body is longer than its Content-Length")
            self._left -= len(data)
        if self._is_chunked and data:
            await self._send(b"%x\r\n" % len(data), data, b"\r\n")
        elif self._left and data and not self._probed:
            await self._send(data[:-1], spare=bytes(data[-1:]))
        elif data or self._head:
            await self._send(data)
        return len(data)

    async def invite(self) -> None:
        """Tell a reader who has sent `Expect: 100-continue` to send its body."""
        if self._spare == _VERSION and not self._head:
            await self._send(b"100 Continue\r\n\r\n", spare=_VERSION)

    async def finish(self) -> None:
        """End the response. If the body is incomplete, the connection must then close."""
        is_unanswered = self._spare == _VERSION and not self._head
        self.closes |= self.cut or (self._left != 0 and not self._is_chunked)
        ending = b"0\r\n\r\n" * (self._is_chunked and not self.cut)
        if (ending or self._head or self._spare or self._lock) and not is_unanswered:
            await self._send(ending)

    async def probe(self) -> None:
        """Send the spare bytes, so that a reader that has gone answers with a reset.

        A write that is under way meets the reset by itself, and sends the spare bytes as well.
        """
        self._probed = True
        if self._spare and not self._is_sending:
            self._lock = trio.Lock()
            self._lock.acquire_nowait()
            spare, self._spare = self._spare, b""
            try:
                await self._wire.send(spare)
            finally:
                self._lock.release()

    async def _send(self, *parts: Data, spare: bytes = b"") -> None:
        if self._lock and self._lock.locked():
            async with self._lock:
                pass
        before, self._head, self._spare = self._spare + self._head, b"", spare
        self._is_sending = True
        await self._wire.send(before, *parts)
        if self._probed and self._spare:
            spare, self._spare = self._spare, b""
            await self._wire.send(spare)
        self._is_sending = False


def merged(headers: Fields, own: Mapping[str, str]) -> list[tuple[str, str]]:
    """Add the daemon's `own` headers. Each replaces any of its name, or extends it if a list."""
    fields = [(name.lower(), value) for name, value in headers]
    present = dict(fields)
    for name, value in own.items():
        if (name := name.lower()) in present:
            earlier = [each for other, each in fields if other == name and name in _LISTS and each]
            fields, value = [f for f in fields if f[0] != name], ", ".join([*earlier, value])
        fields.append((name, value))
    return fields


class _Spellings(dict[str, str]):
    """Maps a field's name to the start of its line. It remembers only `_MOST_NAMES` names."""

    def __missing__(self, name: str) -> str:
        start = f"{_SPELLINGS.get(name) or name.title()}: "
        if len(self) < _MOST_NAMES:
            self[name] = start
        return start


_SPELLED = _Spellings()
