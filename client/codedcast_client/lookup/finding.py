"""The one lookup: from a request to the version that answers it, whoever has that."""

from collections.abc import AsyncIterable, AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import replace
from typing import NamedTuple

import trio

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
from codedcast_protocol.caching.urls import OriginUrl, url_named
from codedcast_protocol.control.messages import Credit, Manifest, Response
from codedcast_protocol.control.resources import Metadata, Request
from codedcast_protocol.limits import ONE_REQUEST_LEVEL, PROXY_LEVEL

from ..errors import FileChangedError, NotFoundError, OfflineError, RequestError
from ..link.passed import Passage, PassedBodies
from ..link.uplink import Uplink
from ..store import Store
from .asking import ask
from .knowledge import Knowledge, Known, Version
from .leases import Leases, recent_manifests
from .origins import KnownOrigins

_MOST_REVALIDATING = 64
_PLAYERS_HEADERS = (("accept", "*/*"),)


class Finding(NamedTuple):
    version: Version
    status: CacheStatus
    age: float | None = None  # A response that is passed through keeps the origin's own.
    passed: AsyncIterator[bytes] | None = None  # The body of a response for this reader alone.
    channel: str | None = None  # This live channel has the file, so there is no version.


class Lookups:
    """Does the I/O for `decide`: it asks the server if it must, and learns from the answer."""

    def __init__(
        self,
        store: Store,
        uplink: Uplink,
        passed: PassedBodies,
        leases: Leases,
        origins: KnownOrigins,
    ) -> None:
        self._uplink, self._passed, self._leases, self._origins = uplink, passed, leases, origins
        self.knowledge, self._chunked = Knowledge(store, leases, origins), recent_manifests()
        self._revalidating = set[bytes]()  # These tags are being checked in the background.
        self._nursery: trio.Nursery

    async def run(self, task_status: trio.TaskStatus[None]) -> None:
        async with trio.open_nursery() as self._nursery:
            task_status.started()
            await trio.sleep_forever()

    @asynccontextmanager
    async def open(self, request: CacheRequest) -> AsyncIterator[Finding]:
        """Raises RequestError. The server stops sending a passed body when the block ends."""
        number, may_pass = next(self._uplink.numbers), request.url is not None
        with self._passed.open(number) as passage:
            try:
                finding = await self._find(request, passage)
                may_pass = finding.passed is not None
                yield finding
            finally:
                if may_pass:
                    self._uplink.send(Credit(number, 0))

    async def ahead(self, path: str) -> Manifest | None:
        """Find a playlist's segment before its player asks. A sliced or private one gives None."""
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
        """Give the rest of a slice as it arrives, if the origin is slow. Otherwise wait for it."""
        number, skip = divmod(start, SLICE_BYTES)
        if (url := self._slice_url(metadata, number)) and self._uplink.level >= PROXY_LEVEL:
            async with self.open(CacheRequest(None, url, whole=True, early=skip)) as found:
                yield found.passed
        else:
            yield None

    def _slice_url(self, metadata: Metadata, number: int) -> OriginUrl | None:
        name = CacheKey.parse(metadata.name).sliced(metadata.tag, number).name
        return url_named(self._origins.settings.routes, name)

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

    async def _find(self, request: CacheRequest, passage: Passage) -> Finding:
        is_passed = request.bypass or not request.is_repeatable
        known = Known() if is_passed else await self.knowledge.of(request)
        latest, now = known.latest, trio.current_time()
        if latest and not latest.metadata:
            request = replace(request, max_age=None)  # A lease shows that a file is current.
        decision = decide(request, known.freshness, now)
        question = _question(request, passage.number, known)
        age = known.freshness.age(now) if isinstance(known.freshness, Freshness) else 0
        if latest and isinstance(decision, Hit):
            self._report(request, question, latest)
            return Finding(latest, CacheStatus(), age)
        if latest and latest.metadata and isinstance(decision, StaleWhileRevalidate):
            self._report(request, question, latest)
            if (
                latest.tag not in self._revalidating
                and len(self._revalidating) < _MOST_REVALIDATING
            ):
                self._revalidating.add(latest.tag)
                self._nursery.start_soon(self._revalidate, request, latest.metadata)
            return Finding(latest, CacheStatus("", Reason.STALE_WHILE_REVALIDATE), age)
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
        # What is passed through may be about this reader alone, unless it is anyone's success.
        is_general = not answer.private or (status < 300 and not credentials(request.headers))
        if latest and replaces_stored(status) and is_general:
            self.knowledge.invalidate(latest)
        # The server tells all sites of a write, but only for the responses that it remembers.
        if request.is_write and status < 400 and (own := await self.knowledge.of(request)).latest:
            self.knowledge.invalidate(own.latest)
        if reason := answer.error:
            raise NotFoundError(reason) if status == 404 else RequestError(reason, status)
        version = _version(answer, known)
        if not (answer.private or answer.channel) and (
            replaces_stored(status) or not known.fallback
        ):
            self.knowledge.learn(request, version, now, epoch)
        if (old := known.fallback) and old.manifest and not old.metadata and old.tag != version.tag:
            self._leases.invalidate([old.manifest.path])  # The server's own invalidation follows.
        unchanged = bool(latest and version.tag and latest.tag == version.tag) and status < 300
        cache_status = _cache_status(decision, answer, unchanged=unchanged)
        follows = answer.private and (status < 400 or answer.follows)
        new_age = answer.metadata.age if answer.metadata and not answer.private else None
        return Finding(version, cache_status, new_age, passage if follows else None, answer.channel)

    def _report(self, request: CacheRequest, question: Request, version: Version) -> None:
        """Tell the server of a hit. It needs credentials only for content that is yet to come."""
        has_token = request.url is not None and request.url.has_ignored_query
        if (
            version.metadata
            and version.manifest
            and not has_token
            and self._uplink.level >= PROXY_LEVEL
        ):
            question = Request(question.number, version.metadata.name, counted=request.counted)
        if request.counted or has_token:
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
        """The first piece goes with the request, so that a form takes no extra round trip."""

        async def send_rest() -> None:
            with contained("an upload"):
                await passage.upload(pieces)

        first = await anext(pieces := aiter(upload), b"")
        length = dict(request.headers).get("content-length", "")
        if more := bool(first) and length != str(len(first)):
            passage.uploading = trio.CancelScope()  # No earlier disconnection has cut this body.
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
        return answer


def _question(request: CacheRequest, number: int, known: Known) -> Request:
    url, manifest = request.url, known.latest and known.latest.manifest
    return Request(
        number,
        url.name if url else request.names[0],
        request.headers if url else (),
        request.counted,
        manifest.key if manifest else b"",
        request.max_age,
        request.with_body,
        live=request.live,
        target=url.target if url and not request.whole else None,
        method=request.method,
        bypass=request.bypass,
        early=request.early,
    )


def _version(answer: Response, known: Known) -> Version:
    """The server leaves out a manifest that the question has named as known."""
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
