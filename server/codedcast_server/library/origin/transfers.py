"""Fetching a response's content: slice by slice where the origin allows, and never two versions.

A slice's digests are fixed once any reader may have had it. From then on it can come from any
response, since it is checked. A slice that is new must be shown to belong to the same version. It
does if it comes with the resource's strong validator. Otherwise it must come in one response with
all the slices that are known, and counts only once those have matched. That covers origins without
ranges, those without validators, and mirrors that each have their own.
"""

from dataclasses import dataclass

import trio

from codedcast_coding.stripes import CHUNK_BYTES, DIGEST_BYTES, checksum
from codedcast_host.tasks import Signal
from codedcast_protocol.caching.decision import Pass
from codedcast_protocol.caching.keys import SLICE_BYTES
from codedcast_protocol.caching.urls import OriginUrl

from .resources import Resource, Resources
from .rules import strong_validator
from .spool import Spool
from .upstream import OriginError, OriginResponse, Upstreams

_SLICE_CHUNKS = SLICE_BYTES // CHUNK_BYTES
_AHEAD_SHARE, _MOST_AHEAD_SLICES = 1 / 8, 16  # Of the spool, for a response that has all the rest.
_IDLE_SECONDS = 50.0  # It is closed if no reader moves on. nginx would do so after 60 s.
_TRIES = 3


class _RefusedError(OriginError):
    """The origin will not serve one URL. Another reader's URL for the same key may do."""


class VersionError(OriginError):
    def __init__(self) -> None:
        super().__init__("the file has changed at the origin")


@dataclass(eq=False)
class Transfer:
    """One response, which brings the slices from `position` to `stop`."""

    position: int
    stop: int
    first: int  # The first and the last slice that somebody has waited for.
    last: int
    unconfirmed: int | None = None  # From this slice on, what it has brought does not count yet.
    ended: bool = False
    error: OriginError | None = None


class Transfers:
    """Runs each in the background, so that a crowd shares it and no reader's leaving ends it."""

    def __init__(
        self, origins: Upstreams, resources: Resources, spool: Spool, nursery: trio.Nursery
    ) -> None:
        self._origins = origins
        self._resources, self._spool, self._nursery = resources, spool, nursery
        self._running: dict[Resource, tuple[list[Transfer], Signal]] = {}

    async def learn(self, resource: Resource, number: int) -> None:
        """Wait until the digests of a slice are known."""
        for tries in range(1, _TRIES + 1):
            if number in resource.digests:
                return
            transfer, progressed = self._transfer(resource, number)
            while not (transfer.ended or number in resource.digests):
                await progressed.wait()
            _check(transfer, number in resource.digests, tries)

    async def chunk(self, resource: Resource, index: int) -> bytes:
        number, place = divmod(index, _SLICE_CHUNKS)
        await self.learn(resource, number)
        digest = resource.digests[number][place * DIGEST_BYTES :][:DIGEST_BYTES]
        self._read_ahead(resource, number, place)
        for tries in range(1, _TRIES + 1):
            if (data := await self._spool.get(digest)) is not None:
                return data
            transfer, progressed = self._transfer(resource, number)
            while not (transfer.ended or transfer.position > number or digest in self._spool):
                await progressed.wait()
            if (data := await self._spool.get(digest)) is not None:
                return data
            _check(transfer, False, tries)
        raise AssertionError("unreachable")

    def adopt(self, resource: Resource, stop: int) -> Transfer:
        """Take over an open response that begins at the start. `receive` must follow."""
        return self._add(resource, Transfer(0, stop, 0, 0))

    async def receive(
        self, resource: Resource, transfer: Transfer, response: OriginResponse
    ) -> None:
        """Read an adopted response. Any error is left in the transfer."""
        try:
            with self._origins[resource.url.route].contained():
                await self._receive(resource, transfer, response)
        except OriginError as error:
            transfer.error = error
        finally:
            self._end(resource, transfer)

    async def receive_unsized(self, resource: Resource, response: OriginResponse) -> None:
        """Read all of a response without a length, which gives the resource its size."""
        origin = self._origins[resource.url.route]
        while data := await response.read():
            number, resource.size = resource.size // SLICE_BYTES, resource.size + len(data)
            if resource.size > (limit := origin.settings.unsized_limit):
                raise origin.fail(f"sends more than {limit:,} bytes without saying how many")
            resource.digests[number] = resource.digests.get(number, b"") + (
                digest := checksum(data)
            )
            await self._spool.put(digest, data)

    def _read_ahead(self, resource: Resource, number: int, place: int) -> None:
        """A step must not wait for the origin, so a slice is fetched as the one before it ends."""
        transfers, progressed = self._running.get(resource, ((), None))
        for transfer in transfers:
            if progressed and transfer.last < number <= transfer.position:
                transfer.last = number
                progressed.notify()
        following = resource.digests.get(number + 1, b"")[:DIGEST_BYTES]
        if place == _SLICE_CHUNKS - 1 and following and following not in self._spool:
            self._transfer(resource, number + 1)

    def _transfer(self, resource: Resource, number: int) -> tuple[Transfer, Signal]:
        if not self._resources.is_readable(resource):
            raise VersionError
        known, running = number in resource.digests, self._running.get(resource, ([], None))[0]
        for transfer in running:
            held = not known and transfer.unconfirmed is not None and transfer.unconfirmed <= number
            if (transfer.position <= number or held) and number < transfer.stop:
                break
        else:
            whole = not (known or resource.validator)
            start, stop = (0, resource.slices) if whole else (number, number + 1)
            transfer = self._add(resource, Transfer(start, stop, number, number))
            self._nursery.start_soon(self._fetch, resource, transfer, not whole)
        transfer.first, transfer.last = min(transfer.first, number), max(transfer.last, number)
        (progressed := self._running[resource][1]).notify()
        return transfer, progressed

    def _add(self, resource: Resource, transfer: Transfer) -> Transfer:
        self._running.setdefault(resource, ([], Signal()))[0].append(transfer)
        return transfer

    def _end(self, resource: Resource, transfer: Transfer) -> None:
        transfers, progressed = self._running[resource]
        transfer.ended = True
        transfers.remove(transfer)
        progressed.notify()
        if not transfers:
            del self._running[resource]
        if isinstance(transfer.error, VersionError):
            self._resources.drop(resource)

    async def _fetch(self, resource: Resource, transfer: Transfer, ranged: bool) -> None:
        try:
            with self._origins[resource.url.route].contained():
                for url in dict.fromkeys((resource.url, *resource.offered)):
                    try:
                        if not (ranged and await self._request(resource, url, transfer, True)):
                            await self._request(resource, url, transfer, False)
                        return
                    except _RefusedError as error:
                        refusal = error
            # The next reader's request goes to the origin, since its token may be better.
            resource.expire()
            raise refusal
        except OriginError as error:
            transfer.error = error
        finally:
            self._end(resource, transfer)

    async def _request(
        self, resource: Resource, url: OriginUrl, transfer: Transfer, ranged: bool
    ) -> bool:
        """Return False if a range will not do."""
        origin, number, size = self._origins[url.route], transfer.position, resource.size
        start, stop = number * SLICE_BYTES, min((number + 1) * SLICE_BYTES, size)
        headers = resource.asked + (("range", f"bytes={start}-{stop - 1}"),) * ranged
        async with origin.get(url.absolute, headers) as response:
            status, gone = response.status, response.status in (404, 410)
            differs = status < 300 and response.size not in (None, size)
            # An origin may answer an expired token with any error, or with a redirect to a notice.
            refuses = (300 <= status < 500 and status != 416) or (differs and response.redirects)
            if status in (401, 403) or (refuses and url.has_ignored_query):
                raise _RefusedError(f"the origin no longer gives the file, but answers {status}")
            if gone or status == 416 or differs:
                raise VersionError
            if status not in ((200, 203, 206) if ranged else (200, 203)):
                raise OriginError(f"the origin answers {status}")
            if isinstance(origin.judge(resource.key, response, response.headers), Pass):
                raise VersionError
            resource.url = url
            if response.status == 206:
                alike = resource.is_proved_by(response.source, strong_validator(response.headers))
                if response.range != (start, stop, size) or not (
                    alike or number in resource.digests
                ):
                    resource.validator = None
                    return False
            else:
                transfer.position, transfer.stop, transfer.unconfirmed = 0, resource.slices, 0
                resource.validator = None
            await self._receive(resource, transfer, response)
        return True

    async def _receive(
        self, resource: Resource, transfer: Transfer, response: OriginResponse
    ) -> None:
        progressed, fresh = self._running[resource][1], dict[int, bytes]()
        ahead = min(max(self._spool.room * _AHEAD_SHARE // SLICE_BYTES, 1), _MOST_AHEAD_SLICES)
        for number in range(transfer.position, transfer.stop):
            with trio.move_on_after(_IDLE_SECONDS) as idling:
                while not fresh and number > transfer.last + ahead:
                    await progressed.wait()
            if idling.cancelled_caught:
                return
            spooled = transfer.first <= number <= transfer.last + ahead
            digests = await self._receive_slice(
                resource, number, response, progressed, spooled=spooled
            )
            if number not in resource.digests or resource.digests[number] != digests:
                fresh[number] = digests
            if number + 1 == transfer.stop and await response.read(1):
                raise VersionError
            if transfer.unconfirmed is None or not any(
                n > number for n in reversed(resource.digests)
            ):
                if (
                    fresh
                    and transfer.unconfirmed is None
                    and number
                    and response.range
                    and not resource.validator
                ):
                    return  # The validator that it came under has been given up meanwhile.
                if any(resource.digests.setdefault(n, each) != each for n, each in fresh.items()):
                    raise VersionError
                if fresh:
                    self._resources.on_change(resource)
                fresh.clear()
            transfer.position = number + 1
            progressed.notify()

    async def _receive_slice(
        self,
        resource: Resource,
        number: int,
        response: OriginResponse,
        progressed: Signal,
        *,
        spooled: bool,
    ) -> bytes:
        digests, known = b"", resource.digests.get(number)
        stop = min((number + 1) * SLICE_BYTES, resource.size)
        for start in range(number * SLICE_BYTES, stop, CHUNK_BYTES):
            if len(data := await response.read(size := min(stop - start, CHUNK_BYTES))) < size:
                raise OriginError("the origin's response ends short", passing=True)
            digests += (digest := checksum(data))
            if known and not known.startswith(digests):
                raise VersionError
            if spooled:
                await self._spool.put(digest, data)
                progressed.notify()
        return digests


def _check(transfer: Transfer, succeeded: bool, tries: int) -> None:
    if not succeeded and transfer.error and (not transfer.error.passing or tries == _TRIES):
        raise transfer.error
    if not succeeded and tries == _TRIES:
        raise OriginError("the spool is too small for so many readers", 503)
