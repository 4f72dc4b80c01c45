"""The access log: combined format, with the response's `Cache-Status` as one more field."""

import errno
import logging
import os
import re
import time
from pathlib import Path

import trio

from codedcast_coding.errors import CodedcastError
from codedcast_coding.formats.popularity.numbers import MONTHS

from ..tasks import Signal
from ..text import describe
from .exchange import Exchange

log = logging.getLogger(__name__)

# These errors only cause a warning, whereas a wrong path stops the daemon.
_DISK_FAULTS = errno.EROFS, errno.ENOSPC, errno.EIO
_READER_LEFT = 499  # As in nginx, this status means that the reader left before the response.
_MOST_UNWRITTEN_BYTES = 8 << 20  # While the disk hangs, lines beyond this are dropped.
_GATHERING_SECONDS = 0.05  # A write costs more than a hit, so lines gather between two writes.


class AccessLog:
    """Writes the log in a thread, and reopens it for each write, so it can be rotated any time."""

    def __init__(self) -> None:
        self.path: Path | None = None
        self._unwritten, self._recorded, self._failing = bytearray(), Signal(), False

    def move_to(self, path: Path | None) -> None:
        """Log to `path` from now on, or stop logging if it is None. This method blocks."""
        try:
            _append(path, b"")
        except OSError as error:
            reason = f"cannot write the access log {path}: {describe(error)}"
            if error.errno not in _DISK_FAULTS:
                raise CodedcastError(reason) from None
            log.warning("%s", reason)
        self.path = path

    def record(self, exchange: Exchange) -> None:
        began = time.localtime(exchange.began)
        when = time.strftime(f"%d/{MONTHS[began.tm_mon - 1].title()}/%Y:%H:%M:%S %z", began)
        referrer, agent = (exchange.headers.get(name, "-") for name in ("referer", "user-agent"))
        cache_status = exchange.more_headers.get("Cache-Status", "-") if exchange.started else "-"
        request = _escaped("{} {} HTTP/{}".format(*exchange.head[:3]))
        line = (
            f'{exchange.host or "-"} - - [{when}] "{request}" '
            f"{exchange.status or _READER_LEFT} {exchange.sent} "
            f'"{_escaped(referrer)}" "{_escaped(agent)}" "{cache_status}"\n'
        )
        if len(self._unwritten) < _MOST_UNWRITTEN_BYTES:
            self._unwritten += line.encode()
            self._recorded.notify()
        else:
            self._on_failure("it is too slow, so lines are dropped")

    async def run(self) -> None:
        while True:
            while not self._unwritten:
                await self._recorded.wait()
            await trio.to_thread.run_sync(self.flush)
            await trio.sleep(_GATHERING_SECONDS)

    def flush(self) -> None:
        """Write the pending lines, blocking. Lines recorded meanwhile wait for the next call."""
        data = self._unwritten[:]
        del self._unwritten[: len(data)]
        try:
            _append(self.path, bytes(data))
        except OSError as error:
            self._on_failure(describe(error))
        else:
            self._failing = False

    def _on_failure(self, reason: str) -> None:
        if not self._failing:
            log.warning("cannot write the access log %s: %s", self.path, reason)
        self._failing = True


def _append(path: Path | None, data: bytes) -> None:
    if path:
        with open(os.dup(1) if str(path) == "-" else path, "ab") as stream:
            stream.write(data)


def _escaped(text: str) -> str:
    return re.sub(r'[^ -~]|["\\]', lambda found: f"\\x{ord(found[0]):02X}", text)
