"""Reads requests. The simplest are parsed here, since h11 is too slow, and h11 parses the rest."""

import re
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

import h11
import trio

from .wire import Wire

HEAD_BYTES = 32 << 10
_BODY_SECONDS = 75.0  # A reader that sends no more of its body for this long has gone.
_PLAIN_BYTES, _REMEMBERED = 4096, 256  # A browser sends the same fields with most of its requests.
_LINE = re.compile(rb"(GET|HEAD) ([!-~]+) HTTP/1\.1\r\n")
_FIELDS = re.compile(r"(?:[-0-9A-Za-z_]+:[\t -~]*\r\n)+")
_NOT_PLAIN = {"content-length", "transfer-encoding", "expect", "upgrade"}


class Fields(NamedTuple):
    listed: tuple[tuple[str, str], ...]  # The fields are in order, with lower-case names.
    joined: Mapping[str, str]

    @classmethod
    def of(cls, listed: tuple[tuple[str, str], ...]) -> "Fields":
        joined: dict[str, str] = {}
        for name, value in listed:
            joined[name] = f"{joined[name]}, {value}" if name in joined else value
        return cls(listed, joined)


class Head(NamedTuple):
    method: str
    target: str
    version: str
    fields: Fields


class BadRequestError(Exception):
    def __init__(self, status: int) -> None:
        self.status = status


class Inlet(AsyncIterator[bytes]):
    """Yields the body of one request, and reads it only as fast as it is taken."""

    def __init__(self, wire: Wire, http: h11.Connection) -> None:
        self._wire, self._http, self._unread = wire, http, bytearray()
        self.invite: Callable[[], Awaitable[None]] | None = None  # This sends `100 Continue`.
        self.ended = trio.Event()  # This is set once the whole body has arrived.
        self._parse()

    async def __anext__(self) -> bytes:
        """Return the next piece. Raise BrokenResourceError if the body is malformed or short."""
        while not (self._unread or self.ended.is_set()):
            if self._http.their_state is h11.ERROR:
                raise trio.BrokenResourceError
            invite, self.invite = self.invite, None
            if invite and self._http.they_are_waiting_for_100_continue:
                await invite()
            with trio.fail_after(_BODY_SECONDS):
                self._http.receive_data(await self._wire.receive())
            self._parse()
        if not self._unread:
            raise StopAsyncIteration
        data, self._unread = bytes(self._unread), bytearray()
        return data

    def _parse(self) -> None:
        with suppress(h11.RemoteProtocolError):
            while self._http.their_state is h11.SEND_BODY:
                if (event := self._http.next_event()) is h11.NEED_DATA:
                    return
                self._unread += event.data if isinstance(event, h11.Data) else b""
            self._wire.unread = self._http.trailing_data[0]
            self.ended.set()


async def read_request(wire: Wire) -> tuple[Head, Inlet | None] | None:
    """Read the next request, or return None if the reader closes first.

    Raise BadRequestError if the request is malformed.
    """
    if data := wire.unread:
        await trio.lowlevel.checkpoint()  # A reader that pipelines must not hog the event loop.
    while not (data := data.lstrip(b"\r\n")):
        if not (data := await wire.receive()):
            return None
    if found := parse_plain(data):
        head, wire.unread = found
        return head, None
    http, wire.unread = h11.Connection(h11.SERVER, max_incomplete_event_size=HEAD_BYTES), b""
    try:
        http.receive_data(data)
        while (request := http.next_event()) is h11.NEED_DATA:
            http.receive_data(await wire.receive())
    except h11.RemoteProtocolError as error:
        hint = error.error_status_hint
        raise BadRequestError(400 if hint == 501 else hint) from None
    if not isinstance(request, h11.Request):
        return None
    names = (head := head_of(request)).fields.joined
    # An origin might disagree with us about where such a body ends (RFC 9112, 6.1 and 6.3).
    if "transfer-encoding" in names and ("content-length" in names or head.version == "1.0"):
        raise BadRequestError(400)
    return head, Inlet(wire, http)


def head_of(request: h11.Request) -> Head:
    fields = tuple((name.decode(), value.decode("latin-1")) for name, value in request.headers)
    line = request.method, request.target, request.http_version
    method, target, version = (each.decode("latin-1") for each in line)
    return Head(method, target, version, Fields.of(fields))


def parse_plain(data: bytes) -> tuple[Head, bytes] | None:
    """Parse a complete, ordinary GET or HEAD that has no body, or else return None.

    Return the bytes that follow the request as well.
    """
    end, line = data.find(b"\r\n\r\n", 0, _PLAIN_BYTES), _LINE.match(data)
    if end < 0 or line is None or (fields := _request_fields(data[line.end() : end])) is None:
        return None
    return Head(line[1].decode(), line[2].decode(), "1.1", fields), data[end + 4 :]


def plain_fields(block: bytes) -> tuple[tuple[str, str], ...] | None:
    """Parse header lines. Return None unless each line is one field in printable ASCII."""
    if not _FIELDS.fullmatch(text := block.decode("latin-1") + "\r\n"):
        return None
    pairs = [line.partition(":") for line in text[:-2].split("\r\n")]
    return tuple([(name.lower(), value.strip(" \t")) for name, _, value in pairs])


@lru_cache(_REMEMBERED)
def _request_fields(block: bytes) -> Fields | None:
    names = [name for name, _ in listed] if (listed := plain_fields(block)) else []
    is_plain = names.count("host") == 1 and _NOT_PLAIN.isdisjoint(names)
    return Fields.of(listed) if listed and is_plain else None
