"""Frames over a TLS stream, for trio."""

import os
import socket
import ssl
import struct
from collections import deque
from contextlib import ExitStack, nullcontext, suppress
from typing import TypeVar

import trio

from codedcast_coding.errors import CodedcastError
from codedcast_host.tasks import Signal
from codedcast_host.text import describe

from ..control.codec import Codec, FrameReader
from ..limits import MAX_FRAME_BYTES, SILENCE_SECONDS
from .address import Address

_READ_BYTES = 1 << 16
T = TypeVar("T")

_MAX_UNSENT_BYTES = 2 * MAX_FRAME_BYTES
_SLICE_BYTES = 1 << 16
_RETRANSMITS_AT, _STUCK_RETRANSMITS = 2, 4  # The first number is a byte offset in struct tcp_info.
_SENT = struct.Struct("136xI60xQ")  # These are tcpi_segs_out and tcpi_bytes_sent, of Linux 4.19.
# This counts the headers of Ethernet, IPv4, and TCP with timestamps. IPv6 takes 20 bytes more.
_SEGMENT_OVERHEAD = 66
TCP_HEADER_BYTES = 60  # This counts the TCP and IPv6 headers.
# Feedback is a thin stream, whose losses TCP by default is slow to recover. The first three options
# speed that up: TCP_THIN_LINEAR_TIMEOUTS, and from Linux 6.15 TCP_RTO_MAX_MS and TCP_RTO_MIN_US. A
# kernel that lacks an option refuses it.
_TCP_OPTIONS = (
    (16, 1),
    (44, 3000),
    (45, 40_000),
    (socket.TCP_NOTSENT_LOWAT, 1 << 15),  # A message must not queue behind megabytes of a body.
    (socket.TCP_USER_TIMEOUT, 1000 * SILENCE_SECONDS),
)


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
        """Do the TLS handshake, which must come first, and return the peer's certificate."""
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
        """Return the next bytes, or empty bytes once the peer has closed the connection."""
        if not (self._incoming.pending or self._tls.pending()):
            await self._fill()
        while True:
            try:
                return self._tls.read(_READ_BYTES)
            except ssl.SSLWantReadError:
                await self._fill()
            except ssl.SSLError:
                # An abrupt end is safe, because a frame's length shows whether it is complete.
                if self._incoming.eof:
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


class ConnectionLostError(CodedcastError):
    """The peer is gone, or no longer reads."""


class Connection:
    """A framed TLS connection. `send` never waits, so a frozen peer delays nobody else."""

    def __init__(self, stream: trio.SocketStream, context: ssl.SSLContext) -> None:
        self._tls = Tls(stream, context)
        for option, value in _TCP_OPTIONS:
            with suppress(OSError):
                stream.setsockopt(socket.IPPROTO_TCP, option, int(value))
        self._frames = FrameReader()
        self._outbox: deque[bytes] = deque()
        self._unsent = 0
        self._changed = Signal()
        self._heard_at, self._watched = trio.current_time(), False
        self._counted = 0, 0

    @property
    def segment_bytes(self) -> int:
        with suppress(OSError):
            return self._tls.stream.socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG)
        return 0

    @property
    def stuck(self) -> bool:
        """Return whether TCP has retransmitted the same data several times without an answer."""
        with suppress(OSError):
            info = self._tls.stream.socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 8)
            return info[_RETRANSMITS_AT] >= _STUCK_RETRANSMITS
        return False

    def take_wire_bytes(self) -> int:
        """Return the bytes sent since the last call, including headers and retransmissions."""
        sock, before = self._tls.stream.socket, self._counted
        with suppress(OSError, struct.error):
            info = sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _SENT.size)
            self._counted = _SENT.unpack(info)
        overhead = _SEGMENT_OVERHEAD + 20 * (sock.family == socket.AF_INET6)
        segments = (self._counted[0] - before[0]) % (1 << 32)
        return segments * overhead + self._counted[1] - before[1]

    async def shake_hands(self) -> bytes | None:
        """Do the TLS handshake, which must come first, and return the peer's certificate."""
        try:
            return await self._tls.shake_hands()
        except OSError as error:
            raise ConnectionLostError(describe(error)) from None

    async def watch(self) -> None:
        """Raise ConnectionLostError once the peer has been silent for too long.

        While this runs, `receive` needs no timer of its own.
        """
        self._heard_at, self._watched = trio.current_time(), True
        try:
            while (left := self._heard_at + SILENCE_SECONDS - trio.current_time()) > 0:
                await trio.sleep(left)
        finally:
            self._watched = False
        raise ConnectionLostError(f"silent for {SILENCE_SECONDS:g} s")

    async def receive(
        self, codec: Codec[T], limit: int = MAX_FRAME_BYTES, patience: float = SILENCE_SECONDS
    ) -> T:
        await trio.lowlevel.checkpoint_if_cancelled()
        while (body := self._frames.next(limit)) is None:
            try:
                with nullcontext() if self._watched else trio.fail_after(patience):
                    data = await self._tls.receive()
            except trio.TooSlowError:
                raise ConnectionLostError(f"silent for {patience:g} s") from None
            except OSError as error:
                raise ConnectionLostError(describe(error)) from None
            if not data:
                raise ConnectionLostError("the connection was closed")
            self._heard_at = trio.current_time()
            self._frames.feed(data)
        return codec.loads(body)

    def send(self, frame: bytes) -> None:
        self._unsent += len(frame)
        if self._unsent <= _MAX_UNSENT_BYTES:
            self._outbox.append(frame)
        self._changed.notify()

    async def write_forever(self) -> None:
        while True:
            while not self._outbox:
                await self._changed.wait()
            data = memoryview(b"".join(self._outbox))
            self._outbox.clear()
            for start in range(0, len(data), _SLICE_BYTES):
                if self._unsent > _MAX_UNSENT_BYTES:
                    raise ConnectionLostError("the peer does not read what it is sent")
                try:
                    await self._tls.send(data[start : start + _SLICE_BYTES])
                except OSError as error:
                    raise ConnectionLostError(describe(error)) from None
            self._unsent -= len(data)
            self._changed.notify()

    async def flush(self) -> None:
        while self._unsent:
            await self._changed.wait()

    async def linger(self) -> None:
        """Let the peer read our last frame: closing on unread data would reset the connection."""
        with trio.move_on_after(2), suppress(trio.BrokenResourceError, trio.ClosedResourceError):
            await self.flush()
            while await self._tls.stream.receive_some():
                pass


async def listen(address: Address, what: str, resources: ExitStack) -> list[trio.SocketListener]:
    try:
        listeners = await trio.open_tcp_listeners(address.port, host=address.host or None)
    except OSError as error:
        raise CodedcastError(f"cannot listen for {what} on {address}: {describe(error)}") from None
    for listener in listeners:
        resources.callback(listener.socket.close)
    return listeners


def limit_segments(listeners: list[trio.SocketListener], mtu: int) -> None:
    """Limit the TCP segments of future connections, in both directions, to fit this MTU.

    A switch would drop larger segments without an error.
    """
    for listener in listeners:
        listener.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, mtu - TCP_HEADER_BYTES)
