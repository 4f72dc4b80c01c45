"""Test unauthenticated connections, wrong tokens, and paths that lead where they must not."""

import os
import shutil
import socket
import ssl
from contextlib import ExitStack
from dataclasses import replace

import pytest

from codedcast_protocol.control import admin
from codedcast_protocol.limits import MAX_UNAUTHENTICATED
from codedcast_protocol.sockets.address import parse_address
from codedcast_protocol.sockets.tokens import pinning_context, read_token

from ..testbed import MIB, eventually, overriding


def connect(site, context=None):
    plain = socket.create_connection(parse_address(site.address), 30)
    return (context or pinning_context()).wrap_socket(plain)


def answer(site, data):
    with connect(site) as secure:
        secure.sendall(data)
        return admin.REPLY.loads(secure.recv(4096)[4:])


def test_tokens_and_certificates(site):
    site.serve()
    good = read_token(site.state / "admin.token")
    (site.state / "wrong.token").write_bytes(replace(good, secret=bytes(32)).dumps())
    (site.state / "foreign.token").write_bytes(replace(good, fingerprint=bytes(32)).dumps())
    promoted = replace(read_token(site.state / "client.token"), role="admin")
    (site.state / "promoted.token").write_bytes(promoted.dumps())
    for token, cause in (
        ("absent", "no token file"),
        ("wrong", "the token is wrong"),
        ("foreign", "certificate does not match"),
        ("client", "needs admin.token"),
        ("promoted", "needs admin.token"),
    ):
        done = site.cli("round", "--random", token=token)
        assert (done.returncode, cause in done.stderr) == (1, True), done.stderr
    for token, cause in (
        ("wrong", "the token is wrong"),
        ("foreign", "certificate does not match"),
    ):
        done = site.cli("client", "--name", "a", "--cache-size", 0, token=token)
        assert (done.returncode, cause in done.stderr) == (1, True), done.stderr
    assert not site.status().clients

    old = pinning_context()
    old.minimum_version = old.maximum_version = ssl.TLSVersion.TLSv1_2
    with pytest.raises(OSError, match=r"(?i)protocol|eof|reset"):
        connect(site, old)


def test_rotation_voids_the_old_token_and_clients_pick_up_the_new(site):
    path = site.write("file", 1000)
    site.serve()
    copy = shutil.copy(site.state / "client.token", site.folder / "copy.token")
    name = site.add_client(0, "--token-file", copy)
    site.wait_ready()
    assert site.cli("rotate", "client").returncode == 0
    eventually(lambda: "has been rotated" in site.log(name))
    assert site.client(name).state == "offline"
    shutil.copy(site.state / "client.token", copy)
    site.round({name: path})

    shutil.copy(site.state / "admin.token", site.state / "old.token")
    site.cli("rotate", "admin")
    assert (site.cli("status", token="old").returncode, site.cli("status").returncode) == (1, 0)


def test_strangers_are_dropped_and_counted(site):
    path = site.write("file", MIB)
    site.start(1, 0)
    secret = read_token(site.state / "admin.token").secret
    assert "over the limit" in answer(site, b"\x7f\xff\xff\xff").reason
    assert "malformed" in answer(site, b"\0\0\0\3abc").reason
    assert "protocol 1" in answer(site, admin.HELLO.frame(admin.Hello(99, "admin", secret))).reason
    greeting = admin.HELLO.frame(admin.Hello(1, "admin", secret))
    assert "over the limit" in answer(site, greeting + b"\xff\xff\xff\xff").reason

    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as forger:
        forger.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton("127.0.0.1"))
        forger.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, 0)
        for size in range(50):
            forger.sendto(os.urandom(size), parse_address(site.group))
    with ExitStack() as silent:
        address = parse_address(site.address)
        crowd = [
            silent.enter_context(socket.create_connection(address, 10))
            for _ in range(MAX_UNAUTHENTICATED + 20)
        ]
        assert crowd[0].recv(1) == b""
        site.round({"c000": path})
        assert site.status().refused_connections >= 20
    assert site.client("c000").dropped_datagrams >= 50


def test_a_silent_connection_is_closed(site):
    site.serve(patch=overriding("codedcast_protocol.limits", GREETING_SECONDS=2))
    with connect(site) as silent:
        assert silent.recv(1) == b""


def test_the_limit_on_clients(site):
    site.serve(patch=overriding("codedcast_protocol.limits", MAX_CLIENTS=1))
    site.add_client(0)
    site.wait_ready()
    assert site.processes[site.add_client(0)].wait(30) == 1
    assert "limit of 1 clients" in site.log("c001")


def test_nothing_is_read_or_written_outside(site):
    secret = site.folder / "outside" / "secret"
    secret.parent.mkdir()
    secret.write_text("secret")
    site.state = site.library / "state"
    site.write("sub/file", 100)
    site.write("swapped", 6)
    (site.library / "link").symlink_to(secret)
    (site.library / "folder").symlink_to(secret.parent)
    (site.library / "token").symlink_to("state/admin.token")
    os.mkfifo(site.library / "pipe")
    site.start(1, 0, gateways=True)
    assert site.status().files == 2
    (site.library / "swapped").unlink()
    (site.library / "swapped").symlink_to(secret)
    for path in (
        "../outside/secret",
        str(secret),
        "link",
        "folder/secret",
        "pipe",
        "swapped",
        "token",
        "state/admin.token",
    ):
        assert "no such file" in site.request({"c000": path}).requests[0].error
        assert site.get("c000", "/files/" + path.replace(".", "%2e")).status == 404

    (site.output("c000") / "sub").symlink_to(secret.parent)
    assert site.request({"c000": "sub/file"}).failed
    assert list(secret.parent.iterdir()) == [secret]
