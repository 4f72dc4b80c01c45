"""The server's certificate and tokens, which it creates when it first starts."""

import datetime
import hashlib
import hmac
import secrets
import ssl
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from codedcast_coding.errors import CodedcastError, InputError
from codedcast_host.files import write_atomically
from codedcast_protocol.control.admin import Hello
from codedcast_protocol.limits import PROTOCOL_VERSION
from codedcast_protocol.sockets.tokens import ROLES, RefusedError, Token, read_token

from .site_tokens import SiteTokens

REMOVED = "this client was removed from the server"


class Credentials:
    """Checks each connection's token, and rotates the tokens.

    The constructor and `rotate` block.
    """

    def __init__(self, state: Path, client_copy: Path | None) -> None:
        self._state, self._client_copy = state, client_copy
        path = state / "server.pem"
        if not path.exists():
            write_atomically(path, _self_signed())
        self.context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        self.context.minimum_version = ssl.TLSVersion.TLSv1_3
        self.context.num_tickets = 0
        try:
            self.context.load_cert_chain(path)
            certificate = x509.load_pem_x509_certificate(path.read_bytes())
        except (ssl.SSLError, ValueError):
            raise CodedcastError(
                f"{path} is damaged; restore it, or delete it and hand out the new tokens"
            ) from None
        self._fingerprint = hashlib.sha256(
            certificate.public_bytes(serialization.Encoding.DER)
        ).digest()
        self.sites = SiteTokens(state / "site-tokens.json")
        self._tokens: dict[str, Token] = {}
        for role in ROLES:
            token = read_token(self.path(role)) if self.path(role).exists() else None
            if token and token.fingerprint == self._fingerprint and token.role == role:
                self._tokens[role] = token
            else:
                self.rotate(role)
        self._publish()

    def path(self, role: str) -> Path:
        return self._state / f"{role}.token"

    def token_for(self, name: str) -> Token:
        """Return a site's own token.

        It has the same format as the shared token, so that released clients can read it.
        """
        return Token("client", self._fingerprint, self.sites.issue(name))

    def rotate(self, role: str) -> None:
        if role not in ROLES:
            raise InputError(f"the tokens are {' and '.join(ROLES)}, not {role!r}")
        token = Token(role, self._fingerprint, secrets.token_bytes(32))
        write_atomically(self.path(role), token.dumps())
        self._tokens[role] = token
        self._publish()

    def _publish(self) -> None:
        if self._client_copy and "client" in self._tokens:
            write_atomically(self._client_copy, self._tokens["client"].dumps())

    def check(self, hello: Hello) -> str | None:
        """Check a greeting, and return the site's name if the token belongs to one site.

        Raise RefusedError for a wrong protocol version or token. The admin token is valid for both
        roles, and any other token only for the client role.
        """
        if hello.version != PROTOCOL_VERSION:
            raise RefusedError(
                f"the server speaks protocol {PROTOCOL_VERSION}, not {hello.version}"
            )
        held = [r for r, t in self._tokens.items() if hmac.compare_digest(t.secret, hello.secret)]
        if not (held or (site := self.sites.site_of(hello.secret))):
            if self.sites.was_revoked(hello.secret):
                raise RefusedError(f"{REMOVED}, and its token was revoked", "removed")
            raise RefusedError("the token is wrong, or has been rotated", "token")
        if hello.role not in (*held, "client"):
            raise RefusedError("this command needs admin.token, not a client token", "token")
        return None if held else site


def _self_signed() -> bytes:
    """Return a new private key and its self-signed certificate, as PEM.

    Clients pin the fingerprint, so the certificate's name and dates do not matter.
    """
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "codedcast")])
    certificate = x509.CertificateBuilder(
        issuer_name=name,
        subject_name=name,
        public_key=key.public_key(),
        serial_number=x509.random_serial_number(),
        not_valid_before=datetime.datetime(2000, 1, 1),
        not_valid_after=datetime.datetime(9999, 12, 31),
    ).sign(key, hashes.SHA256())
    pem = serialization.Encoding.PEM
    private = key.private_bytes(
        pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    return private + certificate.public_bytes(pem)
