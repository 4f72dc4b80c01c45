"""Sealed datagrams: a 16-byte header, then one symbol under AES-256-GCM.

The header is two big-endian words: run (16 bits) and sequence number (48), then block (48) and
symbol (16). Its first 12 bytes are the nonce, which the sequence number never lets repeat.
"""

import struct
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from codedcast_coding.erasure import SYMBOL_ALIGNMENT
from codedcast_coding.stripes import Data

from .blocks import MAX_SYMBOL_BYTES

_HEADER = struct.Struct("!QQ")
_SEQUENCE_MASK = (1 << 48) - 1
SEAL_BYTES = _HEADER.size + 16
KEY_BYTES = 32
ETHERNET_BYTES = 14
PROBE_BLOCK = 0  # Its datagrams are empty. They ask receivers to report.
PROBE_BUSY, PROBE_ALL = 0, 1
MIN_MTU = 576


class Run(NamedTuple):
    """Sealed datagrams of one block whose sequence and symbol numbers count up from these."""

    sequence: int
    block: int
    number: int
    datagrams: list[bytes]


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
        self._cipher, self._prefix = AESGCM(key), run.to_bytes(2, "big")

    def close(self, sequence: int, block: int, number: int, symbols: Sequence[Data]) -> list[bytes]:
        """Datagrams for consecutive symbols of a block, with consecutive sequence numbers."""
        front, back = self.run << 48 | sequence, block << 16 | number
        encrypt, pack = self._cipher.encrypt, _HEADER.pack
        return [
            (header := pack(front + n, back + n)) + encrypt(header[:12], symbol, header)
            for n, symbol in enumerate(symbols)
        ]

    def runs(self, datagrams: Sequence[bytes]) -> list[Run]:
        """The datagrams that claim to be of this run, still sealed, sorted by their headers."""
        ours = [d for d in datagrams if len(d) >= SEAL_BYTES and d[:2] == self._prefix]
        if not ours:
            return []
        words = np.frombuffer(b"".join([d[:16] for d in ours]), ">u8").astype(np.uint64)
        steps = words[2:] - words[:-2] != 1
        starts = [0, *((steps[::2] | steps[1::2]).nonzero()[0] + 1).tolist(), len(ours)]
        runs = []
        for start, end in pairwise(starts):
            front, back = _HEADER.unpack_from(ours[start])
            runs.append(Run(front & _SEQUENCE_MASK, back >> 16, back & 0xFFFF, ours[start:end]))
        return runs

    def open(self, numbered: Iterable[tuple[int, bytes]]) -> dict[int, bytes]:
        """The symbols of those datagrams that are genuine, each under its given number."""
        decrypt, symbols = self._cipher.decrypt, {}
        for number, datagram in numbered:
            try:
                symbols[number] = decrypt(datagram[:12], datagram[16:], datagram[:16])
            except InvalidTag:
                continue
        return symbols
