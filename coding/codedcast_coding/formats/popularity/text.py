"""Turn a user's file into lines, whatever its encoding and line ends."""

import codecs
import io
from collections.abc import Iterator
from itertools import chain, islice
from typing import BinaryIO

from ...errors import InputError
from .compression import peek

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


def decoded_lines(
    stream: BinaryIO, encoding: str | None
) -> tuple[list[str], Iterator[str], list[str]]:
    """The first lines; all lines as they are read, without ends; and a note on any guess."""
    head, stream = peek(stream, _HEAD_BYTES)
    if head.startswith(_SPREADSHEETS):
        raise InputError("this is a spreadsheet or an archive; save the table as CSV")
    if len(head) == _HEAD_BYTES and not head.strip(b"\0"):
        raise InputError(f"it begins with {_HEAD_BYTES >> 20} MiB of zeros, and is no text")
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
            if len(lines[0] if lines else rest) > MAX_LINE:  # Only the first can be so long.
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
