"""Making a step's payload from the library's stripes."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import trio

from codedcast_coding.scheduler import Dispatch
from codedcast_coding.steps import ArrayStep, Part, PlainStep, Step, cheapest
from codedcast_coding.stripes import Data, Stripe
from codedcast_protocol.repair.outgoing import Tally

from ..library import Library, Location
from ..library.reading import StripeReader
from ..link.channels import Channel
from ..link.compressing import Compressor, compressed
from ..link.session import Session


class Note(NamedTuple):
    """What the scheduler carries with each want, and gives back with its step."""

    session: Session
    epoch: int
    location: Location
    tally: Tally | None = None  # This is the round's tally, if the want is part of a round.

    @property
    def live(self) -> bool:
        return self.epoch == self.session.route.epoch


def encode(
    dispatch: Dispatch[Note],
    open_reader: Callable[[Iterable[Location]], StripeReader],
    coding: str,
    compressor: Compressor,
) -> tuple[Step, Data, str]:
    """Return the step in its cheapest form, its payload, and the payload's compression.

    This blocks.
    """

    def is_text(stripe: Stripe) -> bool:
        return compressor.is_text(locations[stripe].entry.version, partial(reader.trusted, stripe))

    notes = [want.note for want in dispatch.wants]
    step = cheapest(dispatch.step, raptorq=all(note.session.raptorq for note in notes))
    locations = {note.location.stripe: note.location for note in notes}
    reader = open_reader(locations[stripe] for stripe in step.stripes())
    # XORed text does not compress, so compressed plain text is often smaller than a coded step.
    if coding and (any if isinstance(step, PlainStep) else all)(map(is_text, step.stripes())):
        plain = step if isinstance(step, PlainStep) else PlainStep(tuple(map(Part, step.stripes())))
        payload, used = compressed(plain.encode(reader.checked), coding)
        if plain is step or len(payload) < step.size():
            return plain, payload, used
    # An array step's stripes are not hashed, because that would double the work. A client that
    # finds a stripe wrong asks for it again, plain.
    read = reader.trusted if isinstance(step, ArrayStep) else reader.checked
    return step, step.encode(read), ""


def compression_of(step: Step, payload: Data) -> float:
    """Return the share of a step's size that compression has left."""
    return min(len(payload) / max(step.size(), 1), 1)


class BackgroundEncoder:
    """Encodes the steps that no reader waits for, in a thread that may hang on a volume."""

    def __init__(self, channel: Channel, library: Library) -> None:
        self._channel, self._library, self._thread = channel, library, trio.CapacityLimiter(1)

    async def encode(self, dispatch: Dispatch[Note]) -> tuple[Step, Data, str]:
        """Return the step, its payload and its compression. Raise ChangedError for a bad read."""
        about = self._library.reader, self._channel.coding, self._channel.link.compressor
        return await trio.to_thread.run_sync(
            encode, dispatch, *about, abandon_on_cancel=True, limiter=self._thread
        )
