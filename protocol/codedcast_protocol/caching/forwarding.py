"""Which of a reader's headers go on to an origin, and which of them say who the reader is."""

import re
from functools import lru_cache

from .decision import Reason
from .headers import REMEMBERED_HEADERS, Headers, end_to_end, is_credential, selected

NEGOTIATED = ("accept", "accept-language")
# These headers go to the origin only when the response will not be shared.
PERSONAL: tuple[str, ...] = ("range", "if-range", "if-match", "if-none-match")
PERSONAL += ("if-modified-since", "if-unmodified-since")

# This limit applies without pass-through, where a header is only a preference.
_MOST_VALUE_BYTES = 1024
# An origin trusts these headers from its proxy, so a reader could use them to poison the cache.
_OF_A_PROXY = re.compile(
    r"host|expect|forwarded|x-forwarded-.*|x-real-ip|x-(original|rewrite)-url|x-(http-)?method.*"
)


@lru_cache(REMEMBERED_HEADERS)
def forwarded(headers: Headers, *, pass_through: bool) -> Headers:
    """Return the headers that may go on to the origin.

    A site applies this to spare the link. The server applies it again, since it trusts no site.
    """
    if pass_through:
        # CGI and its successors treat an underscore in a name as a hyphen.
        fields = end_to_end(headers)
        return tuple(f for f in fields if not _OF_A_PROXY.fullmatch(f[0].replace("_", "-")))
    kept = selected(headers, *NEGOTIATED, *PERSONAL, "accept-encoding")
    return tuple(field for field in kept if 0 < len(field[1]) <= _MOST_VALUE_BYTES)


@lru_cache(REMEMBERED_HEADERS)
def credentials(headers: Headers) -> Reason | None:
    """Return how a request identifies its reader, if it does. An API key counts as a cookie."""
    if selected(headers, "authorization"):
        return Reason.AUTHORIZATION
    return Reason.COOKIE if any(is_credential(name) for name, _ in headers) else None
