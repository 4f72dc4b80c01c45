"""The secrets of the sites' own tokens, and the hashes of revoked secrets."""

import hashlib
import secrets
import threading
from pathlib import Path

from codedcast_coding.errors import CodedcastError
from codedcast_host.files import read_record, write_record
from codedcast_protocol.limits import MAX_CLIENTS, check_name

_FORMAT = 1
_SECRET_BYTES = 32
# The server remembers this many revoked tokens. An older one is still refused, but its client is
# not told that it was removed.
_MOST_REVOKED = 4096


class SiteTokens:
    """Issues and revokes site tokens. A change blocks, and takes effect once it is on disk."""

    def __init__(self, path: Path) -> None:
        self._path, self._lock = path, threading.Lock()
        record = read_record(path, _FORMAT) or {"sites": {}, "revoked": []}
        try:
            sites = {name: bytes.fromhex(secret) for name, secret in record["sites"].items()}
            self._adopt(sites, list(record["revoked"]))
        except (KeyError, TypeError, ValueError, AttributeError):
            raise CodedcastError(
                f"{path} is damaged; restore it, or move it away and give the sites new tokens"
            ) from None

    def __contains__(self, name: str) -> bool:
        return name in self._secrets

    def site_of(self, secret: bytes) -> str | None:
        """Return the name of the site that has this secret, or None.

        The lookup is by hash, so that its timing reveals nothing about any secret.
        """
        return self._sites.get(_hash(secret))

    def was_revoked(self, secret: bytes) -> bool:
        return _hash(secret) in self._revoked

    def issue(self, name: str) -> bytes:
        """Return a site's secret, and create it if the site has none."""
        with self._lock:
            if check_name(name) not in self._secrets:
                if len(self._secrets) >= MAX_CLIENTS:
                    raise CodedcastError(f"the server is at its limit of {MAX_CLIENTS} site tokens")
                self._save(self._secrets | {name: secrets.token_bytes(_SECRET_BYTES)}, [])
            return self._secrets[name]

    def revoke(self, name: str) -> bool:
        """Revoke a site's token, and return whether the site had one."""
        with self._lock:
            sites = dict(self._secrets)
            if secret := sites.pop(name, None):
                self._save(sites, [_hash(secret)])
            return secret is not None

    def _save(self, sites: dict[str, bytes], newly_revoked: list[str]) -> None:
        revoked = (self._revoked + newly_revoked)[-_MOST_REVOKED:]
        written = {name: secret.hex() for name, secret in sites.items()}
        write_record(self._path, _FORMAT, {"sites": written, "revoked": revoked})
        self._adopt(sites, revoked)

    def _adopt(self, sites: dict[str, bytes], revoked: list[str]) -> None:
        self._secrets, self._revoked = sites, revoked
        self._sites = {_hash(secret): name for name, secret in sites.items()}


def _hash(secret: bytes) -> str:
    return hashlib.sha256(secret).hexdigest()
