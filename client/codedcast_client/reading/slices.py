"""Reads a large response of an origin, which comes as a series of files called slices."""

from collections.abc import Awaitable, Callable

import trio

from codedcast_coding.errors import CodedcastError
from codedcast_coding.stripes import CHUNK_BYTES
from codedcast_host.tasks import Signal, contained
from codedcast_protocol.caching.keys import SLICE_BYTES
from codedcast_protocol.control.resources import Metadata

from .buffer import BufferedFile
from .early import EarlySlices
from .readers import FileStream

# If a slice is not found within this time plus a round trip, its origin may be slow.
_EARLY_SECONDS = 0.1
# Such a function finds a slice by its number. The flag says whether the request counts towards the
# slice's popularity.
Find = Callable[[int, bool], Awaitable[BufferedFile]]


class SlicedStream(FileStream):
    """Reads ahead for one run, and finds each slice in the background before it is needed."""

    def __init__(
        self,
        metadata: Metadata,
        host: str,
        start: int,
        link: tuple[float | None, float],
        find: Find,
        early: EarlySlices,
        nursery: trio.Nursery,
    ) -> None:
        super().__init__(
            (metadata.name, metadata.tag), metadata.size, CHUNK_BYTES, host, start, link
        )
        self._find, self._nursery, self._found = find, nursery, Signal()
        self._metadata, self._early, self._early_after = metadata, early, _EARLY_SECONDS + link[1]
        # This slice is being passed on as it arrives, so none of its stripes is requested.
        self._passing: int | None = None
        # A slice is None here until it is found.
        self._slices: dict[int, BufferedFile | CodedcastError | None] = {}

    def begin(self, span: range, now: float, *, open_ended: bool) -> bool:
        # Forget the failures of earlier requests, since their cause may have passed.
        self._slices = {n: file for n, file in self._slices.items() if not _has_failed(file)}
        return super().begin(span, now, open_ended=open_ended)

    def locate(self, offset: int) -> tuple[BufferedFile, int] | None:
        self._slices.pop(self.position // SLICE_BYTES - 2, None)
        # Look up the next slice early. Its stripes can be requested only after the origin's delay
        # and a round trip.
        self._look_up(min(offset + min(self.taken, SLICE_BYTES), self._stop - 1) // SLICE_BYTES)
        file = self._look_up(offset // SLICE_BYTES)
        if not isinstance(file, BufferedFile) or offset // SLICE_BYTES == self._passing:
            return None
        return file, offset % SLICE_BYTES // file.manifest.stripe_bytes

    def base(self, offset: int) -> int:
        return offset - offset % SLICE_BYTES

    async def until_located(self, stop: int, write: Callable[[bytes], Awaitable[None]]) -> None:
        number, start = self.position // SLICE_BYTES, self.position
        with trio.move_on_after(self._early_after):
            await self._until_found(number)
        if self._look_up(number) is None:
            self._passing = number
            try:
                with self._early.open(self._metadata, start) as arrival:
                    await arrival.copy(range(start, stop), write)
            finally:
                self._passing = None
            if self.position >= min(stop, arrival.span.stop):
                return
        if isinstance(file := await self._until_found(number), CodedcastError):
            raise file

    async def _until_found(self, number: int) -> BufferedFile | CodedcastError:
        while (file := self._look_up(number)) is None:
            await self._found.wait()
        return file

    def _look_up(self, number: int) -> BufferedFile | CodedcastError | None:
        async def find() -> None:
            with contained("finding a slice") as outcome:
                try:
                    self._slices[number] = file = await self._find(number, counted)
                    if counted:
                        file.offer()
                except CodedcastError as error:
                    self._slices[number] = error
            if outcome.error:
                self._slices[number] = CodedcastError(f"this daemon met {outcome.error}")
            self._found.notify()

        if number not in self._slices:
            self._slices[number], counted = None, number * SLICE_BYTES >= self.position - self.taken
            self._nursery.start_soon(find)
        return self._slices[number]


def _has_failed(file: BufferedFile | CodedcastError | None) -> bool:
    return isinstance(file, CodedcastError) or bool(file and file.download.error)
