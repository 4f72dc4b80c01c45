"""Test repair and pacing, on a simulated network with a virtual clock."""

from math import inf

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from codedcast_coding.codes import erasure, parity
from codedcast_protocol.repair.pacing import START_RATE
from codedcast_protocol.repair.stragglers import DEAF, NARROW, SLOW, STALLED

from ..marks import needs_raptorq
from .simnet import SYMBOL, SimNet, block_of, symbol_of

MB = 1_000_000


def test_without_loss_raptorq_is_never_used(monkeypatch):
    monkeypatch.delattr(erasure, "raptorq")
    net = SimNet(3, rate=5e6)
    net.transfer(0, 1, SYMBOL, SYMBOL + 1, 3 * MB)
    assert net.tally.wire < 1.053 * 3 * MB + 4000


@pytest.mark.parametrize(("loss", "overhead"), [(0.01, 1.085), (0.05, 1.15), (0.3, 1.65)])
def test_random_loss_costs_the_worst_receivers_share_not_the_sum(loss, overhead):
    net = SimNet(12, rate=5e6)
    net.lose(loss)
    net.transfer(2 * MB, 2 * MB)
    assert not any(station.verdict for station in net.stations)
    assert net.tally.wire < overhead * 4 * MB


def test_bursts_reordering_and_duplicates():
    net = SimNet(3, rate=5e6)
    bursty, shuffled, doubled = net.stations
    bursty.copies = lambda datagram: [0.0] * (net.now % 0.2 > 0.05)
    shuffled.copies = lambda datagram: [net.random.uniform(0, 0.02)]
    doubled.copies = lambda datagram: [0.0, 0.003]
    net.transfer(*[MB] * 5, 17)
    assert not any(station.verdict for station in net.stations)
    assert doubled.receiver.dropped >= 5 * MB // SYMBOL


@needs_raptorq
def test_the_tail_is_lost_and_so_is_the_first_repair():
    net, lost = SimNet(2, rate=5e6), []

    def lose_the_end(datagram):
        """Drop the last ten symbols, the next three probes, and the first ten repair symbols."""
        probes = sum(not block_of(each) for each in lost)
        doomed = 90 <= symbol_of(datagram) < 110 if block_of(datagram) else lost and probes < 3
        lost.extend([datagram] * bool(doomed))
        return [] if doomed else [0.0]

    net.stations[0].copies = lose_the_end
    assert net.transfer(100 * SYMBOL) < 1
    assert len(lost) == 23
    assert net.stations[0].verdict is None


def test_no_nonce_is_used_twice():
    net = SimNet(2, rate=5e6)
    net.lose(0.2)
    net.transfer(MB, MB)
    assert len({datagram[:12] for datagram in net.sent}) == len(net.sent)


def test_a_fixed_rate_is_a_cap_on_wire_bytes():
    net = SimNet(1, rate=1e6)
    seconds = net.transfer(*[MB] * 4)
    assert 0.95e6 < net.tally.wire / seconds <= 1e6 * 1.005


@pytest.mark.parametrize("rate", [2.5e6, None])
def test_a_long_round_trip_does_not_idle_the_link(rate):
    net = SimNet(2, rate=rate, link=2.5e6, delay=0.3, queue=0.3)
    net.lose(0.01)
    assert 50 * MB / net.transfer(*[MB] * 50) > 0.8 * 2.5e6


@pytest.mark.parametrize(
    ("link", "queue", "loss"), [(6e6, 0.1, 0), (6e6, 0.1, 0.3), (6e6, 0.005, 0), (1e5, 0.3, 0.05)]
)
def test_the_rate_is_found(link, queue, loss):
    net = SimNet(2, link=link, queue=queue)
    net.lose(loss)
    net.transfer(MB, MB)
    before, size = net.tally.wire, int(max(link, MB / 2))
    assert 5 * size / net.transfer(*[size] * 5) > 0.7 * link * (1 - loss)
    assert net.tally.wire - before < 5 * size * 1.25 / (1 - loss)


@pytest.mark.parametrize("link", [6.25e6, 37.5e6])
def test_a_queue_that_is_shorter_than_a_burst_is_found(link):
    net = SimNet(1, link=link, queue=0.002)
    net.transfer(*[MB] * 12)
    assert net.sender.pacer.is_shallow
    assert 20 * MB / net.transfer(*[MB] * 20) > 0.8 * link


def test_a_fast_link_is_filled():
    net = SimNet(1, link=37.5e6, queue=0.03)
    net.transfer(*[MB] * 12)
    assert 30 * MB / net.transfer(*[MB] * 30) > 0.9 * net.link


def test_it_yields_to_a_flow_that_fills_the_queue_and_then_recovers():
    net = SimNet(1, queue=0.2)
    net.transfer(*[MB] * 5)
    net.standing_queue = 0.08
    net.transfer(*[MB] * 5)
    assert net.sender.pacer.rate < 0.15 * net.link
    net.standing_queue = 0
    net.transfer(*[MB] * 6)
    assert net.sender.pacer.rate > 0.7 * net.link


@pytest.mark.parametrize("verdict", [STALLED, SLOW, DEAF])
def test_one_receiver_in_trouble_does_not_hold_up_the_rest(verdict):
    net = SimNet(4, rate=5e6, buffer=MB)
    victim = net.stations[0]
    if verdict == STALLED:
        net.at(0.5, setattr, victim, "frozen", True)
    else:
        heard = 0.1 if verdict == SLOW else 0
        net.at(0.5, setattr, victim, "copies", lambda d: [0.0] * (net.random.random() < heard))
    net.transfer(*[MB] * 20)
    assert [station.verdict for station in net.stations] == [verdict, None, None, None]
    assert max(station.done_at for station in net.stations) < 20 * MB * 1.052 / 5e6 + 1


def narrow(net, station, mtu, loss=0):
    station.copies = lambda d: [0.0] * (len(d) + 28 <= mtu and net.random.random() >= loss)


@pytest.mark.parametrize("modern", [True, False])
@needs_raptorq
def test_a_path_that_passes_only_small_datagrams_is_given_up(modern):
    net = SimNet(0, rate=5e6)
    narrow(net, station := net.add(modern=modern), 300)
    for _ in range(1 if modern else 2):
        station.verdict = None
        net.transfer(100 * SYMBOL)
    assert station.verdict == DEAF


@settings(max_examples=15)
@given(st.integers(576, 1499), st.sampled_from([0, 0.2]), st.sampled_from([0.001, 0.3]))
def test_any_path_is_found_before_data_is_sent(mtu, loss, delay):
    net = SimNet(2, delay=delay)
    narrow(net, net.stations[0], mtu, loss)
    net.wait(6)
    found, other = (station.peer.path.mtu for station in net.stations)
    assert (mtu - (250 if mtu < 1280 else 40) < found <= mtu, other) == (True, 1500)
    net.transfer(200_000)
    assert not any(station.verdict for station in net.stations)


@pytest.mark.parametrize(("modern", "found"), [(True, 1400), (False, 1280)])
def test_a_path_that_narrows_midway_costs_little(modern, found):
    net = SimNet(0)
    station = net.add(modern=modern)
    net.transfer(MB, MB)
    net.at(net.now + 0.1, narrow, net, station, 1400)
    assert net.transfer(5 * MB) < 2
    assert (station.verdict, station.peer.path.mtu) == (NARROW, found)
    station.verdict, before = None, net.tally.wire
    assert net.transfer(5 * MB) < 2
    assert net.tally.wire - before < 1.15 * 5 * MB


@pytest.mark.parametrize("moment", [0.01, 0.02, 0.03, 0.05])
def test_a_path_that_narrows_is_not_taken_for_a_slow_one(moment):
    net = SimNet(3, rate=5e6)
    net.wait(1)
    net.at(net.now + moment, narrow, net, net.stations[0], 1300)
    net.transfer(8 * MB)
    assert [station.verdict for station in net.stations] == [NARROW, None, None]
    assert net.stations[0].peer.loss < 0.05


def test_what_a_narrow_path_drops_does_not_lower_the_rate():
    net = SimNet(3)
    for station in net.stations:
        narrow(net, station, 1280)
    net.transfer(MB)
    assert {station.verdict for station in net.stations} == {NARROW}
    assert net.sender.pacer.rate >= START_RATE


@pytest.mark.parametrize("moment", [0, 0.02, 0.3, 0.41, 0.55])
def test_paths_that_narrow_unequally_under_data_do_not_lower_the_rate(moment):
    net = SimNet(5)
    for station, mtu in zip(net.stations, (1280, 1000, 1280, 1000, 1280), strict=True):
        net.at(moment, narrow, net, station, mtu)
    net.transfer(5 * MB)
    for station in net.stations:
        station.verdict = None
    assert net.sender.pacer.rate >= START_RATE
    assert net.transfer(MB, MB) < 1.5


@pytest.mark.parametrize("seed", range(4))
def test_the_last_busy_clients_loss_does_not_lower_the_rate(seed):
    net = SimNet(4)
    net.random.seed(seed)
    for station in net.stations[:2]:
        station.copies = lambda datagram: [0.0] * (net.random.random() >= 0.3)
    for _ in range(2):
        net.transfer(3 * MB)
    assert net.transfer(3 * MB) < 3 * MB / 0.7 / net.link / 0.7
    assert net.sender.pacer.rate > 0.8 * net.link


@pytest.mark.parametrize("seed", range(6))
def test_the_rate_recovers_when_a_lossy_client_leaves(seed):
    net = SimNet(2 + seed % 2 * 2)
    net.random.seed(seed)
    net.transfer(MB, MB, MB)
    (lossy := net.stations[0]).copies = lambda datagram: [0.0] * (net.random.random() >= 0.35)
    net.transfer(MB * (1 + seed % 3))
    lossy.verdict = DEAF
    net.sender.drop(lossy.peer)
    net.transfer(200_000)  # This transfer is too small to learn a rate from.
    assert net.sender.pacer.rate > 0.9 * net.link


def test_a_path_that_widens_is_found_again():
    net = SimNet(1)
    narrow(net, net.stations[0], 1300)
    net.wait(3)
    narrow(net, net.stations[0], 1500)
    net.wait(6)
    assert net.stations[0].peer.path.mtu == 1500


@pytest.mark.parametrize("modern", [True, False])
@pytest.mark.parametrize(("link", "loss"), [(6e6, 0.4), (2e4, 0)])
@needs_raptorq
def test_loss_or_a_full_queue_is_not_taken_for_a_narrow_path(modern, link, loss):
    net = SimNet(0, link=link, queue=0.3)
    station = net.add(modern=modern)
    net.lose(loss)
    for size in (300_000, *[3000] * 30):
        net.transfer(size)
    assert (station.verdict, station.peer.path.mtu) == (None, 1500)


@pytest.mark.parametrize(
    ("lacking", "released", "overhead"), [("one", 0, 1.16), ("all", 0, 1.16), ("one", 1, 1.23)]
)
@needs_raptorq
def test_parity_repairs_losses_where_raptorq_is_missing(monkeypatch, lacking, released, overhead):
    if lacking == "all":
        monkeypatch.setattr(erasure, "AVAILABLE", False)
    if not released:
        monkeypatch.delattr(erasure, "raptorq")
    net = SimNet(10, rate=5e6)
    net.add(raptorq=False)
    net.add(modern=not released)
    net.lose(0.05)
    net.transfer(2 * MB, 2 * MB, 1, SYMBOL + 1, 9000)
    assert not any(station.verdict for station in net.stations)
    assert net.tally.wire < overhead * 4 * MB
    assert max(station.peer.loss for station in net.stations) < 0.1


@given(st.integers(1, 3000), st.randoms(use_true_random=True), st.floats(0, 1))
def test_parity_gives_back_a_block_or_nothing(size, random, loss):
    block, symbols = random.randbytes(size), -(-size // 16)
    missing = np.array([random.random() < loss for _ in range(symbols - 1)] + [True])
    damaged = bytes(255 if missing[n // 16] else byte for n, byte in enumerate(block))
    for spare in (0, 30):
        numbers = random.sample(range(9999), int(missing.sum()) + spare)
        sent = dict(zip(numbers, parity.parity_symbols(block, 16, numbers), strict=True))
        found = parity.recover(damaged, 16, missing, sent)
        assert found == block.ljust(16 * symbols, b"\0") or (found is None and not spare)


def test_an_outage_is_only_a_pause():
    net = SimNet(2)
    for station in net.stations:
        net.at(0.5, setattr, station, "frozen", True)
        net.at(4.5, setattr, station, "frozen", False)
    net.transfer(*[MB] * 10)
    assert not any(station.verdict for station in net.stations)


def test_no_more_is_in_flight_than_a_receiver_can_buffer():
    net = SimNet(1, rate=1e9, link=1e9, buffer=170_000, delay=1e-6)
    net.transfer(1000)
    net.stations[0].frozen, before = True, net.tally.wire
    net.transfer(10 * MB)
    assert net.tally.wire - before < 190_000


def test_delivery_goes_before_placement():
    sender = SimNet(1, rate=1e6).sender
    peers = sender.peers.values()
    sender.submit(bytes(MB), peers, SYMBOL, 0, due=inf)
    assert sender.wants_more(0, 0)
    urgent = sender.submit(bytes(MB), peers, SYMBOL, 0)
    blocks = {block_of(sender.poll(0).datagrams[0]) for _ in range(50)}
    assert blocks - {0} == {urgent.first_block}
