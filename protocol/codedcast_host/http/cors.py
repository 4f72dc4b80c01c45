"""Decides which methods reach a handler, and grants cross-origin access (CORS)."""

import re
from collections.abc import Callable, Collection

from codedcast_coding.errors import InputError

from .exchange import Exchange, Handler

_READS, _ALLOW = ("GET", "HEAD"), "GET, HEAD, OPTIONS"
_PREFLIGHT_SECONDS = 7200
_EXPOSED = "Accept-Ranges, Cache-Status, Content-Range, Date, ETag"


def check_origin(text: str) -> str:
    """Return a CORS origin as a browser spells it, or raise InputError."""
    if not re.fullmatch(
        r"\*|null|[a-z][a-z0-9+.-]*://[^/?#\s]+", origin := text.lower().rstrip("/")
    ):
        raise InputError(f"{text!r} is not an origin like https://school.example:8443, or *")
    return re.sub(r"^(http://.*):80$|^(https://.*):443$", r"\1\2", origin)


def allowing(
    origins: Collection[str],
    handler: Handler,
    takes_any: Callable[[Exchange], bool] = lambda exchange: False,
    hint: str = "",
) -> Handler:
    """Wrap `handler` so that pages of these origins may read its responses.

    The handler gets only GET and HEAD, unless `takes_any` accepts the request. `hint` is added to
    the message that refuses another method.
    """

    async def handle(exchange: Exchange) -> None:
        origin, headers = exchange.headers.get("origin"), exchange.more_headers
        if origins and "*" not in origins:
            headers["Vary"] = "Origin"
        if allowed := "*" if "*" in origins else origin if origin in origins else None:
            headers["Access-Control-Allow-Origin"] = allowed
            headers["Access-Control-Expose-Headers"] = _EXPOSED
        wanted = exchange.headers.get("access-control-request-method")
        is_our_preflight = allowed and exchange.method == "OPTIONS" and wanted in _READS
        if exchange.method in _READS or (takes_any(exchange) and not is_our_preflight):
            await handler(exchange)
            return
        if exchange.method != "OPTIONS":
            await exchange.reply(405, f"only GET and HEAD{hint}\n", {"Allow": _ALLOW})
            return
        if allowed:
            asked = exchange.headers.get("access-control-request-headers")
            headers["Access-Control-Allow-Headers"] = asked or "Range"
            headers["Access-Control-Allow-Methods"] = "GET, HEAD"
            headers["Access-Control-Allow-Private-Network"] = "true"
            headers["Access-Control-Max-Age"] = str(_PREFLIGHT_SECONDS)
        exchange.start(204, [("Allow", _ALLOW)])

    return handle
