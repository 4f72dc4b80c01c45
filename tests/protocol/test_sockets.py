"""Test real multicast sockets, on loopback."""

import errno
import os
import socket
import time

import pytest
import trio

from codedcast_protocol.sockets.address import Address
from codedcast_protocol.sockets.interfaces import find_interface
from codedcast_protocol.sockets.multicast import GroupReceiver, GroupSender


@pytest.fixture
def pair():
    group, loopback = Address(f"239.254.1.{os.getpid() % 250 + 1}", 7462), find_interface("lo")
    sender, receiver = GroupSender(group, loopback, 0), GroupReceiver(group, "127.0.0.1", loopback)
    yield sender, receiver
    sender.close()
    receiver.close()


async def collect(receiver, count):
    datagrams = []
    with trio.move_on_after(10):
        while len(datagrams) < count:
            datagrams += [bytes(row) for train in (await receiver.receive())[0] for row in train]
    return datagrams


async def test_the_largest_coalesced_batch_arrives_whole(pair):
    batch = [os.urandom(1024) for _ in range(63)] + [os.urandom(65_400 - 63 * 1024)]
    await pair[0].send(batch)
    await pair[0].send([b""])
    assert await collect(pair[1], 65) == [*batch, b""]


@pytest.mark.parametrize("code", [errno.EIO, errno.EINVAL, errno.EMSGSIZE, errno.ENOPROTOOPT])
async def test_offload_that_fails_on_send_is_given_up(pair, monkeypatch, code):
    real, refused = socket.socket.sendmsg, []

    def sendmsg(self, parts, options, *rest):
        if options:
            refused.append(parts)
            raise OSError(code, os.strerror(code))
        return real(self, parts, options, *rest)

    monkeypatch.setattr(socket.socket, "sendmsg", sendmsg)
    batch = [os.urandom(1000) for _ in range(5)]
    await pair[0].send(batch)
    await pair[0].send(batch)
    assert await collect(pair[1], 10) == batch * 2
    assert len(refused) == 1


@pytest.mark.parametrize("jump", [0, 0.5, 1e8, -1e8])
async def test_a_datagram_is_dated_by_the_kernel_unless_the_clock_has_jumped(
    pair, monkeypatch, jump
):
    await pair[0].send([b"first"])
    await pair[1].receive()  # The first request for a timestamp turns the kernel's timestamps on.
    await trio.sleep(0.1)
    before = trio.current_time()
    await pair[0].send([b"second"])
    await trio.sleep(0.1)
    waited = trio.current_time()
    monkeypatch.setattr(time, "time", lambda real=time.time: real() + jump)
    _, arrived_at = await pair[1].receive()
    assert (arrived_at > before - 0.01, arrived_at < waited) == (True, not jump)
