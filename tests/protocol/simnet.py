"""A sender and receivers joined by a simulated network, on a virtual clock."""

import heapq
import random
from dataclasses import replace
from itertools import count

from codedcast_protocol.repair.datagram import Seal, symbol_size
from codedcast_protocol.repair.outgoing import Tally
from codedcast_protocol.repair.receiver import Receiver
from codedcast_protocol.repair.sender import Sender
from tests.fuzz_targets import trains

MTU, SYMBOL, OVERHEAD = 1500, 1440, 74
HEADERS = 42


def block_of(datagram):
    return int.from_bytes(datagram[8:14], "big")


def symbol_of(datagram):
    return int.from_bytes(datagram[14:16], "big")


class Station:
    """A station is a receiver, with the loss and delay of its own part of the network."""

    def __init__(self, net, name, buffer, modern=True, raptorq=True):
        self.peer = net.sender.add_peer(name, buffer, MTU, modern=modern, raptorq=raptorq)
        self.receiver = Receiver(net.sender.seal, 0.0)
        # This function returns the extra delay of each copy of a datagram that arrives.
        self.copies = lambda datagram: [0.0]
        self.frozen = False
        self.payloads, self.done_at, self.verdict = [], None, None


class SimNet:
    def __init__(self, stations, *, rate=None, link=6.25e6, queue=0.1, delay=0.001, buffer=3 << 20):
        """The link carries `link` bytes a second and queues up to `queue` seconds of them.

        A packet takes `delay` seconds in each direction.
        """
        self.now, self.link, self.queue, self.delay = 0.0, link, queue, delay
        self.random, self.tally = random.Random(0), Tally()
        self.sender = Sender(Seal(7, bytes(32)), rate, OVERHEAD)
        self.stations = [Station(self, str(number), buffer) for number in range(stations)]
        self.sent, self.standing_queue = [], 0.0
        self._events, self._order, self._link_free_at, self._pending = [], count(), 0.0, []
        self._held = False
        self.at(0, self._tick)

    def at(self, time, action, *arguments):
        heapq.heappush(self._events, (time, next(self._order), action, arguments))

    def add(self, **abilities):
        self.stations.append(Station(self, str(len(self.stations)), 3 << 20, **abilities))
        return self.stations[-1]

    def wait(self, seconds):
        until = self.now + seconds
        while self.now < until:
            self._advance()

    def _advance(self):
        self.now, _, action, arguments = heapq.heappop(self._events)
        action(*arguments)

    def lose(self, share):
        for station in self.stations:
            station.copies = lambda datagram: [0.0] * (self.random.random() >= share)

    def transfer(self, *sizes, limit=300):
        """Send payloads of these sizes to every station, and return the seconds that it took."""
        payloads, started = [self.random.randbytes(size) for size in sizes], self.now
        self._pending = list(payloads)
        while self._pending or self.sender.steps:
            assert self.now < started + limit, "the transfer hangs"
            self._advance()
        for station in self.stations:
            if station.verdict is None:
                assert [payload for _, payload in sorted(station.payloads)] == payloads
            station.payloads.clear()
        return self.now - started

    def _tick(self):
        for peer, verdict in self.sender.verdicts(self.now):
            self.stations[int(peer.name)].verdict = verdict
            self.sender.drop(peer)
            self.stations[int(peer.name)].receiver.reset()
        if round(self.now / 0.002) % 200 == 0:
            for station in self.stations:
                self._report(station)
        self._pump()
        self.at(self.now + 0.002, self._tick)

    def _pump(self):
        while self._pending and self.sender.wants_more(self.now, 0):
            audience = [station for station in self.stations if station.verdict is None]
            peers, payload = [station.peer for station in audience], self._pending.pop(0)
            size = symbol_size(min((peer.path.mtu for peer in peers), default=MTU), 4)
            extent = self.sender.submit(payload, peers, size, self.now, tallies=[self.tally])
            for station in audience:
                parity = station.peer in self.sender.steps[extent.first_block].by_parity
                arrival = self.now + self.delay + self._queued()
                self.at(arrival, self._announce, station, extent, parity)
        if not self._held and (burst := self.sender.poll(self.now)):
            self._held = True
            self.at(burst.at, self._transmit, burst.datagrams)

    def _queued(self):
        return max(self._link_free_at - self.now, 0) + self.standing_queue

    def _transmit(self, datagrams):
        self._held = False
        self.sent += datagrams
        for datagram in datagrams:
            if self._queued() <= self.queue:
                self._link_free_at = (
                    max(self._link_free_at, self.now) + (len(datagram) + HEADERS) / self.link
                )
                for station in self.stations:
                    for extra in station.copies(datagram):
                        self.at(
                            self.now + self._queued() + self.delay + extra,
                            self._arrive,
                            station,
                            datagram,
                        )
        self._pump()

    def _announce(self, station, extent, parity):
        station.receiver.expect(extent, parity=parity)
        self._collect(station)

    def _arrive(self, station, datagram):
        if not station.frozen:
            station.receiver.receive(trains([datagram]), self.now)
            self._collect(station)

    def _collect(self, station):
        while station.receiver.payloads:
            station.payloads.append(station.receiver.payloads.popleft())
            station.receiver.finish(station.payloads[-1][0])
            station.done_at = self.now
        if station.receiver.report_due:
            self._report(station)

    def _report(self, station):
        if not station.frozen:
            report = station.receiver.report(self.now)
            report = report if station.peer.modern else replace(report, widest=0)
            self.at(self.now + self.delay, self._hear, station, report)

    def _hear(self, station, report):
        self.sender.on_report(station.peer, report, self.now)
        self._pump()
