"""Popularity: how often each file is asked for, from a law, a table or an access log."""

import gzip
import io
import unicodedata
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from math import isfinite
from typing import BinaryIO

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..stripes import Floats
from .access_log import looks_like_log, read_log, read_log_trace, url_path
from .counts import Counts
from .table import read_table
from .text import decoded_lines
from .trace import Trace, read_trace_table

__all__ = [
    "Counts",
    "Trace",
    "identify",
    "is_law",
    "law",
    "match",
    "normalise",
    "read_counts",
    "read_trace",
    "smooth",
    "spell_as",
    "zipf",
]


def normalise(popularity: ArrayLike) -> Floats:
    weights = np.asarray(popularity, np.float64)
    if weights.ndim != 1 or not len(weights):
        raise InputError("there must be at least one file")
    if not np.isfinite(weights).all() or weights.min() < 0:
        raise InputError("a popularity cannot be negative or infinite")
    if not weights.any():
        raise InputError("all counts are zero, so no file would ever be asked for")
    scaled: Floats = weights / weights.max()
    return scaled / float(scaled.sum())


def zipf(files: int, alpha: float) -> Floats:
    """Probabilities in proportion to n^-alpha, for n from 1 to `files`."""
    if not (isfinite(alpha) and alpha >= 0):
        raise InputError(f"Zipf's exponent must be zero or more, not {alpha}")
    return normalise(np.arange(1, files + 1, dtype=float) ** -alpha)


def is_law(name: str) -> bool:
    return name in ("uniform", "zipf") or name.startswith("zipf:")


def law(name: str, files: int) -> Floats:
    """`uniform` or `zipf:ALPHA`."""
    try:
        alpha = 0 if name == "uniform" else float(name.removeprefix("zipf:"))
    except ValueError:
        raise InputError(f"{name!r} needs a number for its exponent, as in zipf:0.6") from None
    return zipf(files, alpha)


def read_counts(stream: BinaryIO, encoding: str | None = None) -> Counts:
    """Read a table or an access log, gzipped or not, from a seekable stream."""
    with _opened(stream, encoding) as (head, lines, notes):
        counts = read_log(lines) if looks_like_log(head) else read_table(list(lines))
    normalise(list(counts.counts.values()))
    counts.notes[:0] = notes
    return counts


def read_trace(stream: BinaryIO, encoding: str | None = None) -> Trace:
    with _opened(stream, encoding) as (head, lines, notes):
        trace = read_log_trace(lines) if looks_like_log(head) else read_trace_table(lines)
    if not any(trace.sizes):
        raise InputError("no request has a size, so there is nothing to replay")
    trace.notes[:0] = notes
    return trace


@contextmanager
def _opened(
    stream: BinaryIO, encoding: str | None
) -> Iterator[tuple[list[str], Iterator[str], list[str]]]:
    try:
        zipped = stream.read(2) == b"\x1f\x8b"
        stream.seek(0)
        source: io.BufferedIOBase | BinaryIO = gzip.GzipFile(fileobj=stream) if zipped else stream
        yield decoded_lines(source, encoding)
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise InputError(f"the gzip data is damaged ({error})") from None


def match(counts: Mapping[str, float], paths: Sequence[str]) -> tuple[Floats, list[str]]:
    """Probabilities for a library's `paths`, and the names that match none of them."""
    found, unmatched = identify(counts, paths)
    return smooth([found.get(path) for path in paths]), unmatched


def identify(
    counts: Mapping[str, float], paths: Sequence[str], depth: int = 0
) -> tuple[dict[str, float], list[str]]:
    """The counts of those `paths` that are named, and the names that match none of them."""
    index = {path: path for path in paths}
    for path in paths:
        index.setdefault(unicodedata.normalize("NFC", path), path)
    found: dict[str, float] = {}
    unmatched: list[str] = []
    for name, count in counts.items():
        known = next((index[form] for form in _spellings(name) if form in index), None)
        if known is None:
            unmatched.append(name)
        else:
            found[known] = found.get(known, 0) + count
    if found:
        return found, unmatched
    below: dict[str, float] = {}  # A web server often has the library under a prefix.
    for name, count in counts.items():
        if rest := name.lstrip("/").partition("/")[2]:
            below[rest] = below.get(rest, 0) + count
    if below and depth < 4:
        with suppress(InputError):
            return identify(below, paths, depth + 1)
    examples = f", such as {unmatched[0]!r}, is a library file, such as {paths[0]!r}"
    raise InputError(f"none of the {len(counts):,} names{examples if unmatched else ' match'}")


def spell_as(names: Iterable[str], others: Iterable[str]) -> dict[str, str]:
    """For each of `names` that is among `others` in some spelling, the one that it is."""
    others = list(others)
    index = {form: other for other in others for form in _spellings(other)}
    index.update(zip(others, others, strict=True))
    found = ((n, next((index[f] for f in _spellings(n) if f in index), None)) for n in names)
    return {name: other for name, other in found if other is not None}


def smooth(counts: Sequence[float | None]) -> Floats:
    """Probabilities from counts, with None for a file that is not named.

    Unnamed files are the least popular. Together they get about as many requests as the files
    that were asked for once (the Good-Turing estimate), so a short log does not rule them out.
    """
    weights, unnamed = np.array([count or 0.0 for count in counts]), counts.count(None)
    if unnamed and weights.any():
        least = weights[weights > 0].min()
        rare = max(least, weights[weights == least].sum())
        weights = np.maximum(weights, min(least / 2, rare / unnamed))
    return normalise(weights)


def _spellings(name: str) -> list[str]:
    """The library paths that a name may stand for, the most literal first."""
    path = name.replace("\\", "/")
    forms = [form.removeprefix("./").lstrip("/") for form in (path, url_path(path))]
    forms += [form.removeprefix("files/") for form in forms]  # The gateway's own URLs.
    forms += [form + "index.html" for form in forms if not form or form.endswith("/")]
    forms += [form[:-1] for form in forms if form.endswith("/")]  # A title's folder.
    return [name, *forms, *(unicodedata.normalize("NFC", form) for form in forms)]
