"""An access log in combined format."""

import logging
import os
import re
import time
from pathlib import Path

from codedcast_coding.errors import CodedcastError
from codedcast_coding.formats.popularity.times import MONTHS

from ..text import describe
from .exchange import Exchange, Handler

log = logging.getLogger(__name__)

_READER_LEFT = 499  # As nginx logs it.


class AccessLog:
    """A log in combined format. It is opened for each line, so it can be rotated at any time."""

    def __init__(self, path: Path) -> None:
        self._path, self._failing = path, False
        try:
            self._append(b"")
        except OSError as error:
            raise CodedcastError(f"cannot write the access log {path}: {describe(error)}") from None

    def around(self, handler: Handler) -> Handler:
        async def handle(exchange: Exchange) -> None:
            began = time.localtime()
            try:
                await handler(exchange)
            finally:
                self._record(exchange, began)

        return handle

    def _record(self, exchange: Exchange, began: time.struct_time) -> None:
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
