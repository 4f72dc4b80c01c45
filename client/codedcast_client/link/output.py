"""The output folder, where a round's files appear only once they are whole and checked."""

import errno
import logging
import os
import time
from contextlib import suppress
from functools import partial
from pathlib import Path
from weakref import WeakValueDictionary

import trio

from codedcast_coding.codes.shares import WHOLE, MissingPiecesError
from codedcast_coding.errors import CodedcastError
from codedcast_coding.stripes import Data, checksum
from codedcast_host.files import read_fully
from codedcast_host.text import describe, printable
from codedcast_protocol.control.messages import Fetch, Fetched, Manifest

from ..errors import FileChangedError
from ..store import Store
from .downloads import Downloads

log = logging.getLogger(__name__)

_PARTIAL = ".codedcast-{}.part"
_ABANDONED_SECONDS = 7 * 24 * 3600


class Output:
    """Fetches a round's files into the output folder, resuming any that were interrupted."""

    def __init__(self, folder: Path, store: Store, downloads: Downloads) -> None:
        self._folder, self._store, self._downloads = folder, store, downloads
        self._locks: WeakValueDictionary[str, trio.Lock] = WeakValueDictionary()
        try:
            folder.mkdir(parents=True, exist_ok=True)
            for path in folder.glob(_PARTIAL.format("*")):
                if path.lstat().st_mtime < time.time() - _ABANDONED_SECONDS:
                    path.unlink()
        except OSError as error:
            # On a read-only disk only rounds fail, and the gateway still works.
            if error.errno != errno.EROFS:
                raise CodedcastError(f"cannot use {folder} for output: {describe(error)}") from None

    async def fetch(self, fetch: Fetch) -> Fetched:
        """Get one file. If this is cancelled, what has arrived is kept for the next try."""
        path = fetch.manifest.path
        try:
            async with self._locks.setdefault(path, trio.Lock()):
                await self._fetch(fetch)
        except FileChangedError as error:
            return Fetched(fetch.number, str(error), changed=True)
        except (OSError, CodedcastError) as error:
            with suppress(OSError):
                await trio.to_thread.run_sync(self._partial_path(path).unlink)
            reason = str(error)
            if isinstance(error, OSError):
                reason = f"cannot write to {self._folder}: {describe(error)}"
            log.error("%s: %s", printable(path), reason)
            return Fetched(fetch.number, reason)
        return Fetched(fetch.number)

    async def _fetch(self, fetch: Fetch) -> None:
        manifest, store = fetch.manifest, self._store
        file = await trio.to_thread.run_sync(_Partial, self._partial_path(manifest.path), manifest)
        try:
            lacking = await trio.to_thread.run_sync(file.lacking) if file.resumed else file.indices
            cached = [n for n in lacking if store.share_of(manifest.stripes[n].digest) == WHOLE]
            with self._downloads.open(manifest, file.write_async, fetch.number) as download:
                self._downloads.ask(download, sorted(set(lacking) - set(cached)))
                for index in cached:
                    if not await trio.to_thread.run_sync(self._copy, file, index):
                        self._downloads.ask(download, [index])
                while download.pending:
                    await download.wait()
            await trio.to_thread.run_sync(file.publish, self._folder)
        finally:
            with trio.CancelScope(shield=True):
                await file.close()

    def _copy(self, file: "_Partial", index: int) -> bool:
        try:
            file.write(index, self._store.read(file.manifest.stripes[index], WHOLE))
        except MissingPiecesError:
            return False
        return True

    def _partial_path(self, path: str) -> Path:
        # The store's identity keeps apart clients that share one output folder.
        name = checksum(self._store.identity + os.fsencode(path))[:12].hex()
        return self._folder / _PARTIAL.format(name)


class _Partial:
    """A file that is being put together under a hidden name."""

    def __init__(self, path: Path, manifest: Manifest) -> None:
        self.manifest, self._path = manifest, path
        self.indices = list(range(len(manifest.stripes)))
        path.parent.mkdir(parents=True, exist_ok=True)
        self._descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
        self.resumed = os.fstat(self._descriptor).st_size > 0
        self._writing = trio.Lock()

    def lacking(self) -> list[int]:
        stride, read = self.manifest.stripe_bytes, partial(read_fully, self._descriptor)
        stripes = enumerate(self.manifest.stripes)
        return [n for n, stripe in stripes if not stripe.matches(read(stripe.size, n * stride))]

    def write(self, index: int, data: Data) -> None:
        start, view = index * self.manifest.stripe_bytes, memoryview(data)
        done = 0
        while done < len(view):
            done += os.pwrite(self._descriptor, view[done:], start + done)
        # This starts the write to disk now, so that the final sync has little left to do.
        os.posix_fadvise(self._descriptor, start, len(view), os.POSIX_FADV_DONTNEED)

    async def write_async(self, index: int, data: Data) -> None:
        async with self._writing:
            if self._descriptor >= 0:
                await trio.to_thread.run_sync(self.write, index, data)

    def publish(self, folder: Path) -> None:
        os.ftruncate(self._descriptor, self.manifest.size)
        os.fdatasync(self._descriptor)
        *parents, name = self.manifest.path.split("/")
        # Open one folder at a time and follow no links, so that the path cannot lead outside.
        here = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
        try:
            for parent in parents:
                with suppress(FileExistsError):
                    os.mkdir(parent, dir_fd=here)
                below = os.open(parent, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW, dir_fd=here)
                os.close(here)
                here = below
            os.replace(self._path, name, dst_dir_fd=here)
        finally:
            os.close(here)

    async def close(self) -> None:
        async with self._writing:
            os.close(self._descriptor)
            self._descriptor = -1
