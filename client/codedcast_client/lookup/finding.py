"""The one lookup: from a request to the version that answers it, whoever has that."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import replace
from typing import NamedTuple

import trio

from codedcast_coding.stripes import CHUNK_BYTES
from codedcast_protocol.caching.decision import (
    CacheRequest,
    Decision,
    Freshness,
    Hit,
    Miss,
    Reason,
    Revalidate,
    StaleWhileRevalidate,
    decide,
    is_failure,
    replaces_stored,
)
from codedcast_protocol.caching.keys import CacheKey
from codedcast_protocol.caching.status import CacheStatus
from codedcast_protocol.caching.urls import url_named
from codedcast_protocol.control.messages import Credit, Manifest, Response
from codedcast_protocol.control.resources import Metadata, Request
from codedcast_protocol.limits import ONE_REQUEST_LEVEL

from ..errors import FileChangedError, NotFoundError, OfflineError, RequestError
from ..link.passed import PassedBodies
from ..link.uplink import Uplink
from ..store import Store
from .asking import ask
from .knowledge import Knowledge, Known, Version
from .leases import Leases, recent_manifests
from .origins import KnownOrigins

_PLAYERS_HEADERS = (("accept", "*/*"),)


class Finding(NamedTuple):
    version: Version
    status: CacheStatus
    age: float = 0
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

    @asynccontextmanager
    async def open(self, request: CacheRequest) -> AsyncIterator[Finding]:
        """Raises RequestError. The server stops sending a passed body when the block ends."""
        number, may_pass = next(self._uplink.numbers), request.url is not None
        with self._passed.expect(number) as body:
            try:
                finding = await self._find(request, number, body)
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
        name = CacheKey.parse(metadata.name).sliced(metadata.tag, number).name
        if url := url_named(self._origins.settings.routes, name):
            with suppress(NotFoundError):
                async with self.open(CacheRequest(None, url, counted=counted, whole=True)) as found:
                    if found.version.manifest:
                        return found.version.manifest
        raise FileChangedError("the file has changed at the origin")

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

    async def _find(
        self, request: CacheRequest, number: int, body: AsyncIterator[bytes]
    ) -> Finding:
        known = await self.knowledge.of(request)
        now, epoch = trio.current_time(), self._leases.epoch
        if known.latest and not known.latest.metadata:
            request = replace(request, max_age=None)  # A lease shows that a file is current.
        decision, question = (
            decide(request, known.freshness, now),
            _question(request, number, known),
        )
        age = known.freshness.age(now) if isinstance(known.freshness, Freshness) else 0
        if known.latest and isinstance(decision, Hit):
            # The server also needs to hear of a newer token, for the content that is yet to come.
            if request.counted or (request.url and request.url.has_ignored_query):
                self._uplink.send(replace(question, hit=True))
            return Finding(known.latest, CacheStatus(), age)
        try:
            answer = await self._ask(request, question, known, decision)
        except OfflineError:
            if known.latest and isinstance(decision, StaleWhileRevalidate):
                return Finding(known.latest, CacheStatus(), age)
            if known.absent and not known.fallback:
                raise NotFoundError from None
            answer = Response(number, error=str(OfflineError()), status=503)
        status = answer.metadata.status if answer.metadata else answer.status
        if known.fallback and is_failure(status):
            return Finding(
                known.fallback, CacheStatus(_forward(decision), Reason.STALE_IF_ERROR), age
            )
        # An error or a redirect that is passed through may be about this reader alone.
        if known.latest and replaces_stored(status) and not (answer.private and status >= 300):
            self.knowledge.invalidate(known.latest)
        if answer.error:
            raise (
                NotFoundError(answer.error) if status == 404 else RequestError(answer.error, status)
            )
        version = _version(answer, known)
        if not (answer.private or answer.channel) and replaces_stored(status):
            self.knowledge.learn(request, version, now, epoch)
        if (old := known.fallback) and old.manifest and not old.metadata and old.tag != version.tag:
            self._leases.invalidate([old.manifest.path])  # The server's own invalidation follows.
        unchanged = (
            bool(known.latest and version.tag and known.latest.tag == version.tag) and status < 300
        )
        cache_status = _cache_status(decision, answer, unchanged=unchanged)
        age, passed = (
            answer.metadata.age if answer.metadata else 0,
            body if answer.private else None,
        )
        return Finding(version, cache_status, age, passed, answer.channel)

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
    )


def _version(answer: Response, known: Known) -> Version:
    """The server leaves out a manifest that the question has named as known."""
    if answer.channel or (answer.metadata and not answer.metadata.version):
        return Version(None, answer.metadata)
    return Version(answer.manifest or (known.latest and known.latest.manifest), answer.metadata)


def _forward(decision: Decision) -> str:
    return decision.reason if isinstance(decision, Miss | Revalidate) else "stale"


def _cache_status(decision: Decision, answer: Response, *, unchanged: bool) -> CacheStatus:
    if unchanged and isinstance(decision, StaleWhileRevalidate):
        return CacheStatus()
    detail = answer.reason if answer.reason in tuple(Reason) else ""
    is_confirmed = unchanged and detail != Reason.STALE_IF_ERROR
    return CacheStatus(_forward(decision), detail, 304 * is_confirmed)
