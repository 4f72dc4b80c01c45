"""Sealed datagrams, each of which is a 16-byte header and one symbol encrypted with AES-256-GCM.

The header is two big-endian words. The first has the run (16 bits) and the sequence number (48),
and the second has the block (48) and the symbol (16). The header's first 12 bytes are the nonce,
which never repeats because it contains the sequence number.
"""

import struct
from collections.abc import Sequence
from itertools import pairwise
from operator import add, itemgetter
from typing import NamedTuple

import numpy as np
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from codedcast_coding.codes.erasure import SYMBOL_ALIGNMENT
from codedcast_coding.stripes import Bytes, Data

from .blocks import MAX_SYMBOL_BYTES

_HEADER = struct.Struct("!QQ")
_NONCE_BYTES = 12
_NONCE = itemgetter(slice(_NONCE_BYTES))
_SEQUENCE_MASK = (1 << 48) - 1
SEAL_BYTES = _HEADER.size + 16
KEY_BYTES = 32
ETHERNET_BYTES = 14
PROBE_BLOCK = 0  # This block's datagrams carry no data. They ask receivers to report.
PROBE_BUSY, PROBE_ALL = 0, 1
MIN_MTU = 576
SAFE_MTU = 1280  # This is IPv6's minimum MTU, so tunnels allow at least this much.

# A train is an array of equally long datagrams, one in each row, so that numpy can handle many at
# once.
Train = Bytes


class Run(NamedTuple):
    """Sealed datagrams of one block, with consecutive sequence numbers and symbol numbers."""

    sequence: int
    block: int
    number: int
    datagrams: Train


def header_bytes(ip_version: int) -> int:
    """Return the bytes that IP, UDP and the seal add to a symbol."""
    return (20 if ip_version == 4 else 40) + 8 + SEAL_BYTES


def symbol_size(mtu: int, ip_version: int) -> int:
    room = min(max(mtu, MIN_MTU) - header_bytes(ip_version), MAX_SYMBOL_BYTES)
    return room - room % SYMBOL_ALIGNMENT


class Seal:
    """Encrypts and authenticates the datagrams of one run of the server."""

    def __init__(self, run: int, key: bytes) -> None:
        self.run = run
        self.rekey(key)

    def rekey(self, key: bytes) -> None:
        """Change the key. Datagrams in flight with the old key count as lost, and are repaired."""
        self.key, self._cipher = key, AESGCM(key)

    def close(self, sequence: int, block: int, number: int, symbols: Sequence[Data]) -> list[bytes]:
        """Seal consecutive symbols of a block into datagrams with consecutive sequence numbers."""
        front, back = self.run << 48 | sequence, block << 16 | number
        fronts, backs = range(front, front + len(symbols)), range(back, back + len(symbols))
        headers = list(map(_HEADER.pack, fronts, backs))
        sealed = map(self._cipher.encrypt, map(_NONCE, headers), symbols, headers)
        return list(map(add, headers, sealed))

    def runs(self, train: Train) -> list[Run]:
        """Split a train into runs of consecutive datagrams, without decrypting them.

        Leave out the datagrams whose headers name another run of the server.
        """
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

    def open(self, datagram: Bytes) -> bytes | None:
        """Return the datagram's symbol, or None if the datagram is not authentic."""
        data = datagram.tobytes()
        try:
            return self._cipher.decrypt(_NONCE(data), data[_HEADER.size :], data[: _HEADER.size])
        except InvalidTag:
            return None

    def open_into(self, train: Train, rows: list[int], out: memoryview) -> list[int]:
        """Decrypt these rows' symbols into their places in `out`, and return the forged rows."""
        decrypt, length, forged = self._cipher.decrypt_into, train.shape[1], []
        data, size, head = train.reshape(-1).data, length - SEAL_BYTES, _HEADER.size
        for row in rows:
            start, place = row * length, row * size
            header, sealed = data[start : start + head], data[start + head : start + length]
            try:
                decrypt(header[:_NONCE_BYTES], sealed, header, out[place : place + size])
            except InvalidTag:
                forged.append(row)
        return forged
