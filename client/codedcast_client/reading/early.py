"""Slices that a slow origin is still sending. A site's readers share the bytes as they arrive."""

from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress

import trio

from codedcast_coding.errors import CodedcastError
from codedcast_coding.stripes import CHUNK_BYTES, checksum
from codedcast_host.tasks import Signal, contained
from codedcast_protocol.caching.keys import SLICE_BYTES
from codedcast_protocol.control.resources import Metadata

from ..link.recent import RecentStripes
from ..lookup.finding import Lookups
from .buffer import Buffer

# Once arriving slices total this size, a reader of another one waits until the server has all of
# that slice.
_MOST_BYTES = 128 << 20
_PIECE_BYTES = 1 << 16


class Arrival:
    """Collects the bytes of one slice as they arrive, from the start of one of its chunks."""

    def __init__(self, metadata: Metadata, position: int) -> None:
        self.metadata, self.number = metadata, position // SLICE_BYTES
        stop = min((self.number + 1) * SLICE_BYTES, metadata.size)
        self.span = range(position - position % CHUNK_BYTES, stop)
        self.content, self.progressed, self.scope = bytearray(), Signal(), trio.CancelScope()
        self.readers, self.ended = 0, False

    async def copy(self, span: range, write: Callable[[bytes], Awaitable[None]]) -> None:
        """Write as much of the span as arrives. Nothing arrives unless the origin is slow."""
        at, stop = span.start - self.span.start, min(span.stop, self.span.stop) - self.span.start
        while at < stop and (at < len(self.content) or not self.ended):
            if data := bytes(self.content[at : min(at + _PIECE_BYTES, stop)]):
                await write(data)
                at += len(data)
            else:
                await self.progressed.wait()


class EarlySlices:
    def __init__(
        self, lookups: Lookups, buffer: Buffer, recent: RecentStripes, nursery: trio.Nursery
    ) -> None:
        self._lookups, self._buffer, self._recent, self._nursery = lookups, buffer, recent, nursery
        self._arrivals: list[Arrival] = []

    @contextmanager
    def open(self, metadata: Metadata, position: int) -> Iterator[Arrival]:
        """Join or start the slice's arrival. The server stops when the last reader leaves."""
        alike = (a for a in self._arrivals if a.metadata.tag == metadata.tag)
        if (arrival := next((a for a in alike if position in a.span), None)) is None:
            arrival = Arrival(metadata, position)
            if sum(len(each.span) for each in self._arrivals) >= _MOST_BYTES:
                arrival.ended = True
                yield arrival
                return
            self._arrivals.append(arrival)
            self._nursery.start_soon(self._receive, arrival)
        arrival.readers += 1
        try:
            yield arrival
        finally:
            arrival.readers -= 1
            if not arrival.readers:
                self._arrivals.remove(arrival)
                arrival.scope.cancel()

    async def _receive(self, arrival: Arrival) -> None:
        """Receive the slice's bytes, and ignore any failure.

        After a failure the readers wait for the whole slice, and that lookup reports any error.
        """
        with arrival.scope, contained("receiving a slice"), suppress(CodedcastError):
            async with self._lookups.arriving(arrival.metadata, arrival.span.start) as pieces:
                while pieces and len(arrival.content) < len(arrival.span):
                    if not (data := await anext(pieces, b"")):
                        break
                    arrival.content += data
                    arrival.progressed.notify()
        arrival.ended = True
        arrival.progressed.notify()
        if len(arrival.content) == len(arrival.span):
            with contained("keeping a slice"), suppress(CodedcastError):
                await self._offer(arrival)

    async def _offer(self, arrival: Arrival) -> None:
        """Offer a slice that arrived early to the cache, once its digests are known."""
        for start in range(0, len(arrival.content), CHUNK_BYTES):
            chunk = bytes(arrival.content[start : start + CHUNK_BYTES])
            self._recent.put(checksum(chunk), chunk)
        manifest = await self._lookups.slice(arrival.metadata, arrival.number, counted=False)
        self._buffer.open(manifest).offer()
