"""Reading stripes from the library. This blocks, and is done in worker threads."""

import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np

from codedcast_coding.stripes import Data
from codedcast_host.files import open_regular, read_fully
from codedcast_host.text import describe

from .entry import ChangedError, Location
from .folder.tree import Folder, is_lasting, stamp_of

_TRIES = 3  # On NFS, opening a file again cures a stale handle.
_SLOW_SECONDS = 5.0


class Reader:
    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._under_way: dict[int, tuple[str, float]] = {}  # By thread.

    def overdue(self) -> list[str]:
        """The files whose reading takes so long that their disk or mount seems to hang."""
        began_by = time.monotonic() - _SLOW_SECONDS
        return sorted({path for path, at in list(self._under_way.values()) if at < began_by})

    def read(self, source: Location) -> bytes:
        for _ in range(_TRIES):
            try:
                with self._opened(source) as descriptor:
                    data = read_fully(descriptor, source.stripe.size, source.offset)
            except OSError as error:
                if is_lasting(error):
                    raise ChangedError(source.entry) from None
                fault = describe(error)
                self._folder.complain(source.entry.path, error)
            else:
                if not source.stripe.matches(data):
                    raise ChangedError(source.entry)
                return data
        raise ChangedError(source.entry, f"the library cannot read the file: {fault}")

    def read_unchecked(self, source: Location, padded: int) -> Data:
        """With zeros up to `padded` bytes. It trusts the file's times, for a client that checks."""
        data, size = np.empty(padded, np.uint8), source.stripe.size
        data[size:] = 0
        with suppress(OSError), self._opened(source) as descriptor:
            read = os.preadv(descriptor, [data[:size].data], source.offset)
            if read == size and stamp_of(os.fstat(descriptor)) == source.entry.stamp:
                return data.data
        return self.read(source)

    @contextmanager
    def _opened(self, source: Location) -> Iterator[int]:
        self._under_way[thread := threading.get_ident()] = source.entry.path, time.monotonic()
        try:
            with open_regular(self._folder.locate(source.entry.path)) as file:
                yield file.fileno()
        finally:
            del self._under_way[thread]
