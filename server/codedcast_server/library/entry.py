"""One version of one file, and the ways in which it can fail to be there."""

from dataclasses import dataclass

from codedcast_coding.errors import CodedcastError
from codedcast_coding.stripes import CHUNK_BYTES, DIGEST_BYTES, Stripe, combine
from codedcast_protocol.control.messages import Manifest

from .folder.tree import Stamp


@dataclass(frozen=True, slots=True)
class Entry:
    path: str
    stamp: Stamp
    chunks: bytes  # The digests of its chunks.
    version: bytes

    @property
    def size(self) -> int:
        return self.stamp[0]

    @property
    def modified(self) -> int:
        return max(self.stamp[1] // 10**9, 0)

    def source(self, index: int, stripe_bytes: int) -> "Location":
        offset, span = index * stripe_bytes, stripe_bytes // CHUNK_BYTES * DIGEST_BYTES
        digest = combine(self.chunks[index * span : (index + 1) * span])
        return Location(Stripe(digest, min(stripe_bytes, self.size - offset)), self, offset)

    def manifest(self, stripe_bytes: int) -> Manifest:
        digests, span = self.chunks, stripe_bytes // CHUNK_BYTES * DIGEST_BYTES
        if stripe_bytes > CHUNK_BYTES:
            digests = b"".join(combine(digests[n : n + span]) for n in range(0, len(digests), span))
        return Manifest(self.path, self.size, self.modified, self.version, stripe_bytes, digests)


@dataclass(frozen=True, slots=True)
class Location:
    """Where a stripe is read from."""

    stripe: Stripe
    entry: Entry
    offset: int


class ChangedError(Exception):
    """A file no longer gives the content that it was indexed with."""

    def __init__(self, entry: Entry, fault: str | None = None) -> None:
        """`fault` is given if it could not be read, and so may not have changed."""
        super().__init__(entry.path)
        self.entry, self.fault = entry, fault


class UnavailableError(CodedcastError):
    """A file cannot be served just now. What the index has of it stays."""


class UnsettledError(UnavailableError):
    def __init__(self, seconds: float, *, is_open: bool) -> None:
        super().__init__("the file is still being written into the library")
        self.seconds, self.is_open = seconds, is_open  # The first is until it is worth a look.
