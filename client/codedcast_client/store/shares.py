"""The cache store: shares of stripes on disk, within a size limit.

Each share has a checksum that is verified when it is read. Whatever a crash or a bad disk has
damaged is therefore found, dropped, and sent again, so writes are synced only for a job's receipt.
The methods block, and are thread-safe.
"""

import errno
import logging
import os
import secrets
import threading
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from codedcast_coding.codes.shares import WHOLE, MissingPiecesError, Share, covers
from codedcast_coding.errors import CodedcastError, InputError
from codedcast_coding.stripes import Data, Stripe
from codedcast_host.clock import LastingClock
from codedcast_host.database import Database
from codedcast_host.files import is_read_only, lock_folder, read_record, write_record
from codedcast_protocol.control.comparing import Kind
from codedcast_protocol.control.messages import KEY_LENGTH, Holdings, Manifest

from .catalog import CATALOG_SCHEMA, Catalog, Folders
from .disk import DISK_SCHEMA, Disk, Held, Names, ShareIndex, cluster_bytes, names, share_checksum
from .metadata import METADATA_SCHEMA, MetadataTable
from .sums import QuickSums

log = logging.getLogger(__name__)

STORE_FORMAT = 1
# These errors mean that the host is short of resources, and not that the data is damaged.
_SHORTAGES = (errno.EMFILE, errno.ENFILE, errno.ENOMEM)
DIGESTS_PER_MESSAGE = 50_000


class Store:
    """Holds a client's cached shares, its catalog of manifests, and its secret identity."""

    def __init__(self, folder: Path, capacity: int) -> None:
        self.folder, self.capacity = folder, capacity
        self._pieces = folder / "pieces"
        self._index, self._sums = ShareIndex(), QuickSums()
        self._changed: set[bytes] = set()
        self._lock = threading.RLock()
        # The event loop takes this lock, so it must never be held during I/O.
        self._changes_lock = threading.Lock()
        self.damaged = 0
        self._folder_lock = lock_folder(folder, "store")
        try:
            self.identity = self._load_identity()
            self._small = Database(
                folder / "small.sqlite", DISK_SCHEMA + CATALOG_SCHEMA + METADATA_SCHEMA
            )
            self.catalog = Catalog(self._small)
            self.clock = LastingClock(folder / "clock.json")
            self.folders, self.metadata = (
                Folders(self._small),
                MetadataTable(self._small, self.clock),
            )
            self._disk = Disk(self._pieces, self._small, cluster_bytes(folder / "store.json"))
            if is_read_only(folder / "store.json"):
                log.warning("the store %s is read-only: it serves, but keeps nothing new", folder)
            self._disk.load(self._index)
            self._shrink()
        except BaseException:
            os.close(self._folder_lock)
            raise

    @property
    def used(self) -> int:
        return self._index.used

    def digests(self) -> Iterator[bytes]:
        return iter(self._index)

    def close(self) -> None:
        self._small.close()
        os.close(self._folder_lock)

    def share_of(self, digest: bytes) -> Share | None:
        return self._index.share_of(digest)

    def is_whole(self, file: Manifest) -> bool:
        return all(self.share_of(stripe.digest) == WHOLE for stripe in file.stripes)

    def read(self, stripe: Stripe, share: Share, *, verify: bool = True) -> Data:
        """Return a share of a stripe, cutting it from a larger share if necessary.

        A caller that checks its own result may pass `verify=False`, and read again with the
        checksum only if that result is wrong.
        """
        held = self._index.get(stripe.digest)
        if held is not None and covers(held.share, share):
            data = self._load_share(stripe.digest, held, verify=verify)
            if data is not None and len(data) == held.share.size(stripe.size):
                return data if held.share == share else share.cut(stripe, data)
        raise MissingPiecesError(f"the cache lacks {share} of a stripe")

    def read_each(self, stripes: Iterable[tuple[Stripe, list[memoryview]]]) -> list[Data]:
        """Read and check whole stripes, up to the first that is missing or damaged.

        Each stripe comes with buffers that add up to its length. Return the content in pieces,
        which may be those same buffers.
        """
        pieces: list[Data] = []
        with suppress(MissingPiecesError):
            for stripe, buffers in stripes:
                is_read = self._read_into(stripe.digest, buffers)
                pieces += buffers if is_read else [self.read(stripe, WHOLE)]
        return pieces

    def peek(self, stripe: Stripe, start: int, size: int) -> bytes:
        """Return part of a stripe's stored share unchecked, or b"" if it cannot be read."""
        with suppress(OSError):
            if held := self._index.get(stripe.digest):
                return self._disk.read_slice(stripe.digest, held, start, size)
        return b""

    def put(self, shares: Iterable[tuple[Stripe, Share, Data]]) -> None:
        """Store shares, replacing any others of the same stripes. Raise OSError on failure."""
        batch = {stripe.digest: (share, data) for stripe, share, data in shares}
        self.drop(batch)
        if self.used + sum(len(data) for _, data in batch.values()) > self.capacity:
            raise OSError("the cache has reached its --cache-size")
        rows = []
        for digest, (share, data) in batch.items():
            held = Held(
                share, len(data), self._disk.filed(len(data)), share_checksum(digest, share, data)
            )
            if held.filed:
                self._disk.write_file(digest, held, data)
                if share == WHOLE:
                    self._sums.add(held.checksum, [data])
                self._add({digest: held})
            else:
                rows.append((digest, held, data))
        self._disk.write_rows(rows)
        self._add({digest: held for digest, held, _ in rows})

    def drop(self, digests: Iterable[bytes], *, report: bool = True) -> None:
        """Delete the shares of these stripes.

        With `report`, the next `take_changes` lists them as lost, even if they were not held.
        """
        with self._lock:
            dropped = []
            for digest in digests:
                if (held := self._index.pop(digest)) is not None:
                    dropped.append((digest, held))
                if report:
                    self._note([digest])
            self._disk.remove(dropped)

    def take_unsynced(self) -> Callable[[], None]:
        """Return a function that syncs the whole stripes and the catalog to the disk."""
        return self._disk.take_unsynced()

    def check(self, digest: bytes) -> int:
        """Read a share, drop it if it is damaged, and return its size."""
        if (held := self._index.get(digest)) is None:
            return 0
        self._load_share(digest, held, verify=True)
        return held.size

    def check_records(self) -> None:
        self._small.close()  # Closing makes SQLite read from the disk again, not from memory.
        try:
            self.catalog.check()
            self._save_identity(self.identity)
        except OSError as error:
            log.warning("cannot write to the store: %s", error)

    def take_contents(self) -> dict[Kind, Names]:
        """Return the names of all shares and manifests, and reset the list of changes."""
        with self._lock:
            self._changed, self.catalog.damaged = set(), False
            contents: dict[Kind, Names] = {None: names(self.catalog.keys(), KEY_LENGTH)}
            contents.update(self._index.by_share().items())
        return contents

    def take_changes(self) -> list[Holdings]:
        """Return messages that tell the server what was stored and lost since the last call."""
        with self._changes_lock:
            digests = list(self._changed)
            self._changed = set()
        messages = []
        for start in range(0, len(digests) or 1, DIGESTS_PER_MESSAGE):
            by_share: dict[Share | None, list[bytes]] = defaultdict(list)
            for digest in digests[start : start + DIGESTS_PER_MESSAGE]:
                by_share[self.share_of(digest)].append(digest)
            stored = tuple((share, tuple(group)) for share, group in by_share.items() if share)
            messages.append(Holdings(stored, tuple(by_share[None]), self.used))
        return messages

    @property
    def has_changes(self) -> bool:
        return bool(self._changed)

    def _read_into(self, digest: bytes, buffers: list[memoryview]) -> bool:
        if (held := self._index.get(digest)) is None or held.share != WHOLE:
            return False
        with suppress(OSError):
            if held.size == sum(map(len, buffers)) and self._disk.read_into(digest, held, buffers):
                if self._sums.confirms(held.checksum, buffers):
                    return True
                if share_checksum(digest, WHOLE, *buffers) == held.checksum:
                    self._sums.add(held.checksum, buffers)
                    return True
        return False

    def _load_share(self, digest: bytes, held: Held, *, verify: bool) -> bytes | None:
        try:
            data = self._disk.read(digest, held)
        except OSError as error:
            if error.errno in _SHORTAGES:
                return None
            data = b""
        if len(data) == held.size and (
            not verify or share_checksum(digest, held.share, data) == held.checksum
        ):
            return data
        with self._lock:
            # A share that was replaced during the read is not damaged.
            if self._index.get(digest) == held:
                self.damaged += 1
                self.drop([digest])
        return None

    def _add(self, entries: dict[bytes, Held]) -> None:
        with self._lock:
            for digest, held in entries.items():
                self._index.put(digest, held)
            self._note(entries)

    def _note(self, digests: Iterable[bytes]) -> None:
        with self._changes_lock:
            self._changed.update(digests)

    def _shrink(self) -> None:
        if 0 < self.capacity < min(4096, self.used / 100):
            raise InputError(
                f"--cache-size is {self.capacity} bytes, which would empty the store; "
                "give a unit, as in 12GB, or 0 to empty it"
            )
        excess, dropped = self.used - self.capacity, []
        for digest in self._index if excess > 0 else ():
            if excess <= 0:
                break
            excess -= held.size if (held := self._index.get(digest)) else 0
            dropped.append(digest)
        if dropped:
            log.warning("the cache is now smaller; dropping %d bytes", self.used - self.capacity)
            self.drop(dropped)

    def _load_identity(self) -> bytes:
        path = self.folder / "store.json"
        record = read_record(path, STORE_FORMAT)
        if record is None:
            if self._pieces.is_dir() and any(len(p.name) < 96 for p in self._pieces.glob("*.*")):
                raise CodedcastError(f"{self.folder} holds other files; give --store a new folder")
            return self._save_identity(secrets.token_bytes(32))
        try:
            return bytes.fromhex(record["identity"])
        except (KeyError, TypeError, ValueError):
            raise CodedcastError(f"{path} is damaged; restore it, or move it away") from None

    def _save_identity(self, identity: bytes) -> bytes:
        self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        write_record(self.folder / "store.json", STORE_FORMAT, {"identity": identity.hex()})
        return identity
