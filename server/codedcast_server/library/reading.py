"""Reading a step's stripes, for the worker thread that encodes it."""

from collections.abc import Iterable
from dataclasses import dataclass

import trio

from codedcast_coding.stripes import Stripe

from .backend import Part, Reads
from .entry import Entry, Location
from .source import Content, UnavailableError

# This much is read at a time, since a step's stripes can total hundreds of MB.
_BATCH_BYTES = 4 << 20
# A volume lags if a read takes longer than these times per call, per stripe and per byte add up to.
# Any healthy disk is quicker.
_CALL_SECONDS, _SEEK_SECONDS, _BYTE_SECONDS = 0.3, 0.01, 1 / 20e6


@dataclass(eq=False)
class ChangedError(Exception):
    """A file no longer gives the content that it was indexed with."""

    entry: Entry
    fault: str | None = None  # This is set if the file could not be read, so it may be unchanged.


@dataclass(eq=False)
class LaggingError(Exception):
    """A volume is so slow that waiting for it would hold up the others."""

    volumes: set[str]


class StripeReader:
    """Gives stripes to a thread of `trio.to_thread`, reading a few at a time from the source."""

    def __init__(
        self, source: Reads, locations: Iterable[Location], *, patient: bool, own: str | None = None
    ) -> None:
        """Unless `patient` is true, reads raise LaggingError rather than wait for a slow volume.

        They also raise it when a file stalls, and so moves from the reader's `own` volume to
        another.
        """
        self._source, self._patient, self._own = source, patient, own
        self._unread = {location.stripe: location for location in locations}
        self._locations = dict(self._unread)
        self._read: dict[Stripe, Content] = {}
        self._lagging: set[str] = set()

    def checked(self, stripe: Stripe) -> bytes:
        """Return a stripe's bytes. Raise ChangedError if they do not match its digest."""
        if not stripe.matches(data := self._get(stripe)[0]):
            raise ChangedError(self._locations[stripe].entry)
        return data

    def trusted(self, stripe: Stripe) -> bytes:
        """Return a stripe's bytes, and check the digest only if the file's stamp has changed.

        Use this for a client that checks the stripe itself.
        """
        data, stamp = self._get(stripe)
        same = stamp == self._locations[stripe].entry.stamp and len(data) == stripe.size
        return data if same else self.checked(stripe)

    def _get(self, stripe: Stripe) -> Content:
        if stripe not in self._read:
            trio.from_thread.run(self._fetch, self._locations[stripe])
        return self._read[stripe]

    async def _fetch(self, first: Location) -> None:
        """Read this stripe and the next few on its volume."""
        volume, batch, size = self._source.volume(first.entry), [first], first.stripe.size
        self._unread.pop(first.stripe, None)
        for each in list(self._unread.values()):
            if size >= _BATCH_BYTES or self._source.volume(each.entry) != volume:
                break
            batch.append(self._unread.pop(each.stripe))
            size += each.stripe.size
        self._read, parts = {}, [Part(e.entry, e.offset, e.stripe.size) for e in batch]
        timeout = _CALL_SECONDS + len(batch) * _SEEK_SECONDS + size * _BYTE_SECONDS
        answers = None
        async with trio.open_nursery() as nursery:
            if self._own is not None or not self._patient:
                nursery.start_soon(self._until_lagging, batch, timeout, nursery.cancel_scope)
            answers = await self._source.read(parts)
            nursery.cancel_scope.cancel()
        if answers is None:
            raise LaggingError(self._lagging)
        for each, answer in zip(batch, answers, strict=True):
            if answer is None or isinstance(answer, UnavailableError):
                raise ChangedError(each.entry, None if answer is None else str(answer))
            self._read[each.stripe] = answer

    async def _until_lagging(
        self, batch: list[Location], timeout: float, reading: trio.CancelScope
    ) -> None:
        while not self._lagging:
            await trio.sleep(timeout)
            self._lagging = {self._source.volume(each.entry) for each in batch} - {self._own}
        reading.cancel()
