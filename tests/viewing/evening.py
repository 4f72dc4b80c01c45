"""Join the gateways' read-ahead and the server's delivery loop in memory, on a virtual clock.

Payloads are only counted, never built. Every site holds its `subset(12,3)` share of every stripe.
"""

from collections import Counter
from functools import partial
from math import inf
from types import SimpleNamespace
from unittest import mock

import numpy as np
import trio
import trio.testing

from codedcast.replay.player import Player
from codedcast_client.components import Counters
from codedcast_client.gateway.bodies import InStripes
from codedcast_client.link.downloads import Downloads
from codedcast_client.reading import Streams
from codedcast_coding.codes.arrays import Subset
from codedcast_coding.codes.shares import SlotShare
from codedcast_coding.formats.playlists import may_be_playlist
from codedcast_coding.scheduler import LinkState, SchedulerRules
from codedcast_coding.steps import cheapest
from codedcast_coding.stripes import checksum
from codedcast_protocol.control import messages
from codedcast_server.delivery.loop import DeliveryLoop

MIB = 1 << 20
PACE = MIB / 2  # A film plays this many bytes a second.
ARRAY = Subset(12, 3)
WIRE = 1.057
_ZEROS, _TICK = bytes(MIB), 0.04


class Evening:
    def __init__(self, megabits=50, round_trip=0.002, seed=0):
        self.rate, self.round_trip = megabits * 1e6 / 8, round_trip
        self.random = np.random.default_rng(seed)
        self.files, self.contents, self.uncached = {}, {}, set()
        self.loop = DeliveryLoop(self._share_of, SchedulerRules())
        self.sent, self.delivered, self.players = 0, Counter(), []
        self.arrivals = []  # Each entry is an arrival's time, site and stripe.
        self._sites, self._steps = {}, []

    def add_file(self, path, size, content=None, *, cached=True):
        digests = [checksum(f"{path}/{n}".encode()) for n in range(-(-size // MIB))]
        self.files[path] = messages.Manifest(path, size, 0, b"v", MIB, b"".join(digests))
        self.contents.update(dict.fromkeys(digests, content))
        self.uncached.update([] if cached else digests)
        return path

    def add_title(self, name, seconds, pace=PACE):
        """Add a title with uneven segments of 4 s. Return its playlist and its segments."""
        spread = self.random.lognormal(0, 0.3, seconds // 4)
        sizes = (spread / spread.mean() * 4 * pace).astype(int).tolist()
        paths = [self.add_file(f"{name}/{n}.ts", size) for n, size in enumerate(sizes)]
        text = "#EXTM3U\n#EXT-X-TARGETDURATION:4\n" + "".join(
            f"#EXTINF:4,\n{n}.ts\n" for n in range(len(paths))
        )
        return self.add_file(f"{name}/index.m3u8", len(text), text.encode()), paths

    def run(self, *people):
        """Run the evening. Each person is a delay, an async function, and its arguments."""

        async def later(delay, person, *arguments):
            await trio.sleep(delay)
            await person(*arguments)

        async def main():
            async with trio.open_nursery() as self._nursery:
                for slot in range(ARRAY.slots):
                    await self._add_site(str(slot))
                self._nursery.start_soon(self._link)
                with trio.fail_after(3600):
                    async with trio.open_nursery() as nursery:
                        for person in people:
                            nursery.start_soon(later, *person)
                await trio.sleep(40)  # Run on, so that read-ahead that nobody uses is counted too.
                self._nursery.cancel_scope.cancel()

        async def at_once(call, *arguments, **options):
            return call(*arguments)

        # Use no threads, because the virtual clock would jump ahead while one works.
        with mock.patch("trio.to_thread.run_sync", at_once):
            trio.run(main, clock=trio.testing.MockClock(autojump_threshold=0))
        return self

    @property
    def stalled(self):
        return sum(player.stalled for player in self.players)

    @property
    def start_up(self):
        return max(player.start_up for player in self.players)

    async def get(self, site, path, write=None, span=None, **options):
        async def discard(data):
            await trio.sleep(len(data) / 1e9)

        streams, file = self._sites[str(site)].streams, await self._find(path)
        if may_be_playlist(path):
            await streams.learn_playlist(
                path, file.version, partial(InStripes(streams, file).read, MIB)
            )
        else:
            await streams.copy(file, span or range(file.size), "host", write or discard, **options)

    async def watch_file(self, site, path, pace=PACE, *, ranges=None, hidden=0):
        """Play a file. If `ranges` is given, request that many bytes at a time.

        `hidden` bytes wait in the socket's buffers, so the gateway sees them as already read.
        """
        size = self.files[path].size
        player = self._player(size / pace)

        async def write(data):
            await trio.sleep(max(player.rest(trio.current_time()) - hidden / pace, 0))
            player.on_loaded(len(data) / pace, trio.current_time())

        for start in range(0, size, ranges or size):
            await self.get(site, path, write, range(size)[start : start + (ranges or size)])

    async def watch_title(self, site, playlist, segments):
        player = self._player(4 * len(segments))
        await self.get(site, playlist)
        for path in segments:
            await trio.sleep(player.rest(trio.current_time()))
            await self.get(site, path)
            player.on_loaded(4, trio.current_time())

    def _player(self, length):
        self.players.append(Player(length, trio.current_time()))
        return self.players[-1]

    def _share_of(self, site, digest):
        return None if digest in self.uncached else SlotShare(ARRAY, int(site))

    async def _find(self, path, counted=False):
        await trio.sleep(self.round_trip)
        return self.files[path]

    async def _add_site(self, name):
        queue, arrivals = trio.open_memory_channel(inf)

        def send(message):
            queue.send_nowait((trio.current_time(), message))

        uplink = SimpleNamespace(
            online=True, silent_for=0, rate=self.rate, round_trip=self.round_trip, send=send
        )
        site = self._sites[name] = SimpleNamespace(
            store=SimpleNamespace(share_of=partial(self._share_of, name)),
            counters=Counters(),
            uplink=uplink,
            downloads=Downloads(send),
        )
        site.streams = Streams(site, SimpleNamespace(ahead=self._find))
        await self._nursery.start(site.streams.run)
        self._nursery.start_soon(self._listen, name, arrivals)

    async def _listen(self, name, arrivals):
        async for sent_at, message in arrivals:
            await trio.sleep_until(now := sent_at + self.round_trip / 2)
            match message:
                case messages.Want(path, indices=indices):
                    stripes = [(self.files[path].stripes[n], None) for n in indices]
                    self.loop.add(name, message, stripes, self._sites, now)
                case messages.Retime():
                    self.loop.retime(name, message, now)
                case messages.Unwant(digests):
                    self.loop.scheduler.withdraw(name, digests)

    async def _link(self):
        while True:
            link_state = LinkState(trio.current_time(), self.rate, self.round_trip)
            while ready := self.loop.next_step(link_state, self._has_room):
                dispatch, due = ready
                size = cheapest(dispatch.step).size() * WIRE
                self._steps.append(SimpleNamespace(due=due, left=size, wants=dispatch.wants))
                self.sent += size
                for want in dispatch.wants:
                    self._sites[want.client].downloads.on_announced([want.stripe])
            await trio.sleep(_TICK)
            budget = self.rate * _TICK
            for step in sorted(self._steps, key=lambda step: step.due):
                step.left, budget = step.left - budget, max(budget - step.left, 0)
                if step.left <= 0:
                    self._nursery.start_soon(self._arrive, step.wants)
            self._steps = [step for step in self._steps if step.left > 0]

    def _has_room(self, due):
        return sum(step.left for step in self._steps if step.due <= due) <= 1e5 + self.rate / 10

    async def _arrive(self, wants):
        await trio.sleep(self.round_trip * 1.5)  # The delay includes one round of repair.
        for want in wants:
            stripe = want.stripe
            self.delivered[want.flow] += stripe.size
            self.arrivals.append((trio.current_time(), want.client, stripe))
            data = self.contents[stripe.digest] or _ZEROS[: stripe.size]
            self._sites[want.client].downloads.on_landed([stripe])
            await self._sites[want.client].downloads.deliver(stripe, data)
