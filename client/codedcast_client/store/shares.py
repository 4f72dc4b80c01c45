"""The cache store: shares of stripes on disk, within a size limit.

Each share has a checksum that is verified when it is read. So writes need no syncing: what a crash
or a bad disk has damaged is found, dropped, and sent again. Large shares are files whose names
say what they hold; small ones are rows of a database. The methods block, and are thread-safe.
"""

import errno
import logging
import os
import secrets
import threading
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import lru_cache
from pathlib import Path

from blake3 import blake3

from codedcast_coding.caches.bookkeeping import SMALL_SHARE_BYTES
from codedcast_coding.errors import CodedcastError, InputError
from codedcast_coding.shares import MissingPiecesError, Share, covers
from codedcast_coding.stripes import Data, Stripe
from codedcast_host.database import Database
from codedcast_host.files import lock_folder, read_part, read_record, write_record
from codedcast_protocol.control.comparing import Kind
from codedcast_protocol.control.messages import KEY_LENGTH, SHARE, Holdings

from .catalog import CATALOG_SCHEMA, Catalog
from .folders import FOLDERS_SCHEMA, Folders
from .index import CHECKSUM_BYTES, Held, Index, Names, names

log = logging.getLogger(__name__)

STORE_FORMAT = 1
_SCHEMA = """CREATE TABLE IF NOT EXISTS shares (
    digest BLOB PRIMARY KEY, share BLOB, checksum BLOB, data BLOB
);"""
_encoded = lru_cache(maxsize=256)(SHARE.dumps)
_SHORTAGES = (errno.EMFILE, errno.ENFILE, errno.ENOMEM)  # These say nothing about the data.
NEWS_DIGESTS = 50_000


class Store:
    def __init__(self, folder: Path, capacity: int) -> None:
        self.folder, self.capacity = folder, capacity
        self._pieces = folder / "pieces"
        self._index = Index()
        self._changed: set[bytes] = set()
        self._lock = threading.RLock()
        self.damaged = 0
        self._folder_lock = lock_folder(folder, "store")
        try:
            self.identity = self._load_identity()
            self._small = Database(
                folder / "small.sqlite", _SCHEMA + CATALOG_SCHEMA + FOLDERS_SCHEMA
            )
            self.catalog = Catalog(self._small)
            self.folders = Folders(self._small)
            self._load()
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
        held = self._index.get(digest)
        return held and held.share

    def read(self, stripe: Stripe, share: Share, *, verify: bool = True) -> Data:
        """A share of a stripe, cut from a larger one if need be.

        A caller that checks its own result may skip the checksum until that result is wrong.
        """
        held = self._index.get(stripe.digest)
        if held is not None and covers(held.share, share):
            data = self._load_share(stripe.digest, held, verify=verify)
            if data is not None and len(data) == held.share.size(stripe.size):
                return data if held.share == share else share.cut(stripe, data)
        raise MissingPiecesError(f"the cache lacks {share} of a stripe")

    def put(self, shares: Iterable[tuple[Stripe, Share, Data]]) -> None:
        """Store shares in place of any others of their stripes. Raises OSError if it cannot."""
        batch = {stripe.digest: (share, data) for stripe, share, data in shares}
        self.drop(batch)
        if self.used + sum(len(data) for _, data in batch.values()) > self.capacity:
            raise OSError("the cache is at its --cache-size")
        rows, small = [], {}
        for digest, (share, data) in batch.items():
            held = Held(share, len(data), _checksum(digest, share, data))
            if len(data) < SMALL_SHARE_BYTES:
                rows.append((digest, _encoded(share), held.checksum, bytes(data)))
                small[digest] = held
            else:
                self._write_file(self._path(digest, held), data)
                self._add({digest: held})
        self._small.write("INSERT OR REPLACE INTO shares VALUES (?, ?, ?, ?)", rows)
        self._add(small)

    def drop(self, digests: Iterable[bytes], *, news: bool = True) -> None:
        """With `news`, the next `take_news` lists them, even those that were not held."""
        with self._lock:
            small = []
            for digest in digests:
                if news:
                    self._changed.add(digest)
                if (held := self._index.pop(digest)) is not None:
                    if held.size < SMALL_SHARE_BYTES:
                        small.append((digest,))
                    else:
                        _remove(self._path(digest, held))
            try:
                self._small.write("DELETE FROM shares WHERE digest = ?", small)
            except OSError as error:
                log.warning("cannot remove cached data: %s", error)

    def check(self, digest: bytes) -> int:
        """Read a share, and drop it if it is damaged. Returns its size."""
        if (held := self._index.get(digest)) is None:
            return 0
        self._load_share(digest, held, verify=True)
        return held.size

    def check_records(self) -> None:
        self._small.close()  # So that pages come from the disk again, not from memory.
        try:
            self.catalog.check()
            self._save_identity(self.identity)
        except OSError as error:
            log.warning("cannot write to the store: %s", error)

    def take_contents(self) -> dict[Kind, Names]:
        """All shares and manifests. News counts from here."""
        with self._lock:
            self._changed, self.catalog.damaged = set(), False
            contents: dict[Kind, Names] = {None: names(self.catalog.keys(), KEY_LENGTH)}
            contents.update(self._index.by_share().items())
        return contents

    def take_news(self) -> list[Holdings]:
        """What was stored and lost since the last call, as messages for the server."""
        with self._lock:
            digests = list(self._changed)
            self._changed = set()
        messages = []
        for start in range(0, len(digests) or 1, NEWS_DIGESTS):
            by_share: dict[Share | None, list[bytes]] = defaultdict(list)
            for digest in digests[start : start + NEWS_DIGESTS]:
                by_share[self.share_of(digest)].append(digest)
            stored = tuple((share, tuple(group)) for share, group in by_share.items() if share)
            messages.append(Holdings(stored, tuple(by_share[None]), self.used))
        return messages

    @property
    def has_news(self) -> bool:
        return bool(self._changed)

    def _load_share(self, digest: bytes, held: Held, *, verify: bool) -> bytes | None:
        try:
            if held.size < SMALL_SHARE_BYTES:
                rows = self._small.read("SELECT data FROM shares WHERE digest = ?", digest)
                data = rows[0][0] if rows else None
            else:
                data = read_part(self._path(digest, held), held.size + 1)
        except OSError as error:
            if error.errno in _SHORTAGES:
                return None
            data = None
        if (
            isinstance(data, bytes)
            and len(data) == held.size
            and (not verify or _checksum(digest, held.share, data) == held.checksum)
        ):
            return data
        with self._lock:
            if self._index.get(digest) == held:  # Otherwise it was replaced while we read.
                self.damaged += 1
                self.drop([digest])
        return None

    def _add(self, entries: dict[bytes, Held]) -> None:
        with self._lock:
            for digest, held in entries.items():
                self._index.add(digest, _encoded(held.share), held.checksum, held.size)
            self._changed.update(entries)

    def _path(self, digest: bytes, held: Held) -> str:
        return f"{self._pieces}/{digest.hex()}.{_encoded(held.share).hex()}.{held.checksum.hex()}"

    def _write_file(self, path: str, data: Data) -> None:
        self._pieces.mkdir(parents=True, exist_ok=True)
        incoming = self._pieces / "incoming"
        try:
            _remove(incoming)
            with incoming.open("xb") as stream:
                stream.write(data)
            incoming.replace(path)
        except OSError:
            _remove(incoming)
            raise

    def _load(self) -> None:
        self._pieces.mkdir(exist_ok=True)
        add, strays = self._index.add, []
        folder = os.open(self._pieces, os.O_RDONLY | os.O_DIRECTORY)
        try:
            for item in os.scandir(folder):
                try:
                    digest, share, checksum = map(bytes.fromhex, item.name.split("."))
                    size = item.stat().st_size
                    kept = size >= SMALL_SHARE_BYTES and add(digest, share, checksum, size)
                except (ValueError, OSError):
                    kept = False
                if not kept:
                    strays.append(item.name)
        finally:
            os.close(folder)
        for name in strays:
            _remove(self._pieces / name)
        rows = self._small.scan("digest, share, checksum, length(data)", "shares")
        rejected = [
            r[:1]
            for r in rows
            if not (type(r[-1]) is int and r[-1] < SMALL_SHARE_BYTES and add(*r[1:]))
        ]
        self._small.write("DELETE FROM shares WHERE rowid = ?", rejected)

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


def _checksum(digest: bytes, share: Share, data: Data) -> bytes:
    """It covers the name too, so that sound data under a damaged name is caught."""
    return blake3(digest + _encoded(share)).update(data).digest(CHECKSUM_BYTES)


def _remove(path: str | Path) -> None:
    try:
        os.unlink(path)
    except FileNotFoundError:
        pass
    except OSError as error:
        log.warning("cannot remove %s: %s", path, error.strerror)
