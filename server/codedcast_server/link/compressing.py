"""Compressing text for the link. The methods block, and may run in several threads."""

import threading
from collections.abc import Callable

from cachetools import LRUCache

from codedcast_coding.stripes import Data
from codedcast_protocol.compression import LEAST_BYTES, compress, is_compressible

_MOST_VERSIONS = 50_000


class Compressor:
    """Remembers which files are compressible text, so that a film is tested only once."""

    def __init__(self) -> None:
        self._is_text: LRUCache[bytes, bool] = LRUCache(_MOST_VERSIONS)
        self._lock = threading.Lock()

    def is_text(self, version: bytes, read: Callable[[], Data]) -> bool:
        """Return whether this version of a file is compressible.

        `read` returns any of its stripes.
        """
        with self._lock:
            known = self._is_text.get(version)
        if known is None:
            known = is_compressible(read())
            with self._lock:
                self._is_text[version] = known
        return known


def compressed(payload: Data, coding: str) -> tuple[Data, str]:
    """Return the smaller form of a payload, and its coding."""
    smaller = compress(payload, coding) if coding and len(payload) >= LEAST_BYTES else payload
    return (smaller, coding) if len(smaller) < len(payload) else (payload, "")
