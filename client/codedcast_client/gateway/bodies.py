"""Response bodies, whose bytes may be in stripes, in slices, in memory or still arriving."""

from abc import ABC, abstractmethod
from collections.abc import AsyncIterator

from codedcast_coding.stripes import Data
from codedcast_protocol.caching.keys import SLICE_BYTES, CacheKey
from codedcast_protocol.caching.status import Presence
from codedcast_protocol.compression import DecodingError, Gunzip
from codedcast_protocol.control.messages import Manifest
from codedcast_protocol.control.resources import Metadata

from ..errors import RequestError
from ..lookup.knowledge import Knowledge
from ..reading import Streams, Write


class Body(ABC):
    size: int
    # A body that is not seekable is sent whole. If it is passed through, the origin has already
    # applied any range.
    seekable = True

    @abstractmethod
    async def copy(self, span: range, host: str, write: Write, *, open_ended: bool = False) -> None:
        """Write these bytes to the reader at `host`. `open_ended` means its range had no end."""

    async def presence(self, span: range) -> Presence:
        return Presence.WHOLE

    async def read(self, limit: int) -> bytes | None:
        """Return all of the content, or None if a body of unknown size exceeds the limit."""
        content = bytearray()

        async def keep(data: Data) -> None:
            content.extend(data)

        await self.copy(range(self.size), "", keep)
        return bytes(content)


class InMemory(Body):
    def __init__(self, content: bytes) -> None:
        self._content, self.size = content, len(content)

    async def copy(self, span: range, host: str, write: Write, *, open_ended: bool = False) -> None:
        await write(memoryview(self._content)[span.start : span.stop])


class InObject(InMemory):
    """Holds a small object's content. After a HEAD request, only the size may be known."""

    def __init__(self, metadata: Metadata) -> None:
        self._content, self.size = metadata.body, max(metadata.size, len(metadata.body))

    async def read(self, limit: int) -> bytes | None:
        return self._content if len(self._content) == self.size else None


class InStripes(Body):
    def __init__(self, streams: Streams, manifest: Manifest) -> None:
        self._streams, self._manifest, self.size = streams, manifest, manifest.size

    async def copy(self, span: range, host: str, write: Write, *, open_ended: bool = False) -> None:
        await self._streams.copy(self._manifest, span, host, write, open_ended=open_ended)

    async def presence(self, span: range) -> Presence:
        return self._streams.presence(self._manifest, span)


class InSlices(Body):
    def __init__(self, streams: Streams, knowledge: Knowledge, metadata: Metadata) -> None:
        self._streams, self._knowledge = streams, knowledge
        self._metadata, self.size = metadata, metadata.size

    async def copy(self, span: range, host: str, write: Write, *, open_ended: bool = False) -> None:
        await self._streams.copy_slices(self._metadata, span, host, write, open_ended=open_ended)

    async def presence(self, span: range) -> Presence:
        key, found = CacheKey.parse(self._metadata.name), set[Presence]()
        numbers = range(span.start // SLICE_BYTES, -(-span.stop // SLICE_BYTES))
        for number, known in enumerate(
            await self._knowledge.slices(key, self._metadata.tag, numbers)
        ):
            if isinstance(known, Manifest):
                start = numbers[number] * SLICE_BYTES
                own = range(max(span.start - start, 0), min(span.stop - start, known.size))
                found.add(self._streams.presence(known, own))
            else:
                found.add(Presence.WHOLE if known else Presence.NONE)
        return found.pop() if len(found) == 1 else Presence.PARTIAL


class PassedThrough(Body):
    """Streams a response from the server to one reader. Its size may not be known."""

    size, seekable = 0, False

    def __init__(self, pieces: AsyncIterator[bytes]) -> None:
        self._pieces, self._start = pieces, bytearray()

    async def copy(self, span: range, host: str, write: Write, *, open_ended: bool = False) -> None:
        if self._start:
            await write(self._start)
        async for data in self._pieces:
            await write(data)

    async def read(self, limit: int) -> bytes | None:
        async for data in self._pieces:
            self._start += data
            if len(self._start) > limit:
                return None
        return bytes(self._start)


class Decoded(Body):
    """Decompresses a gzipped body. The decoded size is not known until all of it has been sent."""

    size, seekable = 0, False

    def __init__(self, encoded: Body) -> None:
        self._encoded = encoded

    async def copy(self, span: range, host: str, write: Write, *, open_ended: bool = False) -> None:
        async def decode(data: Data) -> None:
            for piece in decoder.feed(data):
                await write(piece)

        decoder = Gunzip()
        try:
            await self._encoded.copy(range(self._encoded.size), host, decode)
            decoder.finish()
        except DecodingError as error:
            raise RequestError(str(error), 502) from None
