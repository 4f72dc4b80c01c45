"""TLS over a TCP stream, for one reading task and one writing task.

`trio.SSLStream` takes several turns of the event loop for each message, and that was a fifth of a
busy server's time. This takes one to read, and none to write.
"""

import os
import ssl

import trio

_READ_BYTES = 1 << 16


class Tls:
    """TLS over a TCP stream, for one reading and one writing task. Its methods raise OSError.

    `trio.SSLStream` takes several turns of the event loop for each message, and that was a fifth
    of a busy server's time. This takes one to read, and none to write.
    """

    def __init__(self, stream: trio.SocketStream, context: ssl.SSLContext) -> None:
        self.stream = stream
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        serving = context.protocol == ssl.PROTOCOL_TLS_SERVER
        self._tls = context.wrap_bio(self._incoming, self._outgoing, server_side=serving)

    async def shake_hands(self) -> bytes | None:
        """This comes first. Returns the peer's certificate."""
        while True:
            try:
                self._tls.do_handshake()
            except ssl.SSLWantReadError:
                await self._flush()
                await self._fill()
            else:
                await self._flush()
                return self._tls.getpeercert(binary_form=True)

    async def receive(self) -> bytes:
        """Empty once the peer has closed."""
        if not (self._incoming.pending or self._tls.pending()):
            await self._fill()
        while True:
            try:
                return self._tls.read(_READ_BYTES)
            except ssl.SSLWantReadError:
                await self._fill()
            except ssl.SSLError:
                if self._incoming.eof:  # Frames show for themselves whether they are whole.
                    return b""
                raise

    async def send(self, data: bytes | memoryview) -> None:
        self._tls.write(data)
        await self._flush()

    async def _fill(self) -> None:
        while True:
            await trio.lowlevel.wait_readable(self.stream.socket)
            try:
                data = os.read(self.stream.socket.fileno(), _READ_BYTES)
            except BlockingIOError:
                continue
            self._incoming.write(data) if data else self._incoming.write_eof()
            return

    async def _flush(self) -> None:
        data = memoryview(self._outgoing.read())
        while data:
            try:
                data = data[os.write(self.stream.socket.fileno(), data) :]
            except BlockingIOError:
                await trio.lowlevel.wait_writable(self.stream.socket)
