"""Stripes: the runs of a file that are cached, coded and checked as one.

Files are hashed once, in chunks of 1 MiB. A stripe is one to eight chunks, so its digest follows
from theirs whatever stripe size a plan picks. The digest is also the stripe's name: equal
content is cached and sent once, and a rewritten file can never be mixed with its old self.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from blake3 import blake3
from numpy.typing import NDArray

CHUNK_BYTES = 1 << 20
MAX_STRIPE_BYTES = 8 * CHUNK_BYTES
DIGEST_BYTES = 32

Bytes = NDArray[np.uint8]
Ints = NDArray[np.int64]
Floats = NDArray[np.float64]
Data = bytes | bytearray | memoryview


@dataclass(frozen=True, slots=True)
class Stripe:
    """A run of a file, named by the hash of its content."""

    digest: bytes
    size: int

    def __post_init__(self) -> None:
        if len(self.digest) != DIGEST_BYTES or not 0 < self.size <= MAX_STRIPE_BYTES:
            raise ValueError("a stripe has a 32-byte digest and 1 byte to 8 MiB of content")

    def matches(self, data: Data) -> bool:
        return len(data) == self.size and stripe_digest(data) == self.digest


Reader = Callable[[Stripe], Data]


def checksum(data: Data) -> bytes:
    return blake3(data).digest()


def combine(chunk_digests: bytes) -> bytes:
    """Return a stripe's digest, given the concatenated digests of its chunks."""
    if len(chunk_digests) == DIGEST_BYTES:
        return chunk_digests
    return blake3(chunk_digests, derive_key_context="codedcast stripe").digest()


def stripe_digest(data: Data) -> bytes:
    view = memoryview(data)
    starts = range(0, len(view), CHUNK_BYTES)
    return combine(b"".join(checksum(view[start : start + CHUNK_BYTES]) for start in starts))


def stripe_sizes(file_size: int, stripe_bytes: int) -> list[int]:
    return [min(stripe_bytes, file_size - start) for start in range(0, file_size, stripe_bytes)]


def as_matrix(data: Data, rows: int, width: int) -> Bytes:
    """Return `data` as `rows` pieces of `width` bytes, padded with zeros."""
    flat = np.frombuffer(data, np.uint8)
    if flat.size < rows * width:
        flat = np.concatenate([flat, np.zeros(rows * width - flat.size, np.uint8)])
    return flat.reshape(rows, width)


def as_data(matrix: Bytes) -> memoryview:
    return np.ascontiguousarray(matrix).reshape(-1).data
