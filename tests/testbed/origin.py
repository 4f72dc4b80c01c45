"""A web server for the tests, which misbehaves on demand."""

import hashlib
import re
import socket
import ssl
import struct
import threading
import time
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from ipaddress import ip_address
from itertools import count
from math import inf
from urllib.parse import quote, unquote_to_bytes

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec


@dataclass
class Page:
    """A page describes one of the origin's responses.

    `etag` is strong, weak, none, fixed (the same for any content), or fickle (new each time).
    """

    body: bytes = b""
    headers: dict = field(default_factory=dict)
    status: int = 200
    etag: str = "strong"
    ranges: bool = True
    length: bool = True
    # A fault is an offset in the body and what the response does there: it ends short, resets,
    # stalls or goes on for ever.
    fault: tuple[int, str] | None = None
    delay: float = 0
    pace: float = inf  # The body is sent at this many bytes a second.
    gate: threading.Event | threading.Barrier | None = None  # The response waits for this.


class Published(dict):
    """This mapping holds the pages that were set, and falls back on a folder's current files."""

    def __init__(self, folder, headers):
        self.folder, self.headers = folder, headers

    def get(self, path, default=None):
        if (bare := path.partition("?")[0]) in self:
            return super().get(path, self[bare])
        try:
            return Page((self.folder / bare[1:]).read_bytes(), self.headers)
        except OSError:
            return super().get(path, default)


class Origin(ThreadingHTTPServer):
    """The origin serves `pages`, whose keys are paths with or without a query.

    A page that is a function is called with the request's handler. A page that is bytes is sent as
    it is, with no regard for HTTP.
    """

    daemon_threads, request_queue_size = True, 128
    reads_bodies = True
    closes_tls = True  # If this is true, the origin sends TLS's closing alert.

    def __init__(self, certificate=None, host="127.0.0.1"):
        super().__init__((host, 0), _Handler)
        self.pages, self.requests, self.sent, self.down = {}, [], 0, False
        self.authority = f"{host}:{self.server_port}"
        self.url, self.serials = f"http{'s' * bool(certificate)}://{self.authority}/", count()
        if certificate:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(certificate)
            self.socket = context.wrap_socket(self.socket, True, False)
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def __exit__(self, *error):
        self.shutdown()
        self.server_close()

    def shutdown_request(self, request):
        if isinstance(request, ssl.SSLSocket) and self.closes_tls:
            with suppress(OSError, ValueError):
                request.settimeout(1)
                request.unwrap()
        super().shutdown_request(request)

    def handle_error(self, request, address):
        pass  # The server under test closes connections when it has had enough.

    def asked(self, path):
        """Return the headers of each request for `path`."""
        return [headers for target, headers in self.requests if target.partition("?")[0] == path]


class _Handler(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def log_message(self, *arguments):
        pass

    def do_GET(self):
        origin = self.server
        # Use the raw path, because http.server would merge two leading slashes.
        self.path = self.requestline.split()[1]
        origin.requests.append((self.path, self.headers))
        if origin.down:
            self._reset()
            return
        self.body = self._read_body() if origin.reads_bodies else None
        spellings = self.path, (path := self.path.split("?")[0]), quote(unquote_to_bytes(path))
        missing = Page(b"not here", status=404)
        page = next(filter(None, map(origin.pages.get, spellings)), missing)
        page = page(self) if callable(page) else page
        if isinstance(page, bytes):
            self.wfile.write(page)
            self.close_connection = True
            return
        time.sleep(page.delay)
        if page.gate:
            page.gate.wait(60)
        status, span, headers = page.status, range(len(page.body)), dict(page.headers)
        digest = hashlib.md5(page.body).hexdigest()
        tags = {"strong": digest, "weak": digest, "fixed": "same", "none": None}
        if status == 200 and (tag := tags.get(page.etag, f"mirror{next(origin.serials)}")):
            headers["ETag"] = "W/" * (page.etag == "weak") + f'"{tag}"'
        wanted = re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers["Range"] or "")
        if status == 200 and self.headers["If-None-Match"] == headers.get("ETag", 0):
            status, span = 304, range(0)
        elif status == 200 and wanted and page.ranges:
            span = span[int(wanted[1]) : int(wanted[2] or len(span)) + 1]
            status, part = (206, f"{span[0]}-{span[-1]}") if span else (416, "*")
            headers["Content-Range"] = f"bytes {part}/{len(page.body)}"
        if status != 304:
            headers |= {"Content-Length": len(span)} if page.length else {"Connection": "close"}
        self.send_response(status)
        for name, value in headers.items():
            for each in value if isinstance(value, list) else [value]:
                self.send_header(name, str(each))
        self.end_headers()
        at, fault = page.fault if page.fault and page.fault[0] in span else (span.stop, None)
        step = int(min(1 << 18, page.pace / 20))
        for start in range(span.start, at, step) if self.command != "HEAD" else ():
            size = self.wfile.write(page.body[start : min(start + step, at)])
            time.sleep(size / page.pace)
            # Add in a separate statement, because other threads also count during the write.
            origin.sent += size
        self._misbehave(fault)

    do_CONNECT = do_HEAD = do_POST = do_PUT = do_DELETE = do_OPTIONS = do_PROPFIND = do_GET

    def _read_body(self):
        if self.headers["Transfer-Encoding"] != "chunked":
            body = self.rfile.read(size := int(self.headers["Content-Length"] or 0))
            assert len(body) == size
            return body
        pieces = []
        while size := int(self.rfile.readline(), 16):
            pieces.append(self.rfile.read(size + 2)[:-2])
        self.rfile.readline()
        return b"".join(pieces)

    def _misbehave(self, fault):
        self.close_connection |= fault is not None
        if fault == "reset":
            self._reset()
        elif fault == "stall":
            time.sleep(30)
        elif fault in ("endless", "trickle"):
            with suppress(OSError):
                for _ in range(600):
                    self.wfile.write(bytes(1 << 20 if fault == "endless" else 1))
                    time.sleep(0.05 * (fault == "trickle"))

    def _reset(self):
        self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.close_connection = True
        socket.close(self.connection.detach())


def make_certificate(path, *names):
    """A self-signed one for 127.0.0.1 and `names`, with its key. It serves as its own CA file."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "test origin")])
    hosts = x509.SubjectAlternativeName(
        [x509.IPAddress(ip_address("127.0.0.1")), *map(x509.DNSName, names)]
    )
    dates = now - timedelta(1), now + timedelta(1)
    draft = x509.CertificateBuilder(name, name, key.public_key(), 1, *dates)
    pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
    certificate = draft.add_extension(hosts, critical=False).sign(key, hashes.SHA256())
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain)
    path.write_bytes(certificate.public_bytes(pem) + secret)
    return path
