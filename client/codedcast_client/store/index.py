"""Which shares a store has: in memory, at about 200 bytes each."""

import struct
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from codedcast_coding.codes.shares import Share
from codedcast_coding.stripes import DIGEST_BYTES
from codedcast_protocol.control.codec import ProtocolError
from codedcast_protocol.control.messages import SHARE

CHECKSUM_BYTES = 16
_RECORD = struct.Struct(f"<III{CHECKSUM_BYTES}s")  # As Held, with a number for the share.

Names = NDArray[np.void]  # Digests or keys.


class Held(NamedTuple):
    share: Share
    size: int
    filed: int  # How much of it is a file. The rest is in the database.
    checksum: bytes


class ShareIndex:
    """Maps each stripe's digest to the share that is held of it."""

    def __init__(self) -> None:
        self._records: dict[bytes, bytes] = {}
        self._shares: list[Share] = []
        self._kinds: dict[bytes, int] = {}  # By encoded share.
        self.used = 0

    def __iter__(self) -> Iterator[bytes]:
        return iter(list(self._records))

    def get(self, digest: bytes) -> Held | None:
        if (record := self._records.get(digest)) is None:
            return None
        kind, *rest = _RECORD.unpack(record)
        return Held(self._shares[kind], *rest)

    def add(self, digest: bytes, share: bytes, checksum: bytes, size: int, filed: int = 0) -> bool:
        """`share` is encoded. False if any of this is malformed, or the stripe has a share."""
        if not (type(digest) is type(share) is type(checksum) is bytes) or digest in self._records:
            return False
        if len(digest) != DIGEST_BYTES or len(checksum) != CHECKSUM_BYTES or size >> 32:
            return False
        if share not in self._kinds:
            try:
                parsed = SHARE.loads(share)
            except ProtocolError:
                return False
            if SHARE.dumps(parsed) != share:
                return False
            self._shares.append(parsed)
            self._kinds[share] = len(self._shares) - 1
        self._records[digest] = _RECORD.pack(self._kinds[share], size, filed, checksum)
        self.used += size
        return True

    def pop(self, digest: bytes) -> Held | None:
        if (held := self.get(digest)) is not None:
            del self._records[digest]
            self.used -= held.size
        return held

    def by_share(self) -> dict[Share, Names]:
        digests = names(self._records, DIGEST_BYTES)
        kinds = names(self._records.values(), _RECORD.size).view("<u4")[:: _RECORD.size // 4]
        return {self._shares[kind]: digests[kinds == kind] for kind in np.unique(kinds).tolist()}


def names(items: Iterable[bytes], size: int) -> Names:
    return np.fromiter(items, f"S{size}").view(f"V{size}")
