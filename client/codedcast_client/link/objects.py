"""Objects' content as it arrives: in a Response, or in a step that is announced before it."""

import trio
from cachetools import TTLCache

from codedcast_coding.stripes import Data, checksum
from codedcast_host.tasks import Signal
from codedcast_protocol.compression import decompress
from codedcast_protocol.control.messages import Announce
from codedcast_protocol.control.objects import MAX_STEP_BYTES, OBJECTS, ObjectStep
from codedcast_protocol.control.resources import Metadata

_MEMORY_BYTES, _ENTRY_BYTES = 8 << 20, 400
# Content is kept this long, because for part of this time the server does not send it again.
_STAY_SECONDS = 30.0


class ArrivingObjects:
    def __init__(self) -> None:
        self._bodies = TTLCache[bytes, bytes](
            _MEMORY_BYTES, _STAY_SECONDS, getsizeof=lambda body: len(body) + _ENTRY_BYTES
        )
        # This maps each step that is on its way to the time of its announcement.
        self._announced: dict[int, float] = {}
        self._landed = Signal()

    def on_announce(self, announce: Announce) -> None:
        self._announced[announce.extent.first_block] = trio.current_time()

    def on_payload(self, announce: Announce, payload: Data) -> tuple[list[Metadata], float]:
        """Keep a step's content. Return the overheard objects, and when the step was announced."""
        step, objects = announce.step, tuple[Metadata, ...]()
        assert isinstance(step, ObjectStep)
        if checksum(payload).startswith(step.checksum):
            coding = announce.coding
            objects = OBJECTS.loads(
                decompress(payload, coding, MAX_STEP_BYTES) if coding else bytes(payload)
            )
        for each in objects:
            self.put(each)
        self._landed.notify()
        overheard = [objects[place] for place in step.overheard if place < len(objects)]
        return overheard, self._announced.pop(announce.extent.first_block, 0)

    def on_reset(self) -> None:
        """Forget the announced steps, which will not arrive."""
        self._announced.clear()
        self._landed.notify()

    def put(self, metadata: Metadata) -> None:
        if len(metadata.body) < _MEMORY_BYTES - _ENTRY_BYTES:
            self._bodies[metadata.tag] = metadata.body

    async def body(self, tag: bytes) -> bytes | None:
        """Wait for the content with this tag. Return None if no step announced so far brings it."""
        awaited = set(self._announced)
        while (body := self._bodies.get(tag)) is None and not awaited.isdisjoint(self._announced):
            await self._landed.wait()
        return body
