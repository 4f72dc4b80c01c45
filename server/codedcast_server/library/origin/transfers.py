"""Fetching a resource's content: part by part where the origin allows, and never two versions.

A part's digests are fixed once any reader may have had it. From then on it can come from any reply,
since it is checked. A part that is new must be shown to belong to the same version. It does if it
comes with the resource's strong validator. Otherwise it must come in one reply with all the parts
that are known, and counts only once those have matched. That covers origins without ranges, those
without validators, and mirrors that each have their own.
"""

from dataclasses import dataclass

import trio

from codedcast_coding.stripes import CHUNK_BYTES, DIGEST_BYTES, checksum
from codedcast_host.tasks import Signal
from codedcast_protocol.origins.keys import PART_BYTES

from .resources import Resource, Resources
from .rules import judge, strong_validator
from .spool import Spool
from .upstream import OriginError, Reply, Upstream

_PART_CHUNKS = PART_BYTES // CHUNK_BYTES
_AHEAD_SHARE, _MOST_AHEAD_PARTS = 1 / 8, 16  # Of the spool, for a reply that has all the rest.
_IDLE_SECONDS = 50.0  # It is closed if no reader moves on. nginx would do so after 60 s.
_TRIES = 3


class VersionError(OriginError):
    def __init__(self) -> None:
        super().__init__("the file has changed at the origin")


@dataclass(eq=False)
class Transfer:
    """One reply, which brings the parts from `position` to `stop`."""

    position: int
    stop: int
    first: int  # The first and the last part that somebody has waited for.
    last: int
    unconfirmed: int | None = None  # From this part on, what it has brought does not count yet.
    ended: bool = False
    error: OriginError | None = None


class Transfers:
    """Runs each in the background, so that a crowd shares it and no reader's leaving ends it."""

    def __init__(self, resources: Resources, spool: Spool, nursery: trio.Nursery) -> None:
        self._resources, self._spool, self._nursery = resources, spool, nursery
        self._running: dict[Resource, tuple[list[Transfer], Signal]] = {}

    async def learn(self, origin: Upstream, resource: Resource, part: int) -> None:
        """Until this part's digests are known."""
        for tries in range(1, _TRIES + 1):
            if part in resource.digests:
                return
            transfer, progressed = self._transfer(origin, resource, part)
            while not (transfer.ended or part in resource.digests):
                await progressed.wait()
            _check(transfer, part in resource.digests, tries)

    async def chunk(self, origin: Upstream, resource: Resource, index: int) -> bytes:
        part, place = divmod(index, _PART_CHUNKS)
        await self.learn(origin, resource, part)
        digest = resource.digests[part][place * DIGEST_BYTES :][:DIGEST_BYTES]
        self._read_ahead(origin, resource, part, place)
        for tries in range(1, _TRIES + 1):
            if (data := await self._spool.get(digest)) is not None:
                return data
            transfer, progressed = self._transfer(origin, resource, part)
            while not (transfer.ended or transfer.position > part or digest in self._spool):
                await progressed.wait()
            if (data := await self._spool.get(digest)) is not None:
                return data
            _check(transfer, False, tries)
        raise AssertionError("unreachable")

    def adopt(self, resource: Resource, stop: int) -> Transfer:
        """For a reply from the resource's start that is open already. `receive` must follow."""
        return self._add(resource, Transfer(0, stop, 0, 0))

    async def receive(self, resource: Resource, transfer: Transfer, reply: Reply) -> None:
        """Its outcome is left in the transfer."""
        try:
            await self._receive(resource, transfer, reply)
        except OriginError as error:
            transfer.error = error
        finally:
            self._end(resource, transfer)

    async def receive_unsized(self, origin: Upstream, resource: Resource, reply: Reply) -> None:
        """All of a reply without a length, which gives the resource its size."""
        while data := await reply.read():
            part, resource.size = resource.size // PART_BYTES, resource.size + len(data)
            if resource.size > (limit := origin.settings.unsized_limit):
                raise origin.fail(f"sends more than {limit:,} bytes without saying how many")
            resource.digests[part] = resource.digests.get(part, b"") + (digest := checksum(data))
            await self._spool.put(digest, data)

    def _read_ahead(self, origin: Upstream, resource: Resource, part: int, place: int) -> None:
        """A step must not wait for the origin, so a part is fetched as the one before it ends."""
        transfers, progressed = self._running.get(resource, ((), None))
        for transfer in transfers:
            if progressed and transfer.last < part <= transfer.position:
                transfer.last = part
                progressed.notify()
        following = resource.digests.get(part + 1, b"")[:DIGEST_BYTES]
        if place == _PART_CHUNKS - 1 and following and following not in self._spool:
            self._transfer(origin, resource, part + 1)

    def _transfer(self, origin: Upstream, resource: Resource, part: int) -> tuple[Transfer, Signal]:
        if not self._resources.is_readable(resource):
            raise VersionError
        known, running = part in resource.digests, self._running.get(resource, ([], None))[0]
        for transfer in running:
            held = not known and transfer.unconfirmed is not None and transfer.unconfirmed <= part
            if (transfer.position <= part or held) and part < transfer.stop:
                break
        else:
            whole = not (known or resource.validator)
            start, stop = (0, resource.parts) if whole else (part, part + 1)
            transfer = self._add(resource, Transfer(start, stop, part, part))
            self._nursery.start_soon(self._fetch, origin, resource, transfer, not whole)
        transfer.first, transfer.last = min(transfer.first, part), max(transfer.last, part)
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

    async def _fetch(
        self, origin: Upstream, resource: Resource, transfer: Transfer, ranged: bool
    ) -> None:
        try:
            with origin.contained():
                if not (ranged and await self._request(origin, resource, transfer, ranged=True)):
                    await self._request(origin, resource, transfer, ranged=False)
        except OriginError as error:
            transfer.error = error
        finally:
            self._end(resource, transfer)

    async def _request(
        self, origin: Upstream, resource: Resource, transfer: Transfer, *, ranged: bool
    ) -> bool:
        """False if a range will not do."""
        part, size = transfer.position, resource.size
        start, stop = part * PART_BYTES, min((part + 1) * PART_BYTES, size)
        headers = dict(resource.asked) | ({"range": f"bytes={start}-{stop - 1}"} if ranged else {})
        async with origin.get(resource.url, headers) as reply:
            total = reply.range[2] if reply.range else reply.length
            if reply.status in (404, 410, 416) or (
                reply.status < 300 and total not in (None, size)
            ):
                raise VersionError
            if reply.status not in ((200, 203, 206) if ranged else (200, 203)):
                if reply.status in (401, 403):  # The next reader's token may be better.
                    resource.lifetime = 0
                raise OriginError(f"the origin answers {reply.status}")
            if not judge(200, reply.headers, 0, 0, origin.settings.lifetime(resource.name)).shared:
                raise VersionError
            if reply.status == 206:
                alike = resource.is_proved_by(reply.source, strong_validator(reply.headers))
                if reply.range != (start, stop, size) or not (alike or part in resource.digests):
                    resource.validator = None
                    return False
            else:
                transfer.position, transfer.stop, transfer.unconfirmed = 0, resource.parts, 0
                resource.validator = None
            await self._receive(resource, transfer, reply)
        return True

    async def _receive(self, resource: Resource, transfer: Transfer, reply: Reply) -> None:
        progressed, fresh = self._running[resource][1], dict[int, bytes]()
        ahead = min(max(self._spool.room * _AHEAD_SHARE // PART_BYTES, 1), _MOST_AHEAD_PARTS)
        for part in range(transfer.position, transfer.stop):
            with trio.move_on_after(_IDLE_SECONDS) as idling:
                while not fresh and part > transfer.last + ahead:
                    await progressed.wait()
            if idling.cancelled_caught:
                return
            spooled = transfer.first <= part <= transfer.last + ahead
            digests = await self._receive_part(resource, part, reply, progressed, spooled=spooled)
            if part not in resource.digests or resource.digests[part] != digests:
                fresh[part] = digests
            if part + 1 == transfer.stop and await reply.read(1):
                raise VersionError
            if transfer.unconfirmed is None or not any(
                n > part for n in reversed(resource.digests)
            ):
                if (
                    fresh
                    and transfer.unconfirmed is None
                    and part
                    and reply.range
                    and not resource.validator
                ):
                    return  # The validator that it came under has been given up meanwhile.
                if any(resource.digests.setdefault(n, each) != each for n, each in fresh.items()):
                    raise VersionError
                if fresh:
                    self._resources.on_change(resource)
                fresh.clear()
            transfer.position = part + 1
            progressed.notify()

    async def _receive_part(
        self, resource: Resource, part: int, reply: Reply, progressed: Signal, *, spooled: bool
    ) -> bytes:
        digests, known = b"", resource.digests.get(part)
        stop = min((part + 1) * PART_BYTES, resource.size)
        for start in range(part * PART_BYTES, stop, CHUNK_BYTES):
            if len(data := await reply.read(size := min(stop - start, CHUNK_BYTES))) < size:
                raise OriginError("the origin's reply ends short", passing=True)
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
