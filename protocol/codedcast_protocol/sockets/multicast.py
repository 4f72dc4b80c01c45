"""UDP multicast sockets for Linux, with batched sends and receives."""

import ctypes
import errno
import fcntl
import ipaddress
import logging
import mmap
import os
import socket
import struct
import time
from ctypes import c_int, c_size_t, c_uint, c_void_p
from itertools import groupby, pairwise

import numpy as np
import trio

from codedcast_coding.errors import CodedcastError, InputError
from codedcast_host.text import describe

from ..repair.datagram import Train
from .address import Address
from .dscp import mark
from .interfaces import Interface

log = logging.getLogger(__name__)

# These constants come from Linux's headers, because Python 3.11 defines none of them.
_UDP_SEGMENT, _UDP_GRO = 103, 104
_IP_MTU_DISCOVER, _IP_PMTUDISC_DO, _IP_MULTICAST_ALL = 10, 2, 49
_IPV6_DONTFRAG = 62
_SIOCGSTAMP, _TIME = 0x8906, struct.Struct("ll")
_MCAST_JOIN_GROUP, _MCAST_JOIN_SOURCE_GROUP = 42, 46

RECEIVE_BUFFER_BYTES = 4 << 20
# These limits keep one segmented send under 64 KiB on the wire.
_SEND_BYTES, _SEND_DATAGRAMS = 62_000, 64
_DRAIN_DATAGRAMS = 1024
_CLOCK_SLACK, _LONGEST_AGE = 0.005, 1.0
_NO_OFFLOAD = {errno.EIO, errno.EINVAL, errno.EMSGSIZE, errno.ENOPROTOOPT}
_MESSAGES = 512  # Only the pages that are written to take memory.
# A buffer holds the largest coalesced batch. The odd size keeps the buffers from competing for the
# same CPU cache lines.
_BUFFER_BYTES = (1 << 16) + 4096 + 64

_libc = ctypes.CDLL(None, use_errno=True)
_libc.recvmmsg.argtypes = [c_int, c_void_p, c_uint, c_int, c_void_p]


def group_version(group: Address) -> int:
    """Return the group's IP version, 4 or 6. Raise InputError if it is not a multicast group."""
    try:
        address = ipaddress.ip_address(group.host)
    except ValueError:
        address = None
    if address is None or not address.is_multicast or not group.port:
        raise InputError(f"{group} is not a multicast group and port, like 239.255.74.60:7461")
    return address.version


def _socket(ip_version: int) -> socket.socket:
    sock = socket.socket(socket.AF_INET if ip_version == 4 else socket.AF_INET6, socket.SOCK_DGRAM)
    sock.setblocking(False)
    return sock


def _try_option(sock: socket.socket, option: int, value: int | bytes) -> bool:
    """Set an IPv4 option, and return False if it is unsupported, as some are under qemu-user."""
    try:
        sock.setsockopt(socket.IPPROTO_IP, option, value)
    except OSError as error:
        if error.errno != errno.ENOPROTOOPT:
            raise
        return False
    return True


class GroupSender:
    """Sends to a multicast group, with segmentation offload where that works."""

    def __init__(self, group: Address, interface: Interface, ttl: int, dscp: int = 0) -> None:
        version = group_version(group)
        source = interface.address(version)
        if source is None:
            raise InputError(
                f"{interface.name} has no IPv{version} address to send to {group} from"
            )
        self.source, self._segmenting = source, True
        self.error: str | None = None  # This says why the last send failed, if it did.
        self._socket = sock = _socket(version)
        try:
            mark(sock.fileno(), dscp)
            if version == 4:
                self._target: tuple[object, ...] = group
                choice = struct.pack("4s4si", b"", socket.inet_aton(source), interface.index)
                # If this option is unsupported, the bound address selects the interface.
                _try_option(sock, socket.IP_MULTICAST_IF, choice)
                sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, ttl)
                sock.setsockopt(socket.IPPROTO_IP, _IP_MTU_DISCOVER, _IP_PMTUDISC_DO)
                sock.bind((source, 0))
            else:
                self._target = (*group, 0, interface.index)
                sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_IF, interface.index)
                sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, ttl)
                sock.setsockopt(socket.IPPROTO_IPV6, _IPV6_DONTFRAG, 1)
                sock.bind((source, 0, 0, interface.index))
        except OSError as error:
            sock.close()
            raise CodedcastError(f"cannot send from {interface.name}: {describe(error)}") from None

    async def send(self, datagrams: list[bytes]) -> None:
        """Send the datagrams. A failure, such as a link that is down, is repaired like any loss."""
        most = min(_SEND_DATAGRAMS, _SEND_BYTES // (len(datagrams[0]) or 1))
        try:
            for start in range(0, len(datagrams), most):
                await self._send_batch(datagrams[start : start + most])
        except OSError as error:
            self.error = describe(error)
        else:
            self.error = None

    def close(self) -> None:
        self._socket.close()

    async def _send_batch(self, datagrams: list[bytes]) -> None:
        refusal = None
        if self._segmenting and len(datagrams) > 1:
            option = (socket.IPPROTO_UDP, _UDP_SEGMENT, struct.pack("H", len(datagrams[0])))
            try:
                return await self._send(datagrams, [option])
            except OSError as error:
                if error.errno not in _NO_OFFLOAD:
                    raise
                refusal = describe(error)
        for datagram in datagrams:
            await self._send([datagram], [])
        if refusal:  # The datagrams went out one by one, so only the offload fails.
            log.info("segmentation offload fails (%s); sending datagrams one by one", refusal)
            self._segmenting = False
        return None

    async def _send(self, parts: list[bytes], options: list[tuple[int, int, bytes]]) -> None:
        while True:
            try:
                self._socket.sendmsg(parts, options, 0, self._target)
            except BlockingIOError:
                await trio.lowlevel.wait_writable(self._socket)
            else:
                return


class GroupReceiver:
    """Joins a multicast group, and reads its datagrams in batches."""

    def __init__(self, group: Address, source: str, interface: Interface) -> None:
        version = group_version(group)
        self._socket = sock = _socket(version)
        try:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, RECEIVE_BUFFER_BYTES)
            try:
                sock.setsockopt(socket.IPPROTO_UDP, _UDP_GRO, 1)
            except OSError:
                log.debug("this kernel cannot coalesce datagrams")
            # The socket is bound to the group's address, so it hears no other group on this port.
            if version == 4:
                _try_option(sock, _IP_MULTICAST_ALL, 0)
            sock.bind(group if version == 4 else (*group, 0, interface.index))
            request = struct.pack("I0P", interface.index) + _sockaddr(group.host)
            level = socket.IPPROTO_IP if version == 4 else socket.IPPROTO_IPV6
            if _source_specific(group.host):
                sock.setsockopt(level, _MCAST_JOIN_SOURCE_GROUP, request + _sockaddr(source))
            elif version == 6:
                sock.setsockopt(level, _MCAST_JOIN_GROUP, request)
            elif not _try_option(sock, _MCAST_JOIN_GROUP, request):
                pair = map(socket.inet_aton, (group.host, interface.address(4) or "0"))
                sock.setsockopt(level, socket.IP_ADD_MEMBERSHIP, b"".join(pair))
        except OSError:
            sock.close()
            raise
        # Linux reports twice what it granted, since it charges about that much for a datagram.
        self.granted = sock.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) // 2
        self._reader = BatchReader(sock)
        self._read_at, self._wall_offset = time.monotonic(), time.time() - time.monotonic()

    async def receive(self) -> tuple[list[Train], float]:
        """Wait for datagrams. Return them, and when the last one arrived by trio's clock.

        If datagrams are already waiting, this does not yield to other tasks.
        """
        trains, more = self._reader.read()
        while not trains:
            await trio.lowlevel.wait_readable(self._socket)
            trains, more = self._reader.read()
        while more and sum(map(len, trains)) < _DRAIN_DATAGRAMS:
            batch, more = self._reader.read()
            trains += batch
        return trains, trio.current_time() - self._age()

    def _age(self) -> float:
        """Return how long the last datagram sat in the socket, which is not network delay."""
        now, wall = time.monotonic(), time.time()
        since, self._read_at = now - self._read_at, now
        jump, self._wall_offset = wall - now - self._wall_offset, wall - now
        try:
            stamp = _TIME.unpack(fcntl.ioctl(self._socket, _SIOCGSTAMP, bytes(_TIME.size)))
        except OSError:
            return 0.0
        # The kernel's timestamps use the wall clock, which can jump. One wrong age would mislead
        # the server for minutes.
        age = wall - stamp[0] - stamp[1] / 1e6
        sound = abs(jump) < _CLOCK_SLACK and 0 <= age <= since + _CLOCK_SLACK
        return min(age, _LONGEST_AGE) if sound else 0.0

    def close(self) -> None:
        self._socket.close()


def _source_specific(group: str) -> bool:
    """Return whether the group is in 232.0.0.0/8 or ff3x::/32, which RFC 4607 reserves for SSM."""
    raw = ipaddress.ip_address(group).packed
    return raw[0] == 232 if len(raw) == 4 else raw[1] >> 4 == 3 and raw[2:4] == b"\0\0"


def _sockaddr(host: str) -> bytes:
    raw = ipaddress.ip_address(host).packed
    if len(raw) == 4:
        return struct.pack("HH4s", socket.AF_INET, 0, raw).ljust(128, b"\0")
    return struct.pack("HHI16s", socket.AF_INET6, 0, 0, raw).ljust(128, b"\0")


def _struct(*fields: tuple[str, object]) -> np.dtype[np.void]:
    return np.dtype(list(fields), align=True)


_IOVEC = _struct(("base", np.uintp), ("length", c_size_t))
# Only UDP_GRO's control message is turned on. It gives the size of the coalesced datagrams.
_CONTROL = _struct(("length", c_size_t), ("level", c_int), ("type", c_int), ("segment", c_int))
_MSGHDR = _struct(
    ("name", np.uintp),
    ("name_length", c_uint),
    ("vectors", np.uintp),
    ("vector_count", c_size_t),
    ("control", np.uintp),
    ("control_length", c_size_t),
    ("flags", c_int),
)
_MMSGHDR = _struct(("header", _MSGHDR), ("length", c_uint))


class BatchReader:
    """Reads many datagrams in one system call, by recvmmsg(2), which Python's socket lacks."""

    def __init__(self, sock: socket.socket) -> None:
        self._socket = sock
        memory = np.frombuffer(mmap.mmap(-1, _MESSAGES * _BUFFER_BYTES), np.uint8)
        self._buffers = memory.reshape(_MESSAGES, _BUFFER_BYTES)
        self._vectors = np.zeros(_MESSAGES, _IOVEC)
        self._controls = np.zeros(_MESSAGES, _CONTROL)
        messages, places = np.zeros(_MESSAGES, _MMSGHDR), np.arange(_MESSAGES, dtype=np.uintp)
        self._vectors["base"] = memory.ctypes.data + places * _BUFFER_BYTES
        self._vectors["length"] = _BUFFER_BYTES
        headers = messages["header"]
        headers["vectors"] = self._vectors.ctypes.data + places * _IOVEC.itemsize
        headers["vector_count"] = 1
        headers["control"] = self._controls.ctypes.data + places * _CONTROL.itemsize
        self._address = messages.ctypes.data
        self._lengths, self._control_lengths = messages["length"], headers["control_length"]
        self._segments, self._most = self._controls["segment"], _MESSAGES

    def read(self) -> tuple[list[Train], bool]:
        """Return the waiting datagrams in order, and whether more may be waiting."""
        self._control_lengths[:] = _CONTROL.itemsize
        self._segments[:] = 0
        count = _libc.recvmmsg(self._socket.fileno(), self._address, self._most, 0, None)
        if count < 0:
            error = OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
            if isinstance(error, BlockingIOError | InterruptedError):
                return [], False
            raise error
        lengths, segments = self._lengths[:count], self._segments[:count]
        # Handling a megabyte at a time lets reports go out while the rest is still arriving.
        more, self._most = count == self._most, _MESSAGES if lengths.max() < 10_000 else 24
        if not segments.any():
            ends = [*((lengths[1:] != lengths[:-1]).nonzero()[0] + 1).tolist(), count]
            spans = pairwise([0, *ends])
            return [self._buffers[a:b, : lengths[a]].copy() for a, b in spans], more
        parts = []
        for row, length, segment in zip(
            self._buffers, lengths.tolist(), segments.tolist(), strict=False
        ):
            even = length - length % segment if segment else 0  # The last may be shorter.
            if even:
                parts.append(row[:even].reshape(-1, segment))
            if even < length or not length:
                parts.append(row[None, even:length])
        alike = groupby(parts, key=lambda part: part.shape[1])
        return [np.concatenate(list(each)) for _, each in alike], False
