"""Passing an origin's response through to the one reader that it is for."""

from collections.abc import Callable

import trio

from codedcast_protocol.caching.decision import Reason
from codedcast_protocol.caching.headers import selected, without
from codedcast_protocol.caching.variants import is_gzip
from codedcast_protocol.compression import gunzip
from codedcast_protocol.control.resources import Metadata

from ..backend import Passed, Write
from .upstream import OriginError, OriginResponse, Upstream

PAGE_BYTES = 1 << 14  # A body of up to this size goes with its metadata.
_TAKING_SECONDS = 10.0  # A response is closed if no reader takes it within this time.
_PIECE_BYTES = 1 << 16


async def read_page(origin: Upstream, response: OriginResponse) -> bytes | None:
    """Read a short body, decode it and mask the origin's credentials in it.

    Return None if the body is not short.

    A body that may hold credentials, and cannot be searched for them, is left out.
    """
    await response.fill(PAGE_BYTES + 1)
    body: bytes | None = bytes(response.buffer) if response.ended else None
    if body and selected(response.headers, "content-encoding"):
        body = gunzip(body, PAGE_BYTES) if is_gzip(response.headers) else None
    if body is None and not origin.has_secrets:
        return None
    response.headers = without(response.headers, "content-encoding")
    return origin.redacted((body or b"").decode("latin-1")).encode("latin-1")


async def pass_through(
    origin: Upstream,
    response: OriginResponse,
    name: str,
    reason: Reason,
    hand_over: Callable[[Passed], None],
) -> None:
    """Hand a response over to its reader, and keep it open until the reader has read it."""
    taken, done = trio.Event(), trio.Event()

    async def copy(write: Write | None) -> None:
        taken.set()
        size, limit = 0, origin.settings.unsized_limit
        try:
            while write and (data := await response.read(_PIECE_BYTES, eager=True)):
                size += len(data)
                if response.length is None and size > limit and not origin.route.pass_through:
                    raise OriginError(f"the origin sends more than {limit:,} bytes")
                await write(data)
        finally:
            done.set()

    # The server's own range for the first slice may cover everything.
    status = 200 if response.is_whole and not response.is_readers_range else response.status
    page = await read_page(origin, response) if status >= 400 and not response.is_head else None
    framing = ["accept-ranges", "age"] + ["content-range"] * (status in (206, 416))
    framing += ["content-length"] * (response.length is not None and page is None)
    headers = origin.for_reader(response.headers) + selected(response.headers, *framing)
    hand_over(Passed(Metadata(name, status, headers, body=page or b""), reason, copy, page is None))
    with trio.move_on_after(_TAKING_SECONDS if page is None else 0):
        await taken.wait()
    if taken.is_set():
        await done.wait()
