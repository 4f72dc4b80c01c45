"""Read many datagrams in one system call. Python's socket module lacks recvmmsg(2)."""

import ctypes
import mmap
import os
import socket
from ctypes import c_int, c_size_t, c_uint, c_void_p
from itertools import groupby, pairwise

import numpy as np

from ..repair.datagram import Train

_MESSAGES = 512  # Only the pages that are written to take memory.
_BUFFER_BYTES = (1 << 16) + 4096 + 64  # Room for the largest coalesced batch, off cache lines.

_libc = ctypes.CDLL(None, use_errno=True)
_libc.recvmmsg.argtypes = [c_int, c_void_p, c_uint, c_int, c_void_p]


def _struct(*fields: tuple[str, object]) -> np.dtype[np.void]:
    return np.dtype(list(fields), align=True)


_IOVEC = _struct(("base", np.uintp), ("length", c_size_t))
# The only control message that is turned on is UDP_GRO's: the size of the coalesced datagrams.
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
        """The waiting datagrams, in order, and whether more may wait."""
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
