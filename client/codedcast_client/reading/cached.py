"""Sends cached stripes cheaply, by reading many in each call to a thread and copying none."""

import mmap
from collections.abc import Awaitable, Callable

import trio

from codedcast_coding.stripes import CHUNK_BYTES, MAX_STRIPE_BYTES, Data, Stripe, stripe_sizes

from ..store import Store
from .readers import FileStream

# All readers share this many buffers, and a paused reader keeps those that it has taken. If none is
# free, the other readers read in small pieces.
_BUFFERS = 32
_PACED_BYTES = 1 << 18  # A slow reader's pace is learned from how it takes pieces of this size.


class CachedRuns:
    """Reads runs of cached stripes into a pool of buffers.

    The buffers are reused, since touching fresh memory costs more than filling it.
    """

    def __init__(self, store: Store) -> None:
        self._store = store
        self._free = [
            memoryview(mmap.mmap(-1, CHUNK_BYTES, mmap.MAP_PRIVATE)) for _ in range(_BUFFERS)
        ]

    async def pass_on(
        self, stream: FileStream, stop: int, readers: int, write: Callable[[Data], Awaitable[None]]
    ) -> int:
        """Write some or all of the cached bytes at the stream's position. Return their number."""
        share = min(max(_BUFFERS // readers, 1), len(self._free))
        stripes, skip = _next_stripes(stream, stop, min(share, MAX_STRIPE_BYTES // CHUNK_BYTES))
        if not stripes:
            return 0
        taken, start = [self._free.pop() for s in stripes for _ in _lengths(s)], stream.position
        try:
            buffers = iter(taken)
            run = [(s, [next(buffers)[:length] for length in _lengths(s)]) for s in stripes]
            for piece in await trio.to_thread.run_sync(self._store.read_each, run):
                part, skip = memoryview(piece)[skip:], max(skip - len(piece), 0)
                part, size = (
                    part[: stop - stream.position],
                    _PACED_BYTES if stream.is_paced else CHUNK_BYTES,
                )
                for offset in range(0, len(part), size):
                    await write(part[offset : offset + size])
        finally:
            self._free += taken
        return stream.position - start


def _next_stripes(stream: FileStream, stop: int, buffers: int) -> tuple[list[Stripe], int]:
    """Return the next cached stripes to read, and how many bytes of the first to skip."""
    stripes, offset, skip = list[Stripe](), stream.position, 0
    while offset < stop and (found := stream.locate(offset)):
        file, index = found
        stripe = file.manifest.stripes[index]
        start = stream.base(offset) + index * file.manifest.stripe_bytes
        # A short range is better served from memory, since its neighbours will follow.
        is_mostly_read = 2 * (min(start + stripe.size, stop) - offset) > stripe.size
        buffers -= len(_lengths(stripe))
        if not (is_mostly_read and buffers >= 0 and file.is_only_cached(index)):
            break
        skip, offset = skip if stripes else offset - start, start + stripe.size
        stripes.append(stripe)
    return stripes, skip


def _lengths(stripe: Stripe) -> list[int]:
    return stripe_sizes(stripe.size, CHUNK_BYTES)
