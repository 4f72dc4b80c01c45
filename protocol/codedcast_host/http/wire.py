"""The bytes of one connection from a reader or to an origin, at little cost for each request."""

import os
from contextlib import suppress
from math import inf

import trio

from codedcast_coding.stripes import Data

_READ_BYTES = 1 << 16
_STALL_SECONDS = 600.0  # A reader that takes nothing for this long has gone.


class Wire:
    """Reads and writes one connection. The methods raise BrokenResourceError.

    The owner must cancel `scope` at the `deadline`, since a timer for each read and write would
    cost as much as the rest of a cache hit.
    """

    def __init__(self, socket: trio.SocketStream) -> None:
        self.socket, self.scope, self.deadline = socket, trio.CancelScope(), inf
        self.tls: trio.abc.Stream | None = None
        self.unread = b""  # These bytes have arrived, and belong to no request yet.
        # These are the reader's address and ours. They are empty if the reader has already gone.
        self.host = self.own_host = ""
        self.port, self._descriptor = 0, socket.socket.fileno()
        with suppress(OSError):
            self.host = str(socket.socket.getpeername()[0])
            self.own_host, self.port = socket.socket.getsockname()[:2]

    async def receive(self) -> bytes:
        """Return the next bytes, or b"" once the other end has closed its side."""
        if self.tls:
            return bytes(await self.tls.receive_some())
        while True:
            await trio.lowlevel.wait_readable(self._descriptor)
            try:
                return os.read(self._descriptor, _READ_BYTES)
            except BlockingIOError:
                pass
            except OSError as error:
                raise trio.BrokenResourceError from error

    async def send(self, *parts: Data) -> None:
        """Send all the parts. Other tasks get to run only if this has to wait."""
        if self.tls:
            self.deadline = trio.current_time() + _STALL_SECONDS
            await self.tls.send_all(b"".join(parts))
        while not self.tls and (parts := self._write(parts)):
            self.deadline = trio.current_time() + _STALL_SECONDS
            await trio.lowlevel.wait_writable(self._descriptor)
        self.deadline = inf

    def _write(self, parts: tuple[Data, ...]) -> tuple[Data, ...]:
        """Return what the socket has not taken."""
        try:
            sent = os.writev(self._descriptor, parts)
        except BlockingIOError:
            return parts
        except OSError as error:
            raise trio.BrokenResourceError from error
        for place, part in enumerate(parts):
            if sent < len(part):
                return memoryview(part)[sent:], *parts[place + 1 :]
            sent -= len(part)
        return ()
