"""Sealed datagrams: a 16-byte header, then one symbol under AES-256-GCM.

The header is two big-endian words: run (16 bits) and sequence number (48), then block (48) and
symbol (16). Its first 12 bytes are the nonce, which the sequence number never lets repeat.
"""

import struct
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise, starmap
from operator import add, itemgetter
from typing import Any, NamedTuple

import numpy as np
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from codedcast_coding.erasure import SYMBOL_ALIGNMENT
from codedcast_coding.stripes import Bytes, Data, Ints

from .blocks import MAX_SYMBOL_BYTES

_HEADER = struct.Struct("!QQ")
_NONCE_BYTES = 12
_NONCE = itemgetter(slice(_NONCE_BYTES))
_SEQUENCE_MASK = (1 << 48) - 1
SEAL_BYTES = _HEADER.size + 16
KEY_BYTES = 32
ETHERNET_BYTES = 14
PROBE_BLOCK = 0  # Its datagrams are empty. They ask receivers to report.
PROBE_BUSY, PROBE_ALL = 0, 1
MIN_MTU = 576

Train = Bytes  # Datagrams of one length, a row each, so that few steps are taken for each one.


class Run(NamedTuple):
    """Sealed datagrams of one block whose sequence and symbol numbers count up from these."""

    sequence: int
    block: int
    number: int
    datagrams: Train


def header_bytes(ip_version: int) -> int:
    """What IP, UDP and the seal add to a symbol."""
    return (20 if ip_version == 4 else 40) + 8 + SEAL_BYTES


def symbol_size(mtu: int, ip_version: int) -> int:
    room = min(max(mtu, MIN_MTU) - header_bytes(ip_version), MAX_SYMBOL_BYTES)
    return room - room % SYMBOL_ALIGNMENT


class Seal:
    """The key of one server run."""

    def __init__(self, run: int, key: bytes) -> None:
        self.run, self.key = run, key
        self._cipher = AESGCM(key)

    def close(self, sequence: int, block: int, number: int, symbols: Sequence[Data]) -> list[bytes]:
        """Datagrams for consecutive symbols of a block, with consecutive sequence numbers."""
        front, back = self.run << 48 | sequence, block << 16 | number
        fronts, backs = range(front, front + len(symbols)), range(back, back + len(symbols))
        headers = list(map(_HEADER.pack, fronts, backs))
        sealed = map(self._cipher.encrypt, map(_NONCE, headers), symbols, headers)
        return list(map(add, headers, sealed))

    def runs(self, train: Train) -> list[Run]:
        """The datagrams that claim to be of this run, still sealed, parted by their headers."""
        count, length = train.shape
        if length < SEAL_BYTES:
            return []
        starts = [0, count]
        if count > 1:
            words = train[:, : _HEADER.size].view(">u8").astype(np.uint64)
            steps = words[1:] - words[:-1] != 1
            starts[1:1] = ((steps[:, 0] | steps[:, 1]).nonzero()[0] + 1).tolist()
        runs = []
        for start, end in pairwise(starts):
            front, back = _HEADER.unpack_from(train[start].data)
            if front >> 48 == self.run:
                sequence = front & _SEQUENCE_MASK
                runs.append(Run(sequence, back >> 16, back & 0xFFFF, train[start:end]))
        return runs

    def genuine(self, datagram: Bytes) -> bool:
        data = datagram.tobytes()
        return self._open((_NONCE(data), data[_HEADER.size :], data[: _HEADER.size])) is not None

    def open(self, run: Run, rows: Ints | None = None) -> dict[int, bytes]:
        """The symbols of the run's genuine datagrams, or of those in these rows, by number."""
        if rows is None:
            rows = np.arange(len(run.datagrams))
        train = run.datagrams if len(rows) == len(run.datagrams) else run.datagrams[rows]
        numbers, parts = (rows + run.number).tolist(), train.view(_parts(train.shape[1]))
        arguments: list[Any] = parts.reshape(-1).tolist()
        try:
            return dict(zip(numbers, starmap(self._cipher.decrypt, arguments), strict=True))
        except InvalidTag:
            symbols = zip(numbers, map(self._open, arguments), strict=True)
            return {number: symbol for number, symbol in symbols if symbol is not None}

    def _open(self, parts: tuple[bytes, bytes, bytes]) -> bytes | None:
        try:
            return self._cipher.decrypt(*parts)
        except InvalidTag:
            return None


@lru_cache(maxsize=16)
def _parts(length: int) -> np.dtype[np.void]:
    """A datagram as the cipher's arguments."""
    sizes = _NONCE_BYTES, length - _HEADER.size, _HEADER.size
    names, offsets = ["nonce", "sealed", "header"], [0, _HEADER.size, 0]
    return np.dtype({"names": names, "formats": [f"V{n}" for n in sizes], "offsets": offsets})
