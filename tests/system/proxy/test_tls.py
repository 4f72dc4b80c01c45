"""Test `--site-tls`, and reaching an origin by its host name."""

import re
import socket
import ssl
from http.client import HTTPSConnection

from ...testbed import MIB, eventually
from ...testbed.deployment import LOOPBACK_NAMES
from ...testbed.origin import Page, make_certificate
from ..origins.helpers import content, front
from .helpers import send


def secure(site, certificate, target, headers=None):
    address = eventually(lambda: re.findall(r"https://([\d.:]+)/", site.log("c000")))[-1]
    context = ssl.create_default_context(cafile=certificate)
    connection = HTTPSConnection(address, timeout=60, context=context)
    connection.request("GET", target, headers=headers or {})
    return connection.getresponse().read()


def tls_options(certificate):
    return "--site-tls", "127.0.0.1:0", "--tls-cert", certificate, "--tls-key", certificate


def test_a_renewed_certificate_is_used_and_a_broken_one_is_not(site, tmp_path):
    first, second = (make_certificate(tmp_path / name) for name in ("first.pem", "second.pem"))
    (used := tmp_path / "used.pem").write_bytes(first.read_bytes())
    (site.library / "a").write_bytes(body := content(3 * MIB))
    site.serve()
    site.add_client(0, *tls_options(used))
    site.wait_ready()
    assert secure(site, first, "/a") == body
    port = int(re.findall(r"https://[\d.]+:(\d+)/", site.log("c000"))[-1])
    with socket.create_connection(("127.0.0.1", port)) as stranger:
        stranger.sendall(b"GET /a HTTP/1.1\r\n\r\n")
    used.write_text("half written")
    eventually(lambda: secure(site, first, "/a") == body and "used.pem" in site.log("c000"))
    used.write_bytes(second.read_bytes())

    def is_renewed():
        try:
            return secure(site, second, "/a") == body
        except ssl.SSLCertVerificationError:
            return False

    eventually(is_renewed)


def test_a_missing_certificate_is_named_at_the_start(site, tmp_path):
    site.serve()
    options = "--name", "a", "--cache-size", 0, "--store", tmp_path / "store"
    done = site.cli("client", *options, *tls_options(tmp_path / "none.pem"), token="client")
    assert done.returncode and "none.pem" in done.stderr and "Traceback" not in done.stderr


def test_an_origin_on_another_port_is_served_by_its_name(site, origin, tmp_path):
    certificate = make_certificate(tmp_path / "site.pem")
    origin.pages["/a"], origin.url = Page(b"a"), f"http://kolibri.test:{origin.server_port}/"
    front(site, origin, clients=0, patch=LOOPBACK_NAMES)
    site.add_client(0, "--site", "127.0.0.1:0", *tls_options(certificate))
    site.wait_ready()
    assert secure(site, certificate, "/a", {"Host": "kolibri.test"}) == b"a"
    assert send(site, "GET", "/a", headers={"Host": "kolibri.test"}).read() == b"a"
