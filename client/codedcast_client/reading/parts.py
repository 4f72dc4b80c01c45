"""Reading a large resource of an origin, which comes as a row of files: its parts."""

from collections.abc import Awaitable, Callable

import trio

from codedcast_coding.errors import CodedcastError
from codedcast_coding.stripes import CHUNK_BYTES
from codedcast_host.tasks import Signal
from codedcast_protocol.control.resources import Head
from codedcast_protocol.origins.keys import PART_BYTES

from .buffer import BufferedFile
from .readers import FileStream

Find = Callable[[int, bool], Awaitable[BufferedFile]]  # By number, and whether to count it.


class PartedStream(FileStream):
    """Read-ahead for one run. It finds each part in the background, before its stripes are due."""

    def __init__(
        self,
        head: Head,
        host: str,
        start: int,
        link: tuple[float | None, float],
        find: Find,
        nursery: trio.Nursery,
    ) -> None:
        super().__init__((head.name, head.tag), head.size, CHUNK_BYTES, host, start, link)
        self._find, self._nursery, self._found = find, nursery, Signal()
        self._parts: dict[int, BufferedFile | CodedcastError | None] = {}  # None until it is found.

    def begin(self, span: range, now: float, *, open_ended: bool) -> bool:
        # What went wrong for an earlier request may be over.
        self._parts = {n: part for n, part in self._parts.items() if not _has_failed(part)}
        return super().begin(span, now, open_ended=open_ended)

    def locate(self, offset: int) -> tuple[BufferedFile, int] | None:
        self._parts.pop(self.position // PART_BYTES - 2, None)
        # The origin's time and a round trip must pass before any stripe of a part can be asked for.
        self._look_up(min(offset + min(self.taken, PART_BYTES), self._stop - 1) // PART_BYTES)
        part = self._look_up(offset // PART_BYTES)
        if not isinstance(part, BufferedFile):
            return None
        return part, offset % PART_BYTES // part.manifest.stripe_bytes

    def base(self, offset: int) -> int:
        return offset - offset % PART_BYTES

    async def until_located(self) -> None:
        while (part := self._look_up(self.position // PART_BYTES)) is None:
            await self._found.wait()
        if isinstance(part, CodedcastError):
            raise part

    def _look_up(self, number: int) -> BufferedFile | CodedcastError | None:
        async def find() -> None:
            try:
                self._parts[number] = part = await self._find(number, counted)
                if counted:
                    part.offer()
            except CodedcastError as error:
                self._parts[number] = error
            self._found.notify()

        if number not in self._parts:
            self._parts[number], counted = None, number * PART_BYTES >= self.position - self.taken
            self._nursery.start_soon(find)
        return self._parts[number]


def _has_failed(part: BufferedFile | CodedcastError | None) -> bool:
    return isinstance(part, CodedcastError) or bool(part and part.download.error)
