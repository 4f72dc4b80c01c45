"""Text that is safe and useful to show to people."""

from collections.abc import Collection
from html import escape


def printable(text: str) -> str:
    """`text` on one line, with control characters and stray bytes spelled out."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def describe(error: OSError) -> str:
    return error.strerror or str(error) or type(error).__name__


def abridged(names: Collection[str], most: int = 5, total: int | None = None) -> str:
    """The first few, as in "a, b and 7 more". `total` counts names that are not given, too."""
    more = (len(names) if total is None else total) - most
    return ", ".join(list(names)[:most]) + (f" and {more:,} more" if more > 0 else "")


def as_html(text: str) -> str:
    return escape(printable(text))
