"""Tokens: the server certificate's fingerprint and a secret, on one line of a file."""

import hashlib
import re
import ssl
from dataclasses import dataclass, field
from pathlib import Path

from codedcast_coding.errors import CodedcastError, InputError
from codedcast_host.text import describe

from ..control.admin import HELLO, Hello
from ..limits import PROTOCOL_VERSION

ROLES = ("client", "admin")
_EXIT_CODES = {"input": 2, "removed": 3}  # The client's systemd unit does not restart after 3.
_FORM = re.compile(r"codedcast1:(client|admin):([0-9a-f]{64}):([0-9a-f]{64})")


class RefusedError(CodedcastError):
    """One end will not talk to the other. `kind` is as in the Refused message."""

    def __init__(self, reason: str, kind: str = "failed") -> None:
        super().__init__(reason)
        self.kind = kind
        self.exit_code = _EXIT_CODES.get(kind, 1)


@dataclass(frozen=True)
class Token:
    role: str
    fingerprint: bytes
    secret: bytes = field(repr=False)

    def dumps(self) -> bytes:
        return f"codedcast1:{self.role}:{self.fingerprint.hex()}:{self.secret.hex()}\n".encode()

    def greeting(self, role: str, certificate: bytes | None) -> bytes:
        """Return the Hello frame, or raise RefusedError if the certificate is not the token's."""
        if hashlib.sha256(certificate or b"").digest() != self.fingerprint:
            raise RefusedError(
                "the server's certificate does not match the token: "
                "either the address or the token is another server's",
                "token",
            )
        return HELLO.frame(Hello(PROTOCOL_VERSION, role, self.secret))


def read_token(path: Path) -> Token:
    try:
        with path.open("rb") as stream:
            text = stream.read(1024).decode("utf-8-sig", "replace")
    except OSError as error:
        raise InputError(
            f"cannot read the token file {path}: {describe(error)}; a server writes its tokens "
            "in its state folder when it first starts, and --token-file names one"
        ) from None
    found = _FORM.fullmatch(text.strip())
    if found is None:
        raise InputError(f"{path} is not a codedcast token file")
    return Token(found[1], bytes.fromhex(found[2]), bytes.fromhex(found[3]))


def pinning_context() -> ssl.SSLContext:
    """Return a TLS context that accepts any certificate.

    No certificate authority signs a server's certificate, so `Token.greeting` checks its
    fingerprint instead.
    """
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.check_hostname = False
    context.verify_mode = ssl.CERT_NONE
    return context
