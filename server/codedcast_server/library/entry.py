"""One version of one file, and where its stripes are."""

from dataclasses import dataclass

from codedcast_coding.stripes import CHUNK_BYTES, DIGEST_BYTES, Stripe, combine
from codedcast_protocol.control.messages import Manifest

from .source import Stamp


@dataclass(frozen=True, slots=True)
class Entry:
    """One version of one file, as the index has it."""

    path: str
    stamp: Stamp
    chunks: bytes  # This holds the digests of the file's chunks.
    version: bytes
    from_origin: bool = False

    @property
    def size(self) -> int:
        return self.stamp.size

    @property
    def modified(self) -> int:
        return max(self.stamp.modified // 10**9, 0)

    def locate(self, index: int, stripe_bytes: int) -> "Location":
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
