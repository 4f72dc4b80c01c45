"""The library: an index that is kept in line with a folder.

The methods that touch the disk block, and are called from worker threads.
"""

import os
import threading
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from codedcast_coding.errors import CodedcastError
from codedcast_coding.stripes import CHUNK_BYTES, checksum
from codedcast_host.files import open_regular, read_fully
from codedcast_host.text import describe
from codedcast_protocol.limits import MAX_FILES, folders_of

from .entry import Entry, UnavailableError, UnsettledError
from .folder.settling import Settling
from .folder.tree import Folder, Stamp, is_lasting, stamp_of
from .index import Changes, Index
from .reading import Reader

Progress = Callable[[int, int], None]  # Bytes hashed, and bytes to hash.

_BATCH_FILES = 200
_RETRY_SECONDS, _RETRYING_SHARE = 5.0, 0.01  # After an error; and of the time, at most.
_LONGEST_PATIENCE = 4.0


class _Postponed(NamedTuple):
    until: float
    size: int | None = None  # Of a file that is closed, and only has to stay as it is.


class Library(Index):
    def __init__(self, root: Path, state: Path, *, follow_links: bool = False) -> None:
        self.folder = Folder(root, state, follow_links=follow_links)
        super().__init__(state)
        self.reader, self.settling = Reader(self.folder), Settling()
        self.hashed_bytes = 0
        self.stopping = threading.Event()
        self._scanning = threading.Lock()
        self._postponed: dict[str, _Postponed] = {}

    def close(self) -> None:
        self.stopping.set()
        super().close()

    @property
    def awaiting(self) -> bool:
        """Whether a file that is in the index is about to have a new version."""
        waiting = list(self._postponed.items())
        return any(each.size is not None and path in self.entries for path, each in waiting)

    def due(self) -> list[str]:
        """The files and folders that were unsettled or unreadable, and are worth another look."""
        now = time.monotonic()
        return [path for path, each in list(self._postponed.items()) if each.until <= now]

    def release(self, before: float) -> None:
        """All that was renamed `before` then has been looked for, so the rest of it is gone."""
        if self._leaving:
            self._release(before, {each.size or -1 for each in list(self._postponed.values())})

    def scan_patiently(self, progress: Progress = lambda done, total: None) -> None:
        """As `scan`, but files that have only just been written are waited for."""
        self.scan(progress)
        if fresh := {
            p: each.until for p, each in list(self._postponed.items()) if each.size is not None
        }:
            self.stopping.wait(min(max(fresh.values()) - time.monotonic(), _LONGEST_PATIENCE))
            self.update(fresh, progress)

    def scan(self, progress: Progress = lambda done, total: None, top: str = "") -> None:
        """Index a folder, hashing only files whose size or times have changed."""
        with self._scanning:
            self._postponed.pop(top, None)
            known = {path: self.entries.get(path) for path in self.listing(top)}
            elsewhere = len(self.entries) - len(known)
            if known and not self.folder.present():
                # Forgetting the files would empty every cache.
                self.folder.skip(".", "the library is empty or unmounted; its index is kept")
                return
            changed, unreadable = {}, list[str]()
            for count, (path, stamp) in enumerate(self.folder.walk(unreadable, top), elsewhere + 1):
                if count > MAX_FILES:
                    raise CodedcastError(f"the library is over the limit of {MAX_FILES:,} files")
                if (entry := known.pop(path, None)) is None or entry.stamp != stamp:
                    changed[path] = stamp
            for path in unreadable:
                self._postponed[path] = _Postponed(time.monotonic() + _RETRY_SECONDS)
            kept = set(unreadable)
            gone = (p for p in known if p not in kept and kept.isdisjoint(folders_of(p)))
            self._commit(dict.fromkeys(gone))
            self._take_in(changed, progress)

    def update(self, paths: Iterable[str], progress: Progress = lambda done, total: None) -> None:
        """Look again at these files, and at the folders among them, which end in a slash."""
        changed: dict[str, Stamp] = {}
        for path in sorted(paths):
            if path[-1:] in ("", "/") or self.folder.follows(path):
                self._postponed.pop(path, None)
                self.scan(top=path and path.removesuffix("/") + "/")
            elif path in self.entries or len(self.entries) + len(changed) < MAX_FILES:
                with suppress(UnavailableError):
                    if stamp := self._look(path):
                        changed[path] = stamp
                    else:
                        self.folder.explain(path)
            else:
                self._postponed.pop(path, None)
                self.folder.skip(path, f"the library is at its limit of {MAX_FILES:,} files")
        self._take_in(changed, progress)

    def current(self, path: str) -> Entry | None:
        """The entry, if the file is there and has not changed. This only looks at its times."""
        try:
            entry = self.entries.get(path)
            return entry if entry and entry.stamp == self.folder.stamp(path) else None
        except OSError as error:
            self.folder.complain(path, error)
            return None

    def refresh(self, path: str, *, distrust: Entry | None = None) -> Entry | None:
        """The file as it is now, hashed again if need be. None if there is no such file.

        Raises UnavailableError if it is being written, or cannot be read.
        """
        if (stamp := self._look(path)) is None:
            return None
        entry = self.entries.get(path)
        if entry is None or entry.stamp != stamp or entry == distrust:
            self._commit({path: self._hash(path)})
        return self.entries.get(path)

    def _look(self, path: str) -> Stamp | None:
        """A file that is not there leaves the index."""
        self._postponed.pop(path, None)
        try:
            stamp = self.folder.stamp(path)
        except OSError as error:
            raise self._failed(path, error, 0) from None
        if stamp is None:
            self.settling.forget(path)
            if path in self.entries and self.folder.present():
                self._commit({path: None})
        return stamp

    def _take_in(self, stamps: Mapping[str, Stamp], progress: Progress) -> None:
        def is_new(path: str) -> bool:
            return (entry := self.entries.get(path)) is None or entry.stamp != stamps[path]

        paths, seen_at = sorted(filter(is_new, stamps)), time.monotonic()
        start, total = self.hashed_bytes, sum(stamps[path][0] for path in paths)
        for first in range(0, len(paths), _BATCH_FILES):
            batch: Changes = {}
            try:
                for path in filter(is_new, paths[first : first + _BATCH_FILES]):
                    self.settling.see(path, stamps[path], seen_at)
                    with suppress(UnavailableError):
                        batch[path] = self._hash(
                            path, lambda: progress(self.hashed_bytes - start, total)
                        )
            finally:
                self._commit(batch)

    def _hash(self, path: str, progress: Callable[[], None] = lambda: None) -> Entry | None:
        began, stamp, entry = time.monotonic(), None, None
        try:
            with open_regular(real_path := self.folder.locate(path)) as file:
                if self.folder.is_listed(path) and (stamp := stamp_of(os.fstat(file.fileno()))):
                    self.settling.check(path, real_path, stamp, file.fileno())
                    entry = self._digest(path, stamp, file.fileno(), progress)
        except UnsettledError as error:
            size = None if error.is_open or stamp is None else stamp[0]
            self._postponed[path] = _Postponed(time.monotonic() + error.seconds, size)
            raise
        except OSError as error:
            if not is_lasting(error):
                raise self._failed(path, error, time.monotonic() - began) from None
            self.folder.skip(path, describe(error))
        self._postponed.pop(path, None)
        self.settling.forget(path)
        return entry

    def _digest(
        self, path: str, stamp: Stamp, descriptor: int, progress: Callable[[], None]
    ) -> Entry:
        digests, size = [], 0
        while size <= stamp[0] and (chunk := read_fully(descriptor, CHUNK_BYTES, size)):
            if self.stopping.is_set():
                raise CodedcastError("the server is stopping")
            digests.append(checksum(chunk))
            size += len(chunk)
            self.hashed_bytes += len(chunk)
            progress()
        if stamp != stamp_of(os.fstat(descriptor)):
            raise UnsettledError(0, is_open=False)
        if size != stamp[0]:
            raise OSError(f"it gives {size:,} bytes, and claims to have {stamp[0]:,}")
        return Entry(path, stamp, chunks := b"".join(digests), checksum(chunks))

    def _failed(self, path: str, error: OSError, seconds: float) -> UnavailableError:
        self.folder.complain(path, error)
        pause = max(_RETRY_SECONDS, seconds / _RETRYING_SHARE)
        self._postponed[path] = _Postponed(time.monotonic() + pause)
        return UnavailableError(f"the library cannot read the file: {describe(error)}")
