"""Where shares lie on disk, and their index in memory. The methods of `Disk` block.

Small shares are rows of a database, and large ones are files whose names say what they hold. A
file takes whole clusters, which on a memory card can be 128 KiB and more. There, the part of a
share that would not fill its last cluster is its *tail*, and is a row as well.
"""

import logging
import os
import struct
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from blake3 import blake3
from numpy.typing import NDArray

from codedcast_coding.codes.shares import WHOLE, Share
from codedcast_coding.holdings.bookkeeping import DISK_BLOCK, SMALL_SHARE_BYTES
from codedcast_coding.stripes import DIGEST_BYTES, Data
from codedcast_host.database import Database
from codedcast_host.files import read_into, read_part, sync_path
from codedcast_protocol.control.codec import ProtocolError
from codedcast_protocol.control.messages import SHARE

log = logging.getLogger(__name__)

CHECKSUM_BYTES = 16
# A record packs a `Held`, with a number in place of the share.
_RECORD = struct.Struct(f"<III{CHECKSUM_BYTES}s")

Names = NDArray[np.void]  # Such an array holds digests or keys.
DISK_SCHEMA = """CREATE TABLE IF NOT EXISTS shares (
    digest BLOB PRIMARY KEY, share BLOB, checksum BLOB, data BLOB
);
CREATE TABLE IF NOT EXISTS tails (digest BLOB PRIMARY KEY, data BLOB);"""
encoded = lru_cache(maxsize=256)(SHARE.dumps)
_MOST_UNSYNCED = 256  # For more files than this, syncing the whole disk is quicker.
_TAILED = ".t"  # This suffix marks a file that has a tail.


class Held(NamedTuple):
    share: Share
    size: int
    filed: int  # This many bytes of the share are in a file. The rest are in the database.
    checksum: bytes


class ShareIndex:
    """Maps each stripe's digest to the share that is held of it, in about 200 bytes each."""

    def __init__(self) -> None:
        self._records: dict[bytes, bytes] = {}
        self._shares: list[Share] = []
        self._kinds: dict[bytes, int] = {}  # This maps an encoded share to its index in `_shares`.
        self.used = 0

    def __iter__(self) -> Iterator[bytes]:
        return iter(list(self._records))

    def get(self, digest: bytes) -> Held | None:
        if (record := self._records.get(digest)) is None:
            return None
        kind, *rest = _RECORD.unpack(record)
        return Held(self._shares[kind], *rest)

    def share_of(self, digest: bytes) -> Share | None:
        record = self._records.get(digest)
        return None if record is None else self._shares[_RECORD.unpack(record)[0]]

    def add(self, digest: bytes, share: bytes, checksum: bytes, size: int, filed: int = 0) -> bool:
        """Add a stripe's share, which is given in encoded form.

        Return False if an argument is malformed, or if the stripe already has a share.
        """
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

    def put(self, digest: bytes, held: Held) -> None:
        self.pop(digest)
        self.add(digest, encoded(held.share), held.checksum, held.size, held.filed)

    def pop(self, digest: bytes) -> Held | None:
        if (held := self.get(digest)) is not None:
            del self._records[digest]
            self.used -= held.size
        return held

    def by_share(self) -> dict[Share, Names]:
        digests = names(self._records, DIGEST_BYTES)
        kinds = names(self._records.values(), _RECORD.size).view("<u4")[:: _RECORD.size // 4]
        return {self._shares[kind]: digests[kinds == kind] for kind in np.unique(kinds).tolist()}


def share_checksum(digest: bytes, share: Share, *pieces: Data) -> bytes:
    """Hash a share's data with its name, so that sound data under a damaged name is caught."""
    state = blake3(digest + encoded(share))
    for piece in pieces:
        state.update(piece)
    return state.digest(CHECKSUM_BYTES)


def names(items: Iterable[bytes], size: int) -> Names:
    return np.fromiter(items, f"S{size}").view(f"V{size}")


def cluster_bytes(small_file: Path) -> int:
    """Return the disk's unit of allocation, checked against the space that a small file takes.

    The stated unit can be wrong: network file systems state megabytes, and ext4 with bigalloc
    states too little.
    """
    stated = os.statvfs(small_file).f_frsize
    taken = small_file.stat().st_blocks * 512
    return max(1 << (taken | 1).bit_length() - 1, stated * (stated <= SMALL_SHARE_BYTES))


class Disk:
    """Reads and writes shares as files and database rows."""

    def __init__(self, pieces: Path, table: Database, cluster: int) -> None:
        self._pieces, self._table, self._cluster = pieces, table, cluster
        # These files of whole stripes may not have reached the disk yet. None means that any file
        # may be unsynced.
        self._unsynced: set[str] | None = set()

    def filed(self, size: int) -> int:
        """Return how many bytes of a share of this size belong in a file."""
        filed = size if self._cluster <= DISK_BLOCK else size - size % self._cluster
        return filed if filed >= SMALL_SHARE_BYTES else 0

    def read(self, digest: bytes, held: Held) -> bytes:
        """Return a share's stored bytes without checking them. Damage may change their length."""
        data = read_part(self._path(digest, held), held.filed + 1) if held.filed else b""
        if held.filed < held.size:
            table = "tails" if held.filed else "shares"
            for (rest,) in self._table.read(f"SELECT data FROM {table} WHERE digest = ?", digest):
                data += rest if type(rest) is bytes else b""
        return data

    def read_into(self, digest: bytes, held: Held, buffers: list[memoryview]) -> bool:
        """Fill the buffers, which are as long as the share. Return False if they cannot be."""
        return held.filed == held.size == read_into(self._path(digest, held), buffers)

    def read_slice(self, digest: bytes, held: Held, start: int, size: int) -> bytes:
        if min(start + size, held.size) > held.filed:
            return self.read(digest, held)[start : start + size]
        return read_part(self._path(digest, held), size, start)

    def write_file(self, digest: bytes, held: Held, data: Data) -> None:
        self._pieces.mkdir(parents=True, exist_ok=True)
        incoming = self._pieces / "incoming"
        try:
            _remove(incoming)
            with incoming.open("xb") as stream:
                stream.write(data[: held.filed])
            self._write_tail(digest, data[held.filed :])
            incoming.replace(self._path(digest, held))
        except OSError:
            _remove(incoming)
            raise
        if held.share == WHOLE and (unsynced := self._unsynced) is not None:
            unsynced.add(self._path(digest, held))
            self._unsynced = unsynced if len(unsynced) <= _MOST_UNSYNCED else None

    def take_unsynced(self) -> Callable[[], None]:
        """Return a function that syncs what has been written until now. Writing can go on."""
        paths, self._unsynced = self._unsynced, set()

        def sync() -> None:
            try:
                for path in paths or ():
                    with suppress(FileNotFoundError):
                        sync_path(path)
                sync_path(self._pieces, whole_disk=paths is None)
                self._table.sync()
            except OSError:
                self._unsynced = None
                raise

        return sync

    def write_rows(self, shares: Iterable[tuple[bytes, Held, Data]]) -> None:
        rows = [(d, encoded(held.share), held.checksum, bytes(data)) for d, held, data in shares]
        self._table.write("INSERT OR REPLACE INTO shares VALUES (?, ?, ?, ?)", rows)

    def remove(self, shares: list[tuple[bytes, Held]]) -> None:
        for digest, held in shares:
            if held.filed:
                _remove(self._path(digest, held))
        try:
            rows = [(digest,) for digest, held in shares if not held.filed]
            self._table.write("DELETE FROM shares WHERE digest = ?", rows)
            tails = [(digest,) for digest, held in shares if 0 < held.filed < held.size]
            self._table.write("DELETE FROM tails WHERE digest = ?", tails)
        except OSError as error:
            log.warning("cannot remove cached data: %s", error)

    def load(self, index: ShareIndex) -> None:
        """Fill `index` from the disk, and delete whatever is not a share."""
        self._pieces.mkdir(exist_ok=True)
        tails = {r[1]: r for r in self._table.scan("digest, length(data)", "tails")}
        strays, wasteful = [], []
        folder = os.open(self._pieces, os.O_RDONLY | os.O_DIRECTORY)
        try:
            for item in os.scandir(folder):
                try:
                    name = item.name.removesuffix(_TAILED)
                    digest, share, checksum = map(bytes.fromhex, name.split("."))
                    size = filed = item.stat().st_size
                    size += 0 if name == item.name else tails[digest][2]
                    sound = filed >= SMALL_SHARE_BYTES and (size > filed) == (name != item.name)
                    kept = sound and index.add(digest, share, checksum, size, filed)
                except (ValueError, KeyError, TypeError, OSError):
                    kept = False
                if not kept:
                    strays.append(item.name)
                elif size > filed:
                    del tails[digest]
                elif self.filed(size) != size:
                    wasteful.append(digest)
        finally:
            os.close(folder)
        if index.used:  # The last run may have been killed before its writes reached the disk.
            self._unsynced = None
        for name in strays:
            _remove(self._pieces / name)
        rows = self._table.scan("digest, share, checksum, length(data)", "shares")
        rejected = [r[:1] for r in rows if not (type(r[-1]) is int and index.add(*r[1:]))]
        with suppress(OSError):  # Bad rows do no harm if the disk is read-only and they must stay.
            self._table.write("DELETE FROM shares WHERE rowid = ?", rejected)
            self._table.write("DELETE FROM tails WHERE rowid = ?", [r[:1] for r in tails.values()])
        if wasteful:
            log.info("packing %s shares for clusters of %s bytes", len(wasteful), self._cluster)
        for digest in wasteful:
            with suppress(OSError):
                self._pack(index, digest)

    def _pack(self, index: ShareIndex, digest: bytes) -> None:
        """Split off the tail of a file that came from an earlier release or another disk."""
        old = index.get(digest)
        assert old is not None
        new, path = old._replace(filed=self.filed(old.size)), self._path(digest, old)
        tail = read_part(path, old.size - new.filed, new.filed)
        if new.filed:
            self._write_tail(digest, tail)
            os.truncate(path, new.filed)
            os.replace(path, self._path(digest, new))
        else:
            self.write_rows([(digest, new, tail)])
            _remove(path)
        index.put(digest, new)

    def _write_tail(self, digest: bytes, tail: Data) -> None:
        if len(tail):
            self._table.write("INSERT OR REPLACE INTO tails VALUES (?, ?)", [(digest, bytes(tail))])

    def _path(self, digest: bytes, held: Held) -> str:
        name = f"{digest.hex()}.{encoded(held.share).hex()}.{held.checksum.hex()}"
        return f"{self._pieces}/{name}{_TAILED * (held.filed < held.size)}"


def _remove(path: str | Path) -> None:
    try:
        os.unlink(path)
    except FileNotFoundError:
        pass
    except OSError as error:
        log.warning("cannot remove %s: %s", path, error.strerror)
