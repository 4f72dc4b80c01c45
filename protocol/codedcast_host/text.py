"""Text that is safe and useful to show to people."""

import re
from collections.abc import Collection
from html import escape

# This matches control characters, line breaks, bytes that were not UTF-8, and marks that reverse
# the direction of text. It leaves other scripts' spaces and joiners, which are part of their words.
_UNSAFE = re.compile("[\0-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str) -> str:
    """Return `text` on one line, with control characters and stray bytes escaped."""
    return _UNSAFE.sub(lambda found: ascii(found[0])[1:-1], text)


def describe(error: OSError) -> str:
    return error.strerror or str(error) or type(error).__name__


def abridged(names: Collection[str], most: int = 5, total: int | None = None) -> str:
    """List the first few names, as in "a, b and 7 more". `total` includes any not in `names`."""
    more = (len(names) if total is None else total) - most
    return ", ".join(list(names)[:most]) + (f" and {more:,} more" if more > 0 else "")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def as_html(text: str) -> str:
    return escape(printable(text))
