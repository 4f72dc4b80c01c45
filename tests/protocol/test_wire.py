"""Test the parsers of datagrams, frames and options, on good and hostile input."""

import random
from contextlib import suppress
from dataclasses import fields, replace

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from codedcast import InputError
from codedcast_coding.codes.erasure import repair_symbols
from codedcast_coding.steps import PlainStep
from codedcast_host.units import parse_rate, parse_size
from codedcast_protocol.control import admin, messages
from codedcast_protocol.control.codec import FrameReader, ProtocolError
from codedcast_protocol.limits import check_path
from codedcast_protocol.repair.blocks import Extent
from codedcast_protocol.repair.datagram import Seal
from codedcast_protocol.repair.receiver import Receiver, Report
from codedcast_protocol.sockets.address import parse_address

from ..fuzz_targets import SAMPLES, TARGETS, trains
from ..marks import needs_raptorq

SEAL = Seal(7, bytes(32))


@pytest.mark.parametrize(("codec", "message"), SAMPLES)
def test_messages_survive_any_cutting_of_the_stream(codec, message):
    frames, found = FrameReader(), []
    for byte in codec.frame(message) * 2:
        frames.feed(bytes([byte]))
        if (body := frames.next()) is not None:
            found.append(codec.loads(body))
    assert found == [message, message]


def test_records_may_grow_at_the_end():
    assert admin.COMMAND.loads(msgpack.packb(["Remove", "a", "new field"])) == admin.Remove("a")
    assert admin.COMMAND.loads(msgpack.packb(["Place"])) == admin.Place()
    assert messages.FROM_CLIENT.loads(msgpack.packb(["Browse", 1, "", "", True])).limit == 0


@pytest.mark.parametrize(
    "raw",
    [
        ["Nope"],
        ["Fetch"],
        ["Abort", [-1]],
        ["Abort", [True]],
        ["Fetch", 1, ["../x", 0, 0, b"", 1 << 20, b""]],
        ["Fetch", 1, ["x", 5, 0, b"", 1 << 20, b""]],
        ["Announce", [1, 5, 1440], ["ArrayStep", ["Subset", 4000, 2000], []]],
        ["Announce", [1, 5, 1440], ["ArrayStep", ["Subset", 2, 1], [[], []]], 0],
        ["Announce", [1, 5, 7], ["PlainStep", []]],
        {"a": 1},
    ],
)
def test_malformed_messages_are_refused(raw):
    with pytest.raises(ProtocolError):
        messages.FROM_SERVER.loads(msgpack.packb(raw))


def test_a_huge_frame_is_refused_from_its_length_alone():
    frames = FrameReader()
    frames.feed(b"\xff\xff\xff\xff")
    with pytest.raises(ProtocolError, match="over the limit"):
        frames.next()


@pytest.mark.parametrize("target", TARGETS)
@settings(max_examples=100)
@given(st.data())
def test_mutated_input_is_understood_or_refused(target, data):
    check, seeds = TARGETS[target]
    mutated = bytearray(data.draw(st.sampled_from(seeds())))
    for place, byte in data.draw(
        st.lists(st.tuples(st.integers(0, 9999), st.integers(0, 255)), max_size=4)
    ):
        mutated[place % len(mutated)] = byte
    assert check(bytes(mutated)) in (True, False)


@needs_raptorq
def test_short_forged_foreign_and_replayed_datagrams_are_dropped_and_counted():
    payload = random.Random(0).randbytes(1024)
    good = SEAL.close(1, 1, 0, [payload[:512], payload[512:]])
    earlier_run = Seal(7, bytes([1]) * 32).close(1, 1, 1, [bytes(512)])
    flipped = [
        good[1][:n] + bytes([good[1][n] ^ 1]) + good[1][n + 1 :] for n in range(len(good[1]))
    ]
    bad = [b"", b"x", good[1][:16], good[1][:-1], *earlier_run, *flipped]
    receiver = Receiver(SEAL, 0)
    receiver.expect(Extent(1, 1024, 512))
    receiver.receive(trains([good[0], *bad, good[0]]), 0)
    assert not receiver.payloads
    receiver.receive(trains([good[1]]), 0)
    receiver.receive(trains(good), 0)
    assert list(receiver.payloads) == [(1, payload)]
    assert (receiver.heard, receiver.dropped) == (2, len(bad) + 3)


@pytest.mark.parametrize("lose", [False, True])
@needs_raptorq
def test_a_forgery_among_the_unread_symbols_does_no_harm(lose):
    payload = random.Random(0).randbytes(2048)
    symbols = [payload[n : n + 512] for n in range(0, 2048, 512)]
    good = SEAL.close(1, 1, 0, symbols + repair_symbols(payload, 512, 4))
    forged = SEAL.close(1000, 1, 3, [b""])[0][:16] + bytes(528)
    receiver = Receiver(SEAL, 0)
    receiver.expect(Extent(1, 2048, 512), (np.array([500]), 100))
    receiver.receive(trains([forged, *good[lose:3]]), 0)
    receiver.receive(trains(good[4:]), 0)
    assert receiver.payloads[0][1][500:600] == payload[500:600]
    assert receiver.report(0).sequence == 8


def test_reordered_datagrams_wait_for_their_announcement_too():
    receiver, datagrams = Receiver(SEAL, 0), SEAL.close(1, 1, 0, [bytes(512)] * 10)
    receiver.receive(trains(datagrams[5:]), 0)
    receiver.receive(trains(datagrams[:5] * 2), 0)
    receiver.expect(Extent(1, 5120, 512))
    assert (len(receiver.payloads), receiver.heard, receiver.dropped) == (1, 10, 5)


def test_datagrams_wait_for_their_announcement_in_bounded_memory():
    receiver = Receiver(SEAL, 0)
    for block in range(1, 101):
        receiver.receive(trains(SEAL.close(block * 40, block, 0, [bytes(8000)] * 40)), 0)
    for block in (1, 100):
        receiver.expect(Extent(block, 320_000, 8000))
    assert [step for step, _ in receiver.payloads] == [100]


def test_sizes_rates_and_addresses():
    assert list(map(parse_size, ["0", "2GiB", "500MB", "1.5 kib"])) == [0, 2 << 30, 5 * 10**8, 1536]
    assert parse_rate("200Mbit") == 25e6
    assert parse_address("[::1]:80") == ("::1", 80)
    assert parse_address("example.org", 7) == ("example.org", 7)


@given(st.text(max_size=12) | st.text("0123456789.:[]-kKiMBbit ²", max_size=8))
def test_any_option_is_parsed_or_refused(text):
    for parse in (parse_size, parse_rate, lambda text: parse_address(text, 1).port):
        with suppress(InputError):
            assert parse(text) >= 0


@pytest.mark.parametrize(
    "path", ["", "/etc/passwd", "../a", "a/../../b", "a//b", "a/", ".", "a\0b"]
)
def test_paths_that_could_leave_a_folder(path):
    with pytest.raises(InputError):
        check_path(path)


@given(st.integers(0, 1 << 61), st.booleans(), st.lists(st.text(max_size=9), max_size=3).map(tuple))
def test_the_newest_fields_survive_and_may_be_left_off(number, flag, notes):
    for codec, message in (
        (messages.FROM_CLIENT, Report(1, 0.0, 0.0, 1, 0, 1, widest=number)),
        (messages.FROM_CLIENT, messages.Join("a", b"", 1, number, flag)),
        (messages.FROM_SERVER, messages.Announce(Extent(1, 0, 0), PlainStep(()), parity=flag)),
        (admin.REPLY, admin.Progress("a", notes=notes)),
    ):
        data, last = codec.dumps(message), fields(message)[-1]
        assert codec.loads(data) == message
        older = codec.loads(msgpack.packb(msgpack.unpackb(data)[:-1]))
        assert older == replace(message, **{last.name: last.default})
