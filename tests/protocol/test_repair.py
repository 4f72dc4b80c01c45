"""Repair and pacing, on a simulated network with a virtual clock."""

from math import inf

import pytest

from codedcast_coding import erasure
from codedcast_protocol.repair.stragglers import DEAF, SLOW, STALLED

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


def test_the_tail_is_lost_and_so_is_the_first_repair():
    net, lost = SimNet(2, rate=5e6), []

    def lose_the_end(datagram):
        """The last ten symbols, the probes that follow, and the first ten repair symbols."""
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


def test_a_path_that_passes_only_small_datagrams_is_given_up():
    net = SimNet(1, rate=5e6)
    net.stations[0].copies = lambda datagram: [0.0] * (len(datagram) < 1000)
    net.transfer(100 * SYMBOL)
    assert net.stations[0].verdict == DEAF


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
