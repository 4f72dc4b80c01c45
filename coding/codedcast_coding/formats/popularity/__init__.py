"""Popularity: how often each file is asked for, from a law, a table or an access log."""

from collections.abc import Mapping, Sequence
from math import isfinite
from typing import BinaryIO

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError
from ...stripes import Floats
from .access_log import looks_like_log, read_log, read_log_trace
from .columns import NO_COLUMNS, NamedColumns
from .names import identify, spell_as
from .table import read_table
from .text import decoded_lines, unpacked
from .trace import Counts, Trace
from .trace_table import read_trace_table

__all__ = [
    "Counts",
    "NamedColumns",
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
    """Return probabilities in proportion to n^-alpha, for n from 1 to `files`."""
    if not (isfinite(alpha) and alpha >= 0):
        raise InputError(f"Zipf's exponent must be zero or more, not {alpha}")
    return normalise(np.arange(1, files + 1, dtype=float) ** -alpha)


def is_law(name: str) -> bool:
    return name in ("uniform", "zipf") or name.startswith("zipf:")


def law(name: str, files: int) -> Floats:
    """Return the probabilities of the law `uniform` or `zipf:ALPHA`."""
    try:
        alpha = 0 if name == "uniform" else float(name.removeprefix("zipf:"))
    except ValueError:
        raise InputError(f"{name!r} needs a number for its exponent, as in zipf:0.6") from None
    return zipf(files, alpha)


def read_counts(
    stream: BinaryIO, encoding: str | None = None, columns: NamedColumns = NO_COLUMNS
) -> Counts:
    """Read a table or an access log, compressed or not. `columns` matter only to a table."""
    with unpacked(stream) as plain:
        head, lines, notes = decoded_lines(plain, encoding)
        counts = read_log(lines) if looks_like_log(head) else read_table(lines, columns)
    normalise(list(counts.counts.values()))
    counts.notes[:0] = notes
    return counts


def read_trace(
    stream: BinaryIO, encoding: str | None = None, columns: NamedColumns = NO_COLUMNS
) -> Trace:
    """Read a trace from a table or an access log. If a log has no sizes, all sizes are 0."""
    with unpacked(stream) as plain:
        head, lines, notes = decoded_lines(plain, encoding)
        is_log = looks_like_log(head)
        trace = read_log_trace(lines) if is_log else read_trace_table(head, lines, columns)
    trace.notes[:0] = notes
    return trace


def match(counts: Mapping[str, float], paths: Sequence[str]) -> tuple[Floats, list[str]]:
    """Return probabilities for a library's `paths`, and the names that match none of them."""
    found, unmatched = identify(counts, paths)
    return smooth([found.get(path) for path in paths]), unmatched


def smooth(counts: Sequence[float | None]) -> Floats:
    """Turn counts into probabilities. A count is None for a file that is not named.

    Unnamed files are the least popular. Together they get about as many requests as the files that
    were asked for once (the Good-Turing estimate), so a short log does not rule them out.
    """
    weights, unnamed = np.array([count or 0.0 for count in counts]), counts.count(None)
    if unnamed and weights.any():
        least = weights[weights > 0].min()
        rare = max(least, weights[weights == least].sum())
        weights = np.maximum(weights, min(least / 2, rare / unnamed))
    return normalise(weights)
