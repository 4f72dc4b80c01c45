"""Which of a URL's stored responses fits a request (RFC 9111, 4.1).

A response is stored under a key whose variant is a hash of the request headers that its `Vary`
names. `Accept-Encoding` is left out of that. An origin is asked for gzip or for no coding, an
unencoded response fits every reader, and a site can decode the other for readers who need that.
"""

import re
from collections.abc import Collection
from dataclasses import replace

from codedcast_coding.stripes import checksum

from .decision import CacheRequest
from .forwarding import NEGOTIATED, PERSONAL
from .headers import Headers, combined, members
from .keys import CacheKey

_TEXT = re.compile(r"^text/|json|xml|javascript|ecmascript|mpegurl|wasm", re.IGNORECASE)
_REFUSED = re.compile(r";\s*q=0(\.0*)?$")
_COMMA = re.compile(r"\s*,\s*")


def varies_by(response: Headers) -> frozenset[str]:
    return frozenset(members(response, "vary")) - {"accept-encoding", *PERSONAL}


def variant(base: CacheKey, asked: Headers, vary: Collection[str], *, gzip: bool) -> CacheKey:
    """Return the key of a response with this `Vary`, for a request with these headers."""
    given = combined(asked)
    values = [
        f"{n}:{''.join(given.get(n, 'absent').lower().split())}" for n in NEGOTIATED if n in vary
    ]
    others = sorted(name for name in given.keys() - set(NEGOTIATED) if name in vary)
    values += [f"{name}:{_COMMA.sub(',', given[name])}" for name in others] + ["gzip"] * gzip
    return replace(base, variant=checksum(repr(values).encode())[:12].hex()) if values else base


def candidates(request: CacheRequest, base: CacheKey, vary: Collection[str]) -> list[CacheKey]:
    """Return the keys to look under, given the `Vary` of the URL's latest response."""
    codings = (False, True) if request.decodes else (False,)
    varied = (variant(base, request.headers, vary, gzip=gzip) for gzip in codings)
    return list(dict.fromkeys([base, *varied]))


def fits(request: CacheRequest, base: CacheKey, name: str, response: Headers) -> bool:
    """Whether the response that is stored under `name` can answer a request."""
    vary = varies_by(response)
    if name == variant(base, request.headers, vary, gzip=False).name:
        return True
    is_usable = request.decodes and (accepts_gzip(request.headers) or is_decodable(response))
    return is_usable and name == variant(base, request.headers, vary, gzip=True).name


def accepts_gzip(asked: Headers) -> bool:
    offers = {each.partition(";")[0].strip(): each for each in members(asked, "accept-encoding")}
    offer = offers.get("gzip") or offers.get("x-gzip") or offers.get("*")
    return offer is not None and not _REFUSED.search(offer)


def is_gzip(response: Headers) -> bool:
    return members(response, "content-encoding") in (["gzip"], ["x-gzip"])


def is_decodable(response: Headers) -> bool:
    """Some origins label a `.tar.gz` as gzip too, and its readers want those very bytes."""
    is_negotiated = "accept-encoding" in members(response, "vary")
    is_text = _TEXT.search(combined(response).get("content-type", "")) is not None
    is_fixed = "no-transform" in members(response, "cache-control")
    return is_gzip(response) and (is_negotiated or is_text) and not is_fixed
