"""A certificate for HTTPS, which is read again when its files change."""

import logging
import os
import ssl
from math import inf
from pathlib import Path

import trio

from codedcast_coding.errors import InputError

from ..text import describe

log = logging.getLogger(__name__)

# The files are checked at most this often, and only when a new connection arrives.
_CHECK_SECONDS = 1.0


class Certificate:
    """Holds a TLS certificate. The constructor blocks, and raises InputError for bad files."""

    def __init__(self, chain: Path, key: Path) -> None:
        self._paths, self._checked_at = (chain, key), -inf
        self._seen, self._context = self._validators(), self._load()

    async def wrap(self, socket: trio.SocketStream) -> trio.abc.Stream:
        if (now := trio.current_time()) > self._checked_at + _CHECK_SECONDS:
            self._checked_at = now
            await trio.to_thread.run_sync(self._refresh)
        return trio.SSLStream(socket, self._context, server_side=True, https_compatible=True)

    def _refresh(self) -> None:
        """Reload the files if they have changed, but keep the old certificate if that fails.

        A renewal writes two files, so a pair that does not match may be a renewal in progress.
        """
        if (validators := self._validators()) != self._seen:
            self._seen = validators
            try:
                self._context = self._load()
            except InputError as error:
                log.warning("%s; the old certificate stays", error)
            else:
                log.info("the certificate %s was read again", self._paths[0])

    def _validators(self) -> list[tuple[int, int, int]] | None:
        try:
            return [(s.st_ino, s.st_size, s.st_ctime_ns) for s in map(Path.stat, self._paths)]
        except OSError:
            return None

    def _load(self) -> ssl.SSLContext:
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        context.set_alpn_protocols(["http/1.1"])
        chain, key = self._paths
        try:
            context.load_cert_chain(chain, key, password="")
        except ssl.SSLError:
            raise InputError(
                f"{chain} and {key} must be a matching PEM certificate and key, with no password"
            ) from None
        except OSError as error:
            path = key if os.access(chain, os.R_OK) else chain
            raise InputError(f"cannot read {path}: {describe(error)}") from None
        return context
