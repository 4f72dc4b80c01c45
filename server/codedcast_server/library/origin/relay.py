"""A private reply, on its way from the origin to the one site that asked."""

from collections.abc import Awaitable, Callable

import trio

from codedcast_protocol.control.resources import Head

from .upstream import OriginError, Reply, Upstream

_PIECE_BYTES = 1 << 16  # So that it holds up the connection's other messages only briefly.
_TAKING_SECONDS = 10.0


class Relay:
    """The task that has the reply open `lends` it, until the reader's task has passed it on."""

    def __init__(self, origin: Upstream, head: Head, reply: Reply) -> None:
        self.head, self._origin, self._reply = head, origin, reply
        self._taken, self._done = trio.Event(), trio.Event()

    async def lend(self) -> None:
        with trio.move_on_after(_TAKING_SECONDS):
            await self._taken.wait()
        if self._taken.is_set():
            await self._done.wait()

    async def pass_on(self, write: Callable[[bytes], Awaitable[None]] | None) -> None:
        """None discards the body."""
        self._taken.set()
        size, limit = 0, self._origin.settings.unsized_limit
        try:
            while write and (data := await self._reply.read(_PIECE_BYTES, eager=True)):
                if self._reply.length is None and (size := size + len(data)) > limit:
                    raise OriginError(f"the origin sends more than {limit:,} bytes")
                await write(data)
        finally:
            self._done.set()
