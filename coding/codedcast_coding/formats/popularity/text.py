"""Turn a user's file into lines, whatever its compression, encoding and line ends."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import chain, islice
from typing import Any, BinaryIO

from ...errors import InputError
from ..zstandard import zstd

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
MAX_LINE = 100_000
_HEAD_BYTES, _HEAD_LINES = 1 << 22, 200
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_SPREADSHEETS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


class _Rejoined(io.RawIOBase):
    def __init__(self, head: bytes, rest: BinaryIO) -> None:
        self._head, self._rest = io.BytesIO(head), rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._head.read(len(buffer)) or self._rest.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)


def _peek(stream: BinaryIO, size: int) -> tuple[bytes, BinaryIO]:
    """Return a stream's first bytes, and a stream that still has them, since a pipe cannot seek."""
    head = stream.read(size)
    return head, io.BufferedReader(_Rejoined(head, stream), 1 << 16)


@contextmanager
def unpacked(stream: BinaryIO) -> Iterator[BinaryIO]:
    head, stream = _peek(stream, _MAGIC_BYTES)
    kind = next((kind for kind, magic in _MAGIC.items() if re.match(magic, head)), None)
    if kind is None:
        yield stream
        return
    if kind not in _OPENERS:
        raise InputError(
            "this Python cannot unpack zstd; pipe the file through zstdcat, and give - as its name"
        )
    try:
        yield _OPENERS[kind](stream)
    except _DAMAGE as error:
        if getattr(error, "errno", None):  # The disk failed, not the data.
            raise
        raise InputError(f"the {kind} data is damaged ({error})") from None


def decoded_lines(
    stream: BinaryIO, encoding: str | None
) -> tuple[list[str], Iterator[str], list[str]]:
    """Return the first lines, an iterator over all lines, and a note if the encoding was guessed.

    The lines have no line ends.
    """
    head, stream = _peek(stream, _HEAD_BYTES)
    if head.startswith(_SPREADSHEETS):
        raise InputError("this is a spreadsheet or an archive; save the table as CSV")
    if len(head) == _HEAD_BYTES and not head.strip(b"\0"):
        raise InputError(f"it begins with {_HEAD_BYTES >> 20} MiB of zeros, so it is not text")
    notes = []
    if encoding is None:
        encoding = _evident_encoding(head)
    if encoding is None:
        encoding = _guess_encoding(head)
        notes.append(f"not UTF-8, so read as {encoding}; if names look wrong, give --encoding")
    try:
        errors = "replace" if codecs.lookup(encoding).name[:5] in ("utf-1", "utf-3") else None
        text = io.TextIOWrapper(stream, encoding, errors or "surrogateescape")
    except (LookupError, ValueError):
        raise InputError(f"there is no text encoding called {encoding!r}") from None
    lines = chain.from_iterable(_batches(text))
    first = list(islice(lines, _HEAD_LINES))
    return first, chain(first, lines), notes


def _batches(text: io.TextIOBase) -> Iterator[list[str]]:
    count, rest = 0, ""
    try:
        while chunk := text.read(MAX_LINE):
            # A crash, or logrotate's copytruncate, leaves runs of zeros in a log.
            chunk = rest + chunk.replace("\ufeff", "").replace("\0", "")
            *lines, rest = chunk.split("\n")
            # Only the first line of a chunk can be too long.
            if len(lines[0] if lines else rest) > MAX_LINE:
                raise InputError(f"line {count + 1} is over the limit of {MAX_LINE:,} characters")
            count += len(lines)
            yield lines
    except UnicodeError as error:
        raise InputError(f"the text cannot be decoded ({error}); give --encoding") from None
    if rest := rest.rstrip("\x1a"):
        yield [rest]


def _evident_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if bytes(8) not in head[:1000] and head[:1000].count(0) > len(head[:1000]) / 5:
        return "utf-16-be" if head[:1000:2].count(0) > head[1:1000:2].count(0) else "utf-16-le"
    text = head[: -4 if len(head) == _HEAD_BYTES else None].decode("utf-8", "replace")
    broken = text.count("\ufffd")
    # A few stray bytes in a log do not make it another encoding.
    return "utf-8" if broken <= sum(not c.isascii() for c in text[:200_000]) / 2 else None


def _guess_encoding(head: bytes) -> str:
    from charset_normalizer import from_bytes

    foreign = b"\n".join(line for line in head.splitlines() if not line.isascii())[:100_000]
    guesses = from_bytes(foreign)
    best = guesses.best()
    # Short texts fit many code pages equally well, and Windows-1252 is by far the commonest.
    western = [g for g in guesses if "cp1252" in g.could_be_from_charset]
    if best is None or (western and western[0].chaos <= best.chaos + 0.05):
        return "cp1252"
    return "cp1252" if best.encoding.startswith("utf") else best.encoding
