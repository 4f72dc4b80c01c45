"""The lookup that finds the version that answers a request, at this site or at the server."""

from collections.abc import AsyncIterable, AsyncIterator
from contextlib import asynccontextmanager, closing, suppress
from dataclasses import replace
from typing import NamedTuple, Protocol

import trio

from codedcast_coding.formats.playlists import may_be_playlist
from codedcast_coding.stripes import CHUNK_BYTES
from codedcast_host.tasks import contained
from codedcast_protocol.caching.decision import (
    CacheRequest,
    Decision,
    Freshness,
    Hit,
    Miss,
    Pass,
    Reason,
    Revalidate,
    StaleWhileRevalidate,
    decide,
    is_failure,
    replaces_stored,
)
from codedcast_protocol.caching.forwarding import credentials
from codedcast_protocol.caching.keys import SLICE_BYTES, CacheKey
from codedcast_protocol.caching.status import CacheStatus
from codedcast_protocol.caching.urls import OriginUrl, slice_url, url_named
from codedcast_protocol.control.messages import Manifest, Response
from codedcast_protocol.control.resources import Metadata, Request
from codedcast_protocol.limits import OBJECTS_LEVEL, ONE_REQUEST_LEVEL, PROXY_LEVEL

from ..errors import FileChangedError, NotFoundError, OfflineError, RequestError
from ..link.objects import ArrivingObjects
from ..link.passed import Passage, PassedBodies
from ..link.uplink import Uplink
from ..store import Store
from .asking import ask
from .hits import HitReports
from .knowledge import Knowledge, Known, Version
from .leases import Leases, recent_manifests
from .objects import SiteObjects
from .origins import KnownOrigins
from .recording import Recorder

_MOST_REVALIDATING = 64
_HIT = CacheStatus()
_PLAYERS_HEADERS = (("accept", "*/*"),)


class Finding(NamedTuple):
    version: Version
    status: CacheStatus
    # This is None for a passed-through response, which keeps the origin's own `Age`.
    age: float | None = None
    passed: Passage | None = None  # This is the body of a response that is for this reader alone.
    # If this is set, the named live channel has the file, and `version` is empty.
    channel: str | None = None

    def close(self) -> None:
        """Tell the server to stop sending the body, if it is being passed through."""
        if self.passed:
            self.passed.close(tell=True)


class Parts(Protocol):
    """The parts of a client that a lookup works with."""

    store: Store
    uplink: Uplink
    passed: PassedBodies
    arriving: ArrivingObjects
    leases: Leases
    origins: KnownOrigins
    objects: SiteObjects
    recorder: Recorder


class Lookups:
    """Does the I/O for `decide`: it asks the server if necessary, and stores the answer."""

    def __init__(self, parts: Parts) -> None:
        self._uplink, self._passed, self._leases = parts.uplink, parts.passed, parts.leases
        self._origins, self._objects, self._arriving = parts.origins, parts.objects, parts.arriving
        self.knowledge = Knowledge(
            parts.store, parts.leases, parts.origins, parts.objects, parts.recorder
        )
        self._hits, self._chunked = HitReports(parts.uplink), recent_manifests()
        self._revalidating = set[bytes]()  # These tags are being checked in the background.
        self._nursery: trio.Nursery

    async def run(self, task_status: trio.TaskStatus[None]) -> None:
        async with trio.open_nursery() as self._nursery:
            await self._nursery.start(self._hits.run)
            task_status.started()
            await trio.sleep_forever()

    async def find(self, request: CacheRequest) -> Finding:
        """Look up a request, or raise RequestError. The caller must `close` the result."""
        is_passed = request.bypass or not request.is_repeatable
        known = Known() if is_passed else await self.knowledge.of(request)
        if known.latest and not known.latest.metadata and request.max_age is not None:
            request = replace(request, max_age=None)  # A lease shows that a file is current.
        decision = decide(request, known.freshness, trio.current_time())
        if finding := await self._hit(request, known, decision):
            return finding
        passage, finding = self._passed.open(next(self._uplink.numbers)), None
        try:
            return (finding := await self._forward(request, known, decision, passage))
        finally:
            if not (finding and finding.passed):
                # If the reader has left, the server may be about to send a private response.
                passage.close(tell=passage.is_private if finding else request.url is not None)

    @asynccontextmanager
    async def open(self, request: CacheRequest) -> AsyncIterator[Finding]:
        with closing(await self.find(request)) as finding:
            yield finding

    async def ahead(self, path: str) -> Manifest | None:
        """Find a segment before its player asks. Return None if it is sliced or private."""
        url = url_named(self._origins.settings.routes, path)
        file = None if url and url.route.prefix else url.key.file if url else path
        async with self.open(CacheRequest(file, url, _PLAYERS_HEADERS, with_body=False)) as found:
            return found.version.manifest

    async def slice(self, metadata: Metadata, number: int, *, counted: bool) -> Manifest:
        if url := self._slice_url(metadata, number):
            with suppress(NotFoundError):
                async with self.open(CacheRequest(None, url, counted=counted, whole=True)) as found:
                    if found.version.manifest:
                        return found.version.manifest
        raise FileChangedError("the file has changed at the origin")

    @asynccontextmanager
    async def arriving(
        self, metadata: Metadata, start: int
    ) -> AsyncIterator[AsyncIterator[bytes] | None]:
        """Yield the rest of a slice as it arrives, if the origin is slow.

        Otherwise yield None, and the caller must wait for the whole slice.
        """
        number, skip = divmod(start, SLICE_BYTES)
        if (url := self._slice_url(metadata, number)) and self._uplink.level >= PROXY_LEVEL:
            async with self.open(CacheRequest(None, url, whole=True, early=skip)) as found:
                yield found.passed
        else:
            yield None

    def _slice_url(self, metadata: Metadata, number: int) -> OriginUrl | None:
        name = CacheKey.parse(metadata.name).sliced(metadata.tag, number).name
        return slice_url(self._origins.settings.routes, name)

    async def in_chunks(self, file: Manifest) -> Manifest | None:
        """Return the same version with stripes of one chunk, if the server can give that."""
        found = self._chunked.get(file.path)
        if not (found and found.version == file.version) and self._uplink.online:
            question = Request(next(self._uplink.numbers), file.path, chunks=True)
            answer = await ask(self._uplink, question, leased=False, has_fallback=False)
            found = answer.manifest if isinstance(answer, Response) else None
        if found and (found.version, found.stripe_bytes) == (file.version, CHUNK_BYTES):
            self._chunked[file.path] = found
            return found
        return None

    async def _hit(self, request: CacheRequest, known: Known, decision: Decision) -> Finding | None:
        """Answer from what the site knows, or return None if the server must answer."""
        if not (latest := known.latest) or not isinstance(decision, Hit | StaleWhileRevalidate):
            return None
        age, status = _age(known), _HIT
        if isinstance(decision, Hit) or latest.metadata:
            self._report(request, known, latest)
        elif not await self._is_current(request, known):
            return None
        if latest.metadata and isinstance(decision, StaleWhileRevalidate):
            status = CacheStatus("", Reason.STALE_WHILE_REVALIDATE)
            tags = self._revalidating
            if latest.tag not in tags and len(tags) < _MOST_REVALIDATING:
                tags.add(latest.tag)
                self._nursery.start_soon(self._revalidate, request, latest.metadata)
        if latest.manifest and request.counted:
            self._objects.on_ranked_request()
        return Finding(latest, status, age)

    async def _is_current(self, request: CacheRequest, known: Known) -> bool:
        """Check a leased file with the server, in a batch with other hits.

        A playlist always needs a full lookup, since it may have become a live channel's.
        """
        file = (
            known.fallback.manifest if known.fallback and known.fallback == known.latest else None
        )
        if not file or self._uplink.level < OBJECTS_LEVEL or may_be_playlist(file.path):
            return False
        return await self._hits.check(file, counted=request.counted)

    async def _forward(
        self, request: CacheRequest, known: Known, decision: Decision, passage: Passage
    ) -> Finding:
        latest, now, age = known.latest, trio.current_time(), _age(known)
        question = _question(request, passage.number, known)
        if request.upload is not None:
            question = await self._with_body(request, request.upload, question, passage)
        epoch = self._leases.epoch
        try:
            answer = await self._ask(request, question, known, decision)
        except OfflineError as error:
            if latest and isinstance(decision, StaleWhileRevalidate):
                return Finding(latest, CacheStatus(), age)
            if known.absent and not known.fallback:
                raise NotFoundError from None
            answer = Response(passage.number, error=str(error), status=error.status)
        status = answer.metadata.status if answer.metadata else answer.status
        if known.fallback and is_failure(status):
            return Finding(
                known.fallback, CacheStatus(_forward(decision), Reason.STALE_IF_ERROR), age
            )
        # A passed-through response may apply to this reader alone, unless it is a success for a
        # request without credentials.
        is_general = not answer.private or (status < 300 and not credentials(request.headers))
        is_renewed = _renews_object(answer, known)
        if replaces_stored(status) and is_general and not is_renewed:
            self.knowledge.supersede(request, known)
        # The server tells all sites of a write, but only for the responses that it remembers.
        if request.is_write and status < 400 and (own := await self.knowledge.of(request)).latest:
            self.knowledge.supersede(request, own)
        if reason := answer.error:
            raise NotFoundError(reason) if status == 404 else RequestError(reason, status)
        version = _version(answer, known)
        if not (answer.private or answer.channel) and (
            replaces_stored(status) or not known.fallback
        ):
            await self.knowledge.learn(request, version, now, epoch)
            # An object that the server already had is in demand, so it counts as a hit here.
            if known.group and answer.metadata and (is_renewed or answer.reason == Reason.FRESH):
                self._objects.on_hit(known.group, answer.metadata)
        if (old := known.fallback) and old.manifest and not old.metadata and old.tag != version.tag:
            self._leases.invalidate([old.manifest.path])  # The server's own invalidation follows.
        unchanged = bool(latest and version.tag and latest.tag == version.tag) and status < 300
        cache_status = _cache_status(decision, answer, unchanged=unchanged)
        follows = answer.private and (status < 400 or answer.follows)
        new_age = answer.metadata.age if answer.metadata and not answer.private else None
        return Finding(version, cache_status, new_age, passage if follows else None, answer.channel)

    def _report(self, request: CacheRequest, known: Known, version: Version) -> None:
        """Report a hit to the server.

        The server needs the reader's credentials only for content that it has yet to fetch.
        """
        if known.group and version.metadata and version.metadata.is_object:
            self._objects.on_hit(known.group, version.metadata)
            return
        has_token = request.url is not None and request.url.has_ignored_query
        if version.manifest and not has_token and self._uplink.level >= OBJECTS_LEVEL:
            if request.counted:
                self._hits.count(version.manifest.path)
        elif request.counted or has_token:
            question = _question(request, next(self._uplink.numbers), known)
            self._uplink.send(replace(question, hit=True))

    async def _revalidate(self, request: CacheRequest, stale: Metadata) -> None:
        request = replace(request, max_age=stale.lifetime, counted=False, live=False)
        with contained(f"revalidating {stale.name}"), suppress(RequestError):
            async with self.open(request):
                pass
        self._revalidating.discard(stale.tag)

    async def _with_body(
        self,
        request: CacheRequest,
        upload: AsyncIterable[bytes],
        question: Request,
        passage: Passage,
    ) -> Request:
        """Add the body's first piece to the request, and upload the rest in the background.

        A small form then takes no extra round trip.
        """

        async def send_rest() -> None:
            with contained("an upload"):
                await passage.upload(pieces)

        first = await anext(pieces := aiter(upload), b"")
        length = dict(request.headers).get("content-length", "")
        if more := bool(first) and length != str(len(first)):
            # A new scope keeps an earlier disconnection from cancelling this upload.
            passage.uploading = trio.CancelScope()
            self._nursery.start_soon(send_rest)
        return replace(question, body=first, more=more)

    async def _ask(
        self, request: CacheRequest, question: Request, known: Known, decision: Decision
    ) -> Response:
        leased = isinstance(decision, StaleWhileRevalidate)
        has_fallback = known.absent or known.fallback is not None
        answer = await ask(self._uplink, question, leased=leased, has_fallback=has_fallback)
        assert isinstance(answer, Response)
        # An old server answers a URL with nothing if the folder has the file.
        is_empty = not (answer.metadata or answer.error or answer.channel)
        if is_empty and question.target is not None and self._uplink.level < ONE_REQUEST_LEVEL:
            by_name = replace(question, key=request.names[0], target=None)
            return await self._ask(request, by_name, known, decision)
        if (metadata := answer.metadata) and metadata.lacks_body:
            old = known.latest and known.latest.metadata
            if old and old.is_small and old.tag == metadata.tag and not old.lacks_body:
                return replace(answer, metadata=replace(metadata, body=old.body))
            if not request.with_body:
                return answer
            if question.inline:
                raise RequestError("the server has sent an object without its content", 502)
            if (body := await self._arriving.body(metadata.tag)) is None:
                again = replace(question, inline=True)
                return await self._ask(request, again, known, decision)
            return replace(answer, metadata=replace(metadata, body=body))
        return answer


def _renews_object(answer: Response, known: Known) -> bool:
    old, new = known.latest and known.latest.metadata, answer.metadata
    if not (old and new and old.is_small and new.is_small):
        return False
    return (old.name, old.tag) == (new.name, new.tag)


def _age(known: Known) -> float:
    freshness = known.freshness
    return freshness.age(trio.current_time()) if isinstance(freshness, Freshness) else 0


def _question(request: CacheRequest, number: int, known: Known) -> Request:
    url, (manifest, metadata) = request.url, known.latest or (None, None)
    tag = metadata.tag if metadata and metadata.is_small and not metadata.lacks_body else b""
    return Request(
        number,
        url.name if url else request.names[0],
        request.headers if url else (),
        request.counted,
        manifest.key if manifest else tag,
        request.max_age,
        request.with_body,
        live=request.live,
        target=url.target if url and not request.whole else None,
        method=request.method,
        bypass=request.bypass,
        early=request.early,
        objects=request.objects,
    )


def _version(answer: Response, known: Known) -> Version:
    """Return the answer's version. The server omits a manifest that the site already knows."""
    if answer.channel or (answer.metadata and not answer.metadata.version):
        return Version(None, answer.metadata)
    return Version(answer.manifest or (known.latest and known.latest.manifest), answer.metadata)


def _forward(decision: Decision) -> str:
    if isinstance(decision, Pass):
        return decision.reason
    return decision.reason if isinstance(decision, Miss | Revalidate) else "stale"


def _cache_status(decision: Decision, answer: Response, *, unchanged: bool) -> CacheStatus:
    if unchanged and isinstance(decision, StaleWhileRevalidate):
        return CacheStatus()
    detail = (
        answer.reason if answer.reason in tuple(Reason) and not isinstance(decision, Pass) else ""
    )
    is_confirmed = unchanged and detail != Reason.STALE_IF_ERROR
    return CacheStatus(_forward(decision), detail, 304 * is_confirmed)
