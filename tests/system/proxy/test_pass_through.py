"""Test writes, cookies and credentials, with and without `--pass-through`."""

import hashlib
import socket
import threading
from http.client import HTTPConnection

import pytest

from ...testbed import MIB, eventually
from ...testbed.origin import Origin, Page
from ..origins.helpers import HOUR, content, front, get, outcome, read
from ..test_site import PORTS
from .helpers import open_front, send


def echo(request):
    return Page(f"{request.command} {hashlib.md5(request.body).hexdigest()}".encode(), status=201)


def raw(site, text):
    host, port = site.gateway("c000", "site").split(":")
    with socket.create_connection((host, int(port)), 30) as connection:
        connection.sendall(text.encode())
        return connection.makefile("rb").readline()


def test_without_it_nothing_of_the_reader_leaves_the_site(site, origin):
    origin.pages["/a"] = Page(b"a", {"Set-Cookie": "id=1"})
    front(site, origin)
    reply = send(site, "POST", "/web/a", b"x")
    assert reply.status == 405 and b"--pass-through" in reply.read()
    reply = get(site, "a", {"Cookie": "id=2", "Authorization": "Basic eA==", "X-Own": "1"})
    assert reply.read() == b"a" and reply.getheader("Set-Cookie") is None
    assert len(origin.requests) == 1
    assert not {"Cookie", "Authorization", "X-Own"} & {
        name.title() for name in origin.asked("/a")[0]
    }


def test_any_method_and_body_reaches_the_origin_once(site, origin):
    origin.pages["/a"] = echo
    site.write("own.txt", 10)
    open_front(site, origin, folder=True)
    cases = [("POST", b""), ("PUT", b"x"), ("DELETE", b""), ("PROPFIND", content(70_000))]
    for method, body in [*cases, ("PUT", content(9 * MIB + 1)), ("GET", b"query")]:
        for given in (body, iter([body[:5], body[5:]]))[: 1 + bool(body)]:
            origin.requests.clear()
            reply = send(site, method, "/web/a", given)
            assert reply.read().decode() == f"{method} {hashlib.md5(body).hexdigest()}"
            assert reply.status == 201 and "codedcast" in reply.getheader("Via")
            assert ["codedcast" in each["Via"] for each in origin.asked("/a")] == [True]
    assert send(site, "PUT", "/own.txt", b"x").status == 405
    assert send(site, "TRACE", "/web/a").status == 405


def test_ambiguous_framing_is_refused(site, origin):
    open_front(site, origin)
    for framing in (
        "Content-Length: 4\r\nTransfer-Encoding: chunked",
        "Content-Length: 4\r\nContent-Length: 5",
        "Content-Length: +4",
    ):
        request = f"POST /web/a HTTP/1.1\r\nHost: a\r\n{framing}\r\n\r\n0\r\n\r\n"
        assert b" 400 " in raw(site, request)
    assert not origin.requests


def test_a_write_invalidates_its_urls_at_every_site(site, origin):
    def write(request):
        origin.pages |= {"/a": Page(b"new", HOUR), "/b": Page(b"new", HOUR)}
        return Page(status=303, headers={"Location": "/b"})

    origin.pages |= {path: Page(b"old", HOUR) for path in ("/a", "/b", "/a/c")}
    open_front(site, origin, clients=2, cache=8 * MIB)
    for at in site.names:
        assert [read(site, path, at=at) for path in ("a", "b", "a/c")] == [b"old"] * 3
    origin.pages["/a"] = write
    reply = send(site, "POST", "/web/a", b"x")
    assert reply.status == 303 and reply.getheader("Location").endswith("/web/b")
    assert read(site, "a") == read(site, "b") == b"new"
    eventually(lambda: read(site, "a", at="c001") == read(site, "b", at="c001") == b"new")
    assert read(site, "a/c") == b"old" and len(origin.asked("/a/c")) == 1


def test_the_operators_credentials_go_with_no_write(site, origin):
    origin.pages["/a"] = Page(b"a")
    open_front(site, origin, 'headers = { Authorization = "Bearer the-operators" }')
    assert read(site, "a") == send(site, "POST", "/web/a", b"x").read() == b"a"
    headers = {"X-Forwarded-Host": "other.test", "X_HTTP_Method_Override": "DELETE"}
    assert read(site, "a", headers | {"Cache-Control": "no-cache"}) == b"a"
    tokens = [each["Authorization"] for each in origin.asked("/a")]
    assert tokens == ["Bearer the-operators", None, "Bearer the-operators"]
    assert not any(name in origin.asked("/a")[-1] for name in headers)


def test_cookies_stay_with_their_origin_under_prefixes(site, origin):
    with Origin() as top:
        cookies = ["id=web; Path=/; Domain=web.test; HttpOnly", "b=2; Path=/shop"]
        origin.pages["/in"] = Page(headers={"Set-Cookie": cookies})
        top.pages["/in"] = Page(headers={"Set-Cookie": "secret=top; Path=/"})
        more = f'[[origin]]\nprefix = ""\nurl = "{top.url}"\npass-through = true\n'
        open_front(site, origin, more)
        own = get(site, "in").headers.get_all("Set-Cookie")
        assert own == ["id=web; Path=/web/; HttpOnly", "b=2; Path=/web/shop"]
        # A browser sends the root origin's cookies with every request, since their path is /.
        given = own[:1] + send(site, "GET", "/in").headers.get_all("Set-Cookie")
        jar = [each.partition(";")[0] for each in given]
        read(site, "page", {"Cookie": "; ".join(jar)})
        send(site, "GET", "/page", headers={"Cookie": "; ".join(jar[1:])}).read()
        assert origin.asked("/page")[0]["Cookie"] == "id=web"
        assert top.asked("/page")[0]["Cookie"] == "secret=top"
        read(site, "same", {"Cookie": "; ".join(["secret=top", *jar[1:]])})
        assert origin.asked("/same")[0]["Cookie"] == "secret=top"


@pytest.mark.parametrize("sent", ["all", "half"])
def test_a_post_that_a_reconnection_cuts_gets_an_error_and_is_not_sent_again(site, origin, sent):
    origin.pages |= {"/pay": Page(b"paid", gate=(gate := threading.Event())), "/a": Page(b"a")}
    open_front(site, origin)
    reader = HTTPConnection(site.gateway("c000", "site"), timeout=60)
    reader.request(
        "POST", "/web/pay", bytes(1000), {"Content-Length": 1000 * (1 + (sent == "half"))}
    )
    eventually(lambda: origin.requests)
    site.kill("server")
    site.restart("server")
    reply = reader.getresponse()
    assert reply.status in (502, 503) and reply.getheader("Retry-After") is None
    gate.set()
    site.wait_ready()
    assert read(site, "a") == b"a" and len(origin.asked("/pay")) == 1


def test_a_reader_who_leaves_midway_leaves_no_short_body_at_the_origin(site, origin):
    stored = []
    origin.pages["/a"] = lambda request: stored.append(request.body) or Page(b"ok")
    open_front(site, origin)
    reader = HTTPConnection(site.gateway("c000", "site"), timeout=60)
    reader.request("PUT", "/web/a", b"5\r\nshort\r\n", {"Transfer-Encoding": "chunked"})
    eventually(lambda: origin.requests)
    reader.close()
    assert send(site, "PUT", "/web/a", b"whole").read() == b"ok"
    assert stored == [b"whole"]


def test_an_origin_may_refuse_an_upload_before_it_has_read_it(site, origin):
    origin.reads_bodies = False
    origin.pages["/a"] = Page(b"log in", {"Connection": "close"}, status=401)
    open_front(site, origin)
    assert outcome(send(site, "PUT", "/web/a", bytes(5 * MIB))) == 401


def test_a_released_client_still_reads_from_an_open_origin(site, origin, release):
    origin.pages["/a"] = Page(text := b"some text " * 5000, HOUR)
    open_front(site, origin, clients=0)
    site.add_client(0, *PORTS[2:], patch=release)
    site.wait_ready()
    assert site.get("c000", "web/a").read() == text


def test_a_signed_range_goes_as_it_is_and_a_head_keeps_its_length(site, origin):
    def signed(request):
        if request.headers["Authorization"] != f"covers {request.headers['Range']}":
            return Page(b"bad signature", status=403)
        return Page(content(1000), {"Cache-Control": "public, max-age=3600"})

    origin.pages["/a"] = signed
    open_front(site, origin)
    headers = {"Authorization": "covers bytes=10-19", "Range": "bytes=10-19"}
    assert read(site, "a", headers) == content(1000)[10:20]
    assert get(site, "a", {"Authorization": "x"}, "HEAD").getheader("Content-Length") == "13"


def test_a_write_works_and_invalidates_after_a_restart_of_the_server(site, origin):
    origin.pages["/a"] = Page(b"none", HOUR, 404)
    open_front(site, origin)
    assert read(site, "a") == 404
    writer = HTTPConnection(site.gateway("c000", "site"), timeout=60)
    writer.request("PUT", "/web/a", headers={"Content-Length": MIB})
    site.kill("server")
    site.restart("server")
    site.wait_ready()
    origin.pages["/a"] = Page(b"new", HOUR)
    writer.send(bytes(MIB))
    assert writer.getresponse().status == 200 and read(site, "a") == b"new"
