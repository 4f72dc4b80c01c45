"""Unpack a user's file as it is read, whichever way logrotate packed it."""

import bz2
import gzip
import io
import lzma
import re
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO

from ...errors import InputError

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    try:
        from backports import zstd
    except ImportError:  # It has no wheel for 32-bit ARM.
        zstd = None  # type: ignore[assignment]

_MAGIC_BYTES = 10
_MAGIC = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9](1AY&SY|\x17rE8P\x90)",
    "xz": rb"\xfd7zXZ\0",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
}
_OPENERS: dict[str, Callable[[BinaryIO], Any]] = {
    "gzip": gzip.open,
    "bzip2": bz2.open,
    "xz": lzma.open,
    **({"zstd": zstd.open} if zstd else {}),
}
_DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError, *([zstd.ZstdError] if zstd else []))


class _Rejoined(io.RawIOBase):
    def __init__(self, head: bytes, rest: BinaryIO) -> None:
        self._head, self._rest = io.BytesIO(head), rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._head.read(len(buffer)) or self._rest.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)


def peek(stream: BinaryIO, size: int) -> tuple[bytes, BinaryIO]:
    """A stream's first bytes, and the whole of it still to be read. A pipe cannot go back."""
    head = stream.read(size)
    return head, io.BufferedReader(_Rejoined(head, stream), 1 << 16)


@contextmanager
def unpacked(stream: BinaryIO) -> Iterator[BinaryIO]:
    head, stream = peek(stream, _MAGIC_BYTES)
    kind = next((kind for kind, magic in _MAGIC.items() if re.match(magic, head)), None)
    if kind is None:
        yield stream
        return
    if kind not in _OPENERS:
        raise InputError("this Python cannot unpack zstd; pipe it through zstdcat, and give -")
    try:
        yield _OPENERS[kind](stream)
    except _DAMAGE as error:
        if getattr(error, "errno", None):  # It is the disk that failed.
            raise
        raise InputError(f"the {kind} data is damaged ({error})") from None
