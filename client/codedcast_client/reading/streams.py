"""Passes bytes on to each of the gateway's readers, and shares memory among them."""

import logging
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from typing import TypeVar
from weakref import WeakValueDictionary

import trio

from codedcast_coding.errors import CodedcastError
from codedcast_coding.formats import playlists
from codedcast_coding.scheduler import Urgency
from codedcast_coding.stripes import Data
from codedcast_host.tasks import contained
from codedcast_host.text import printable
from codedcast_protocol.caching.status import Presence
from codedcast_protocol.control.messages import Manifest
from codedcast_protocol.control.resources import Metadata

from ..components import Client
from ..lookup.finding import Lookups
from .buffer import Buffer, BufferedFile
from .cached import CachedRuns
from .early import EarlySlices
from .pace import HEAD_START_SECONDS, MOST_AHEAD_BYTES, Playback, is_quick
from .readers import FileStream, Viewing, WholeStream
from .slices import SlicedStream
from .small import SmallFiles
from .tracks import Position, Tracks

log = logging.getLogger(__name__)

Write = Callable[[Data], Awaitable[None]]
_Reader = FileStream | Viewing
_Stream = TypeVar("_Stream", bound=FileStream)

_ALL_AHEAD_BYTES = 96 << 20
_MOST_IDLE = 256  # This many idle streams and viewings are kept in case their readers return.
# Each reader holds one piece in memory while it pauses. The readers share the first amount, and
# each piece's size stays between the other two.
_ALL_PIECES_BYTES, _LEAST_PIECE_BYTES, _MOST_PIECE_BYTES = 4 << 20, 1 << 14, 1 << 18
_TICK_SECONDS, _HEAD_START_TICK_SECONDS = 0.25, 0.02


class Streams:
    """Copies files to the gateway's readers, and drives their read-ahead."""

    def __init__(self, client: Client, lookups: Lookups) -> None:
        self._lookups, self._buffer, self._tracks = lookups, Buffer(client), Tracks()
        self._counters, self._uplink = client.counters, client.uplink
        self._cached = CachedRuns(client.store)
        self._readers: dict[_Reader, None] = {}  # The least recently used reader comes first.
        self._allowance, self._memory_pressure = MOST_AHEAD_BYTES, False
        self._nursery: trio.Nursery
        self._early: EarlySlices
        self._parsing = trio.CapacityLimiter(1)
        self._learning: WeakValueDictionary[str, trio.Lock] = WeakValueDictionary()
        self._recent, self._copying = client.downloads.recent, 0
        self._small, self.is_segment = SmallFiles(client.store), self._tracks.has_segment

    async def run(self, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        """Update deadlines on a timer, since a reader that has paused causes no events."""
        async with trio.open_nursery() as self._nursery:
            self._early = EarlySlices(self._lookups, self._buffer, self._recent, self._nursery)
            task_status.started()
            while True:
                await trio.sleep(_TICK_SECONDS)
                with contained("reading ahead"):
                    self._divide_memory()
                for reader in list(self._readers):
                    with contained("reading ahead") as outcome:
                        self._claim(reader)
                    if outcome.error:
                        self._drop(reader)

    def presence(self, manifest: Manifest, span: range) -> Presence:
        """Say how much of these bytes is in the store or in memory."""
        if self._small.has(manifest):
            return Presence.WHOLE
        file, stride = self._buffer.open(manifest), manifest.stripe_bytes
        indices = range(span.start // stride, -(-span.stop // stride))
        if all(map(file.is_here, indices)):
            return Presence.WHOLE
        some = any(file.is_here(index) or file.coded(index) for index in indices)
        return Presence.PARTIAL if some else Presence.NONE

    async def learn_playlist(
        self, path: str, version: bytes, read: Callable[[], Awaitable[bytes]]
    ) -> None:
        """Read and parse a playlist unless this version is known. Concurrent calls do it once."""
        async with self._learning.setdefault(path, trio.Lock()):
            if self._tracks.knows(path, version):
                return
            try:
                playlist = await trio.to_thread.run_sync(
                    playlists.parse_playlist, path, await read(), limiter=self._parsing
                )
            except playlists.PlaylistError as error:
                # A query may hold a reader's token.
                name, reason = path.partition("?")[0], str(error).partition("?")[0]
                log.info("%s is served as a plain file: %s", printable(name), printable(reason))
                playlist = playlists.Playlist()
            self._tracks.learn(path, version, playlist)

    async def copy(
        self, manifest: Manifest, span: range, host: str, write: Write, *, open_ended: bool = False
    ) -> None:
        """Write these bytes to the reader at `host`. `open_ended` means its range had no end."""
        if not span:
            return
        if not self.is_segment(manifest.path) and (data := await self._small.read(manifest)):
            self._counters.hit_bytes += len(span)
            await write(memoryview(data)[span.start : span.stop])
            return
        file, now = self._buffer.open(manifest), trio.current_time()
        if span.start == 0:
            file.offer()
        position = self._tracks.locate(manifest.path, span)
        viewing = position and self._viewing(position, file, host)
        stream = WholeStream(file, host, span.start, self._link)
        stream = stream if viewing else self._continued(stream)
        first = stream.begin(span, now, open_ended=open_ended) and viewing not in self._readers
        if not viewing and stream.wants_chunks(span):
            self._drop(stream)  # The stream must claim no whole stripe during the lookup.
            chunks = await self._lookups.in_chunks(manifest)
            stream.chunks = self._buffer.open(chunks) if chunks else None
        if not (position and viewing):
            await self._serve(stream, span, write, first=first)
            return
        stream.due = viewing.playback.plays_at(position.segment)
        viewing.requests += 1
        self._touch(viewing)
        try:
            if first and self.presence(manifest, span) == Presence.WHOLE:
                await self._head_start(viewing)
            await self._serve(stream, span, write, first=first, viewing=viewing)
        finally:
            viewing.requests -= 1
            viewing.playback.on_delivered(position.segment, trio.current_time())

    async def copy_slices(
        self, metadata: Metadata, span: range, host: str, write: Write, *, open_ended: bool = False
    ) -> None:
        """Do as `copy` does, for a response that comes in slices."""

        async def find(number: int, counted: bool) -> BufferedFile:
            return self._buffer.open(await self._lookups.slice(metadata, number, counted=counted))

        if span:
            parts = self._link, find, self._early, self._nursery
            stream = self._continued(SlicedStream(metadata, host, span.start, *parts))
            first = stream.begin(span, trio.current_time(), open_ended=open_ended)
            await self._serve(stream, span, write, first=first)

    @property
    def _link(self) -> tuple[float | None, float]:
        return self._uplink.rate, self._uplink.round_trip

    async def _head_start(self, viewing: Viewing) -> None:
        """Hold back a cached first segment until the second has arrived, unless the link is quick.

        On a slow link, a player that started at once on a title's cached opening would then stall.
        """
        with trio.move_on_after(HEAD_START_SECONDS):
            self._claim(viewing)
            while viewing.lacks_next and self._uplink.online and not is_quick(*self._link):
                await trio.sleep(_HEAD_START_TICK_SECONDS)

    async def _serve(
        self,
        stream: FileStream,
        span: range,
        write: Write,
        *,
        first: bool,
        viewing: Viewing | None = None,
    ) -> None:
        self._touch(stream)
        self._copying += 1
        try:
            self._divide_memory()
            stream.on_need(trio.current_time())
            await stream.until_located(span.stop, partial(_hand_on, stream, write))
            # The stream must claim these stripes before the viewing releases them.
            self._claim(stream, first=first)
            if viewing:
                self._claim(viewing)
            await self._pass_on(stream, span, write)
        finally:
            self._copying -= 1
            stream.end(now := trio.current_time(), complete=stream.position == span.stop)
            if viewing or stream.expired(now):
                self._drop(stream)
            else:
                self._claim(stream)

    async def _pass_on(self, stream: FileStream, span: range, write: Write) -> None:
        counters, last = self._counters, None
        stream.on_need(asked_at := trio.current_time())
        while stream.position < span.stop:
            if (found := stream.locate(stream.position)) is None:
                await stream.until_located(span.stop, partial(_hand_on, stream, write))
                continue
            file, index = found
            if (file, index) != last:
                last = file, index
                self._claim(stream)
            hand_on = partial(_hand_on, stream, write)
            if size := await self._cached.pass_on(stream, span.stop, self._copying, hand_on):
                counters.hit_bytes += size
                asked_at = trio.current_time()
                continue
            share = max(_ALL_PIECES_BYTES // self._copying, _LEAST_PIECE_BYTES)
            size = min(share, _MOST_PIECE_BYTES, span.stop - stream.position)
            offset = (stream.position - stream.base(stream.position)) % file.manifest.stripe_bytes
            if part := await file.read(index, offset, size, begun=stream.position > span.start):
                if index in file.arrived:
                    counters.waited_seconds += trio.current_time() - asked_at
                else:
                    counters.hit_bytes += len(part)
                await _hand_on(stream, write, part)
                asked_at = trio.current_time()

    def _continued(self, new: _Stream) -> _Stream:
        """Return the existing run that continues at the start of `new`, or else `new` itself."""
        streams = (
            s for s in self._readers if isinstance(s, type(new)) and s.content == new.content
        )
        near = [s for s in streams if s.host == new.host and s.continues_at(new.position)]
        return min(near, key=lambda s: s.position - new.position, default=new)

    def _viewing(self, position: Position, file: BufferedFile, host: str) -> Viewing:
        now = trio.current_time()
        viewings = [v for v in self._readers if isinstance(v, Viewing) and v.host == host]
        near = {v: distance for v in viewings if (distance := v.distance(position)) is not None}
        playback = Playback(position.segment, self._uplink.rate, now)
        new = Viewing(position, host, self._look_up, playback)
        viewing = min(near, key=near.__getitem__, default=new)
        viewing.on_request(position, file, now)
        # A viewer who seeks or chooses another title does not say that it has left the old viewing,
        # so the old one's read-ahead stops. But if several viewings are under way, viewers share
        # the address, and a new viewing says nothing about the others.
        kind = position.family[1]
        alike = [v for v in viewings if v.position.family[1] == kind and not v.paused(now)]
        if viewing is new and len(playing := [v for v in alike if not v.is_doubted]) == 1:
            playing[0].is_doubted = playing[0].idle
            self._claim(playing[0])
        return viewing

    def _look_up(self, viewing: Viewing, path: str) -> None:
        async def look_up() -> None:
            # If the lookup fails, the player's own request will show why.
            with contained(f"reading ahead to {path}"), suppress(CodedcastError):
                if manifest := await self._lookups.ahead(path):
                    viewing.on_found(self._buffer.open(manifest))
                if viewing in self._readers:
                    self._claim(viewing)

        self._nursery.start_soon(look_up)

    def _claim(self, reader: _Reader, *, first: bool = False) -> None:
        claims = reader.claims(
            self._allowance, trio.current_time(), memory_pressure=self._memory_pressure
        )
        undated = reader.urgency if isinstance(reader, FileStream) else Urgency.BULK
        self._buffer.claim(reader, claims, Urgency.OPENING if first else undated)

    def _touch(self, reader: _Reader) -> None:
        self._readers.pop(reader, None)
        self._readers[reader] = None

    def _drop(self, reader: _Reader) -> None:
        self._readers.pop(reader, None)
        self._buffer.claim(reader, {})

    def _divide_memory(self) -> None:
        """Drop the readers that are gone, and divide the memory evenly among the rest."""
        now = trio.current_time()
        self._memory_pressure = (room := _ALL_AHEAD_BYTES - self._buffer.size) < 0
        self._recent.trim(room)
        idle = [reader for reader in self._readers if reader.idle]
        for age, reader in enumerate(reversed(idle)):
            stale = self._memory_pressure and reader.paused(now)
            if stale or age >= _MOST_IDLE or reader.expired(now):
                self._drop(reader)
        windows = sorted(reader.window for reader in self._readers if not reader.paused(now))
        left = _ALL_AHEAD_BYTES
        self._allowance = MOST_AHEAD_BYTES
        for served, window in enumerate(windows):
            if window > (share := left // (len(windows) - served)):
                self._allowance = min(share, MOST_AHEAD_BYTES)
                break
            left -= window


async def _hand_on(stream: FileStream, write: Write, data: Data) -> None:
    """Write to the reader, and let its stream learn its pace from how long that takes."""
    stream.on_offer(trio.current_time())
    await write(data)
    stream.on_taken(len(data), now := trio.current_time())
    stream.on_need(now)
