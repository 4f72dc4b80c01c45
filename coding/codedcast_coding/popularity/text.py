"""Turn a user's file into lines, whatever its encoding and line ends."""

import codecs
import io
from collections.abc import Iterator
from typing import BinaryIO

from ..errors import InputError

_HEAD_BYTES = 1 << 22
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_SPREADSHEETS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def decoded_lines(
    stream: io.BufferedIOBase | BinaryIO, encoding: str | None
) -> tuple[list[str], Iterator[str], list[str]]:
    """The first lines, all the lines as they are read, and a note if the encoding is a guess."""
    head = stream.read(_HEAD_BYTES)
    stream.seek(0)
    if head.startswith(_SPREADSHEETS):
        raise InputError("this is a spreadsheet or an archive; save the table as CSV")
    notes = []
    if encoding is None:
        encoding = _evident_encoding(head)
    if encoding is None:
        encoding = _guess_encoding(head)
        notes.append(f"not UTF-8, so read as {encoding}; if names look wrong, give --encoding")
    try:
        errors = "replace" if codecs.lookup(encoding).name[:5] in ("utf-1", "utf-3") else None
        errors = errors or "surrogateescape"
        text = io.TextIOWrapper(stream, encoding, errors)  # type: ignore[type-var]
        first = head.decode(encoding, "replace").splitlines()[:200]
    except (LookupError, ValueError):
        raise InputError(f"there is no text encoding called {encoding!r}") from None
    return first, _lines(text), notes


def _lines(text: io.TextIOBase) -> Iterator[str]:
    try:
        for line in text:
            yield line.replace("\ufeff", "").rstrip("\x1a")
    except UnicodeError as error:
        raise InputError(f"the text cannot be decoded ({error}); give --encoding") from None


def _evident_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if head[:1000].count(0) > len(head[:1000]) / 5:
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
