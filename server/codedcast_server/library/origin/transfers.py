"""Fetching a response's content: slice by slice where the origin allows, and never two versions.

A slice's digests are fixed once any reader may have received it. From then on the slice can come
from any response, since it is checked against them. A new slice must be shown to belong to the same
version. The resource's strong validator shows that. Without it, the new slice must come in one
response with all the known slices, and counts only once those have matched. This rule covers
origins without ranges, origins without validators, and mirrors that each have their own validators.
"""

import time
from contextlib import closing
from dataclasses import dataclass, field

import trio
from cachetools import TTLCache

from codedcast_coding.stripes import CHUNK_BYTES, DIGEST_BYTES, checksum
from codedcast_host.tasks import Signal
from codedcast_protocol.caching.decision import Pass, is_failure
from codedcast_protocol.caching.keys import SLICE_BYTES
from codedcast_protocol.caching.variants import is_gzip

from ..backend import Write
from .resource import Access, Resource
from .resources import Resources
from .rules import retry_after, strong_validator
from .spool import Spool
from .upstream import OriginError, OriginResponse, Upstreams

_SLICE_CHUNKS = SLICE_BYTES // CHUNK_BYTES
# A response that brings the rest of the file is read ahead by this share of the spool, up to this
# many slices.
_AHEAD_SHARE, _MOST_AHEAD_SLICES = 1 / 8, 16
# A response is closed if no reader advances for this long. nginx would close it after 60 s.
_IDLE_SECONDS = 50.0
_TRIES = 3
# A file whose read waits longer has stalled, and must not delay its origin's other files.
_STALLED_SECONDS = 0.5
_MOST_STALLED, _SUSPECT_SECONDS = 4096, 60.0
# A retry waits `_RETRY_SECONDS` if the origin sends no Retry-After. There is no retry if the origin
# asks for more than `_LONGEST_RETRY_SECONDS`.
_RETRY_SECONDS, _LONGEST_RETRY_SECONDS = 0.5, 30.0
_RESUMABLE_AHEAD_SLICES = 2  # A response that can be resumed need not be read far ahead.
# A slice's speed is measured for `_SAMPLING_SECONDS`. The slice is slow if, at that speed, the rest
# will take over `_SLOW_SECONDS`.
_SAMPLING_SECONDS, _SLOW_SECONDS = 0.4, 3.0


class RefusedError(OriginError):
    """The origin refuses one URL. Another reader's URL for the same key may still work."""


class VersionError(OriginError):
    def __init__(self) -> None:
        super().__init__("the file has changed at the origin")


@dataclass(eq=False)
class Transfer:
    """One response, which brings the slices from `position` to `stop`."""

    position: int
    stop: int
    first: int  # `first` and `last` are the first and last slice that a reader has waited for.
    last: int
    # The slices from this one on are not yet shown to belong to the same version.
    unconfirmed: int | None = None
    ended: bool = False
    error: OriginError | None = None
    is_first: bool = False  # This is true for the response that brought the metadata.
    response: OriginResponse | None = None  # Its buffer has the start of the next chunk.
    # These are the digests of the chunks of slice `position` that have arrived.
    arrived: list[bytes] = field(default_factory=list)
    began: float = 0  # That slice began to arrive at this time.
    # The last chunk arrived at this time.
    heard_at: float = field(default_factory=trio.current_time)
    # If this is true, the only chunk goes to `content` and not to the spool.
    may_be_object: bool = False
    content: bytes | None = None

    @property
    def received(self) -> int:
        """The number of bytes of slice `position` that have arrived."""
        return len(self.arrived) * CHUNK_BYTES + len(self.response.buffer if self.response else b"")


class Transfers:
    """Runs each transfer in the background, so that readers share it and can leave at any time."""

    def __init__(
        self, origins: Upstreams, resources: Resources, spool: Spool, nursery: trio.Nursery
    ) -> None:
        self._origins = origins
        self._resources, self._spool, self._nursery = resources, spool, nursery
        self._running: dict[Resource, tuple[list[Transfer], Signal]] = {}
        # A stalled resource is remembered for a while. If a retry counted as a recovery, its read
        # would move back to the origin's volume and start again.
        self._stalled = TTLCache[Resource, None](_MOST_STALLED, _SUSPECT_SECONDS, trio.current_time)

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

    async def arriving(self, resource: Resource, number: int) -> Transfer | None:
        """Wait until a slice's digests are known. If the slice is slow, return its transfer."""
        size = min(resource.size - number * SLICE_BYTES, SLICE_BYTES)
        if number not in resource.digests:
            transfer, progressed = self._transfer(resource, number)
            while not (transfer.ended or number in resource.digests):
                elapsed = trio.current_time() - transfer.began
                # Bytes that may yet prove to be of another version must reach no reader.
                is_sure = transfer.unconfirmed is None and (transfer.is_first or resource.validator)
                is_sampled = (
                    transfer.position == number
                    and transfer.response
                    and elapsed > _SAMPLING_SECONDS
                )
                if (
                    is_sure
                    and is_sampled
                    and (size - transfer.received) * elapsed > _SLOW_SECONDS * transfer.received
                ):
                    resource.exposed = {*resource.exposed, number} - resource.digests.keys()
                    return transfer
                await progressed.wait(_SAMPLING_SECONDS / 4)
            _check(transfer, number in resource.digests, 1)
        await self.learn(resource, number)
        return None

    async def stream(
        self, resource: Resource, number: int, sent: int, transfer: Transfer, write: Write
    ) -> None:
        """Write a slice from byte `sent` on, as it arrives.

        If the transfer breaks, the rest is written only once the slice has been fetched again.
        """
        size = min(resource.size - number * SLICE_BYTES, SLICE_BYTES)
        while sent < size:
            index, skip = divmod(sent, CHUNK_BYTES)
            is_arriving = transfer.position == number and transfer.unconfirmed is None
            if is_arriving and not transfer.ended and transfer.response:
                progressed, data = self._running[resource][1], b""
                if (buffered := len(transfer.arrived) * CHUNK_BYTES) <= sent:
                    data = bytes(transfer.response.buffer[sent - buffered : size - buffered])
                elif chunk := await self._spool.get(transfer.arrived[index]):
                    data = chunk[skip:]
                if not data:
                    await progressed.wait(_SAMPLING_SECONDS)
                    continue
            elif transfer.position > number or resource.validator:
                data = (await self.chunk(resource, number * _SLICE_CHUNKS + index))[skip:]
                if transfer.position <= number and not resource.validator:
                    raise VersionError
            else:
                raise transfer.error or VersionError()
            await write(data)
            sent += len(data)

    async def until_ended(self, resource: Resource, transfer: Transfer, seconds: float) -> None:
        with trio.move_on_after(seconds):
            while not transfer.ended:
                await self._running[resource][1].wait()

    @property
    def busy(self) -> bool:
        return bool(self._running or self._stalled)

    def is_stalled(self, resource: Resource) -> bool:
        """Return whether the origin has lately kept a reader waiting for this response's chunks."""
        transfers, earliest = self._running.get(resource, ([], None))[0], trio.current_time()
        earliest -= _STALLED_SECONDS
        if any(t.position <= t.last and t.heard_at < earliest for t in transfers):
            self._stalled[resource] = None
        return resource in self._stalled

    def adopt(self, resource: Resource, stop: int) -> Transfer:
        """Take over an open response that begins at byte 0. The caller must then call `receive`."""
        return self._add(resource, Transfer(0, stop, 0, 0, is_first=True))

    async def receive(
        self, resource: Resource, transfer: Transfer, response: OriginResponse
    ) -> None:
        """Read an adopted response. Any error is left in the transfer."""
        try:
            with self._origins[resource.access.url.route].contained():
                await self._receive(resource, transfer, response)
        except OriginError as error:
            transfer.error = error
        finally:
            self._end(resource, transfer)

    async def receive_unsized(self, resource: Resource, response: OriginResponse) -> None:
        """Read all of a response without a length, which gives the resource its size."""
        origin = self._origins[resource.access.url.route]
        while data := await response.read():
            number, resource.size = resource.size // SLICE_BYTES, resource.size + len(data)
            if resource.size > (limit := origin.settings.unsized_limit):
                raise origin.fail(f"sends more than {limit:,} bytes without saying how many")
            digest = checksum(data)
            resource.digests[number] = resource.digests.get(number, b"") + digest
            await self._spool.put(digest, data)

    def _read_ahead(self, resource: Resource, number: int, place: int) -> None:
        """Fetch the next slice as this one ends, so that no step has to wait for the origin."""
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
            # A reader who seeks must not wait for a response that is still far behind.
            is_far = resource.validator and number > transfer.position + _RESUMABLE_AHEAD_SLICES
            if (transfer.position <= number or held) and number < transfer.stop and not is_far:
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
            with self._origins[resource.access.url.route].contained():
                for access in dict.fromkeys((resource.access, *resource.offered)):
                    try:
                        if not (ranged and await self._request(resource, access, transfer, True)):
                            await self._request(resource, access, transfer, False)
                        return
                    except RefusedError as error:
                        refusal = error
            # No cookie is kept for a small file, so only a reader's own fetch can bring it again.
            if resource.slices == 1 and resource.access.url.route.pass_through:
                raise VersionError
            # The next reader's request goes to the origin, since its token may be better.
            resource.expire()
            raise refusal
        except OriginError as error:
            transfer.error = error
        finally:
            self._end(resource, transfer)

    async def _request(
        self, resource: Resource, access: Access, transfer: Transfer, ranged: bool
    ) -> bool:
        """Send one request and receive its content. Return False if a range cannot be used."""
        url = access.url
        origin, number, size = self._origins[url.route], transfer.position, resource.size
        start, stop = number * SLICE_BYTES, min((number + 1) * SLICE_BYTES, size)
        headers = access.headers + (("range", f"bytes={start}-{stop - 1}"),) * ranged
        with closing(await origin.open(url.absolute, headers)) as response:
            status, gone = response.status, response.status in (404, 410)
            differs = status < 300 and response.size not in (None, size)
            # An origin may answer an expired token with any error, or with a redirect to a notice.
            refuses = (300 <= status < 500 and status != 416) or (differs and response.redirects)
            if status in (401, 403) or (refuses and url.has_ignored_query):
                raise RefusedError(f"the origin no longer gives the file, but answers {status}")
            if gone or status == 416 or differs:
                raise VersionError
            if is_failure(status):
                pause = retry_after(response.headers, time.time()) or _RETRY_SECONDS
                await trio.sleep(pause if pause <= _LONGEST_RETRY_SECONDS else 0)
                passing = pause <= _LONGEST_RETRY_SECONDS
                raise OriginError(f"the origin answers {status}", passing=passing)
            if status not in ((200, 203, 206) if ranged else (200, 203)):
                raise OriginError(f"the origin answers {status}")
            if isinstance(origin.judge(resource.key, response, response.headers, headers), Pass):
                # The response may be private only for this reader.
                if access.headers != resource.selecting:
                    raise RefusedError("the origin no longer lets the file be shared")
                raise VersionError
            if is_gzip(response.headers) != is_gzip(resource.headers):
                raise VersionError
            alike = resource.is_proved_by(response.source, strong_validator(response.headers))
            transfers, progressed = self._running[resource]
            while not alike and resource.is_unchecked:
                if not any(each.is_first for each in transfers):
                    raise VersionError
                await progressed.wait()
            resource.access = access
            if response.status == 206:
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
        ahead = min(ahead, _RESUMABLE_AHEAD_SLICES) if resource.validator else ahead
        for number in range(transfer.position, transfer.stop):
            with trio.move_on_after(_IDLE_SECONDS) as idling:
                while not fresh and number > transfer.last + ahead:
                    await progressed.wait()
            if idling.cancelled_caught:
                return
            spooled = transfer.first <= number <= transfer.last + ahead
            digests = await self._receive_slice(resource, transfer, response, spooled=spooled)
            if number not in resource.digests or resource.digests[number] != digests:
                fresh[number] = digests
            if number + 1 == transfer.stop:
                await response.fill(1)
                if response.buffer:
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
                    return  # The validator that this slice came with has been dropped meanwhile.
                if any(resource.digests.setdefault(n, each) != each for n, each in fresh.items()):
                    raise VersionError
                if fresh:
                    self._resources.on_change(resource)
                fresh.clear()
            transfer.position, transfer.response, transfer.arrived = number + 1, None, []
            progressed.notify()

    async def _receive_slice(
        self, resource: Resource, transfer: Transfer, response: OriginResponse, *, spooled: bool
    ) -> bytes:
        number, progressed = transfer.position, self._running[resource][1]
        transfer.response, transfer.began = response, trio.current_time()
        known, stop = resource.digests.get(number), min((number + 1) * SLICE_BYTES, resource.size)
        for start in range(number * SLICE_BYTES, stop, CHUNK_BYTES):
            await response.fill(size := min(stop - start, CHUNK_BYTES), progressed.notify)
            if len(data := bytes(response.buffer[:size])) < size:
                raise OriginError("the origin's response ends short", passing=True)
            digest = checksum(data)
            if known and not known.startswith(digest, len(transfer.arrived) * DIGEST_BYTES):
                raise VersionError
            if transfer.may_be_object:
                transfer.content = data
            elif spooled:
                await self._spool.put(digest, data)
            del response.buffer[:size]
            transfer.arrived.append(digest)
            transfer.heard_at = trio.current_time()
            progressed.notify()
        return b"".join(transfer.arrived)


def _check(transfer: Transfer, succeeded: bool, tries: int) -> None:
    if not succeeded and transfer.error and (not transfer.error.passing or tries == _TRIES):
        raise transfer.error
    if not succeeded and tries == _TRIES:
        raise OriginError("the spool is too small for so many readers", 503)
