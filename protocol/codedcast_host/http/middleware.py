"""What stands around a handler: cross-origin access (CORS) with OPTIONS, and the access log."""

import errno
import logging
import os
import re
import time
from collections.abc import Collection
from pathlib import Path

from codedcast_coding.errors import CodedcastError, InputError
from codedcast_coding.formats.popularity.numbers import MONTHS

from ..text import describe
from .exchange import Exchange, Handler

log = logging.getLogger(__name__)

_PREFLIGHT_SECONDS = 7200
_DISK_FAULTS = errno.EROFS, errno.ENOSPC, errno.EIO  # No reason not to serve, as a wrong path is.
_READER_LEFT = 499  # As nginx logs it.


def check_origin(text: str) -> str:
    """An origin, spelled as a browser sends it."""
    if not re.fullmatch(
        r"\*|null|[a-z][a-z0-9+.-]*://[^/?#\s]+", origin := text.lower().rstrip("/")
    ):
        raise InputError(f"{text!r} is not an origin like https://school.example:8443, or *")
    return re.sub(r"^(http://.*):80$|^(https://.*):443$", r"\1\2", origin)


def allowing(origins: Collection[str], handler: Handler) -> Handler:
    """Wrap `handler` so that pages of these origins may read its replies (CORS)."""

    async def handle(exchange: Exchange) -> None:
        origin, headers = exchange.headers.get("origin"), exchange.more_headers
        if origins and "*" not in origins:
            headers["Vary"] = "Origin"
        if allowed := "*" if "*" in origins else origin if origin in origins else None:
            headers["Access-Control-Allow-Origin"] = allowed
            headers["Access-Control-Expose-Headers"] = "Accept-Ranges, Content-Range, Date, ETag"
        if exchange.method != "OPTIONS":
            await handler(exchange)
            return
        if allowed:
            asked = exchange.headers.get("access-control-request-headers")
            headers["Access-Control-Allow-Headers"] = asked or "Range"
            headers["Access-Control-Allow-Methods"] = "GET, HEAD"
            headers["Access-Control-Allow-Private-Network"] = "true"
            headers["Access-Control-Max-Age"] = str(_PREFLIGHT_SECONDS)
        await exchange.start(204, {"Allow": "GET, HEAD, OPTIONS"})

    return handle


class AccessLog:
    """A log in combined format. It is opened for each line, so it can be rotated at any time."""

    def __init__(self, path: Path) -> None:
        self._path, self._failing = path, False
        try:
            self._append(b"")
        except OSError as error:
            reason = f"cannot write the access log {path}: {describe(error)}"
            if error.errno not in _DISK_FAULTS:
                raise CodedcastError(reason) from None
            log.warning("%s", reason)

    def record(self, exchange: Exchange) -> None:
        began = time.localtime(exchange.began)
        when = time.strftime(f"%d/{MONTHS[began.tm_mon - 1].title()}/%Y:%H:%M:%S %z", began)
        referrer, agent = (exchange.headers.get(name, "-") for name in ("referer", "user-agent"))
        line = (
            f'{exchange.host or "-"} - - [{when}] "{_escaped(exchange.line.decode("latin-1"))}" '
            f"{exchange.status or _READER_LEFT} {exchange.sent} "
            f'"{_escaped(referrer)}" "{_escaped(agent)}"\n'
        )
        try:
            self._append(line.encode())
        except OSError as error:
            if not self._failing:
                log.warning("cannot write the access log %s: %s", self._path, describe(error))
            self._failing = True
        else:
            self._failing = False

    def _append(self, data: bytes) -> None:
        if str(self._path) == "-":
            os.write(1, data)
            return
        with self._path.open("ab", 0) as stream:
            stream.write(data)


def _escaped(text: str) -> str:
    return re.sub(r'[^ -~]|["\\]', lambda found: f"\\x{ord(found[0]):02X}", text)
