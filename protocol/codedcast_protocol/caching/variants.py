"""Finds which of a URL's stored responses fits a request (RFC 9111, 4.1).

A response is stored under a key whose variant is a hash of the request headers that its `Vary`
names. `Accept-Encoding` is left out of that hash. An origin is asked either for gzip or for no
coding. An unencoded response fits every reader, and a site can decode a gzipped one for readers who
need that.
"""

import re
from collections.abc import Collection
from dataclasses import replace
from functools import lru_cache

from codedcast_coding.stripes import checksum

from .decision import CacheRequest
from .forwarding import NEGOTIATED, PERSONAL
from .headers import REMEMBERED_HEADERS, Headers, combined, members
from .keys import CacheKey

_TEXT = re.compile(r"^text/|json|xml|javascript|ecmascript|mpegurl|wasm", re.IGNORECASE)
_REFUSED = re.compile(r";\s*q=0(\.0*)?$")
_NOT_SELECTING = frozenset(("accept-encoding", *PERSONAL))
_COMMA = re.compile(r"\s*,\s*")


def varies_by(response: Headers) -> frozenset[str]:
    return frozenset(members(response, "vary")) - _NOT_SELECTING


def variant(base: CacheKey, asked: Headers, vary: Collection[str], *, gzip: bool) -> CacheKey:
    """Return the key of a response with this `Vary`, for a request with these headers."""
    name = variant_of(asked, frozenset(vary), gzip=gzip)
    return replace(base, variant=name) if name else base


@lru_cache(4 * REMEMBERED_HEADERS)
def variant_of(asked: Headers, vary: frozenset[str] | tuple[str, ...], *, gzip: bool) -> str:
    given = combined(asked)
    values = [
        f"{n}:{''.join(given.get(n, 'absent').lower().split())}" for n in NEGOTIATED if n in vary
    ]
    others = sorted(name for name in given.keys() - set(NEGOTIATED) if name in vary)
    values += [f"{name}:{_COMMA.sub(',', given[name])}" for name in others] + ["gzip"] * gzip
    return checksum(repr(values).encode())[:12].hex() if values else ""


def candidates(request: CacheRequest, base: CacheKey, vary: frozenset[str]) -> list[str]:
    """Return the names to look under, given the `Vary` of the URL's latest response."""
    names = [base.name]
    for gzip in (False, True) if request.decodes else (False,):
        if own := variant_of(request.headers, vary, gzip=gzip):
            names.append(f"{base.name}#{own}")
    return names


def fits(request: CacheRequest, base: CacheKey, name: str, response: Headers) -> bool:
    """Return whether the response that is stored under `name` can answer a request."""
    (url, _, own), asked, vary = name.partition("#"), request.headers, varies_by(response)
    if base.variant or url != base.name:
        return name == base.name
    if own == variant_of(asked, vary, gzip=False):
        return True
    is_usable = request.decodes and (accepts_gzip(asked) or is_decodable(response))
    return is_usable and own == variant_of(asked, vary, gzip=True)


@lru_cache(REMEMBERED_HEADERS)
def accepts_gzip(asked: Headers) -> bool:
    offers = {each.partition(";")[0].strip(): each for each in members(asked, "accept-encoding")}
    offer = offers.get("gzip") or offers.get("x-gzip") or offers.get("*")
    return offer is not None and not _REFUSED.search(offer)


def is_gzip(response: Headers) -> bool:
    return members(response, "content-encoding") in (["gzip"], ["x-gzip"])


def is_decodable(response: Headers) -> bool:
    """Return whether a site may decode this response's gzip for a reader.

    Some origins also label a `.tar.gz` as gzip-encoded, and its readers want those exact bytes.
    """
    if not is_gzip(response):
        return False
    is_negotiated = "accept-encoding" in members(response, "vary")
    is_text = _TEXT.search(combined(response).get("content-type", "")) is not None
    is_fixed = "no-transform" in members(response, "cache-control")
    return (is_negotiated or is_text) and not is_fixed
