"""One fetch from an origin: asking for a URL, and storing the response or passing it through."""

import time
from collections.abc import Callable, Collection
from contextlib import AsyncExitStack
from enum import Enum, auto
from typing import NamedTuple
from urllib.parse import urljoin

import trio

from codedcast_coding.errors import InputError
from codedcast_coding.stripes import checksum
from codedcast_protocol.caching import links
from codedcast_protocol.caching.decision import Pass, Reason, is_failure, replaces_stored
from codedcast_protocol.caching.headers import Headers, combined, replaced, without
from codedcast_protocol.caching.keys import NEGOTIATED, PERSONAL, SLICE_BYTES, CacheKey
from codedcast_protocol.caching.urls import OriginUrl, authority_of, target_of, url_at
from codedcast_protocol.control.resources import Metadata
from codedcast_protocol.limits import MAX_FILE_BYTES

from ..backend import Passed, Waiting, Write
from . import rules
from .resources import Resource, Resources
from .transfers import Transfers
from .upstream import OriginError, OriginResponse, Upstreams

_SIGN_OF_LIFE_SECONDS = 1.0  # After this, a site is told that the origin is slow and not the link.
_TAKING_SECONDS = 10.0  # A private response that no reader takes is closed after this.
_PIECE_BYTES = 1 << 16  # A piece of a private response delays other messages only briefly.
_ERROR_PAGE_BYTES = 1 << 14
_FIRST_SLICE = (("range", f"bytes=0-{SLICE_BYTES - 1}"),)
_TRIES = 3


class _Ask(Enum):
    FIRST_SLICE = auto()  # This also has the stored response's conditions.
    PERSONAL = auto()  # This has the reader's own range and conditions.
    PLAIN = auto()


class Shared(NamedTuple):
    resource: Resource
    reason: Reason


class Fetch:
    """Runs in a task of its own, so that no reader's leaving ends it for the others."""

    def __init__(
        self,
        origins: Upstreams,
        resources: Resources,
        transfers: Transfers,
        url: OriginUrl,
        headers: Headers,
        stored: Resource | None,
        on_complete: Callable[[], None],
    ) -> None:
        self.origin, self._routes, self._url = origins[url.route], tuple(origins), url
        self._resources, self._transfers, self._stored = resources, transfers, stored
        self._asked = _selected(headers, NEGOTIATED)
        self._personal = _selected(headers, PERSONAL)
        self.keys = url.key, url.key.varied(headers, NEGOTIATED)
        self.result: Shared | Passed | OriginError | None = None
        self.purged = False  # A purge came meanwhile, so the response may be from before it.
        self.overtaken: set[CacheKey] = set()  # Later fetches have stored these variants already.
        self._private: Pass | None = None  # An earlier response of this fetch has said so.
        self._is_public = False  # The result is an error that the origin has not marked private.
        self._on_complete, self._completed, self._waiters = on_complete, trio.Event(), 0

    @property
    def answered(self) -> bool:
        """Whether the origin has answered, and not with a sign of trouble."""
        if isinstance(self.result, Passed):
            return not is_failure(self.result.metadata.status)
        return isinstance(self.result, Shared)

    @property
    def failure(self) -> Passed | OriginError | None:
        """The result, if it only says that the origin is in trouble. Equal requests share it."""
        shareable = isinstance(self.result, OriginError) or (self._is_public and not self.answered)
        return self.result if shareable and not isinstance(self.result, Shared) else None

    def is_for(self, url: OriginUrl, headers: Headers) -> bool:
        return (url, _selected(headers, NEGOTIATED)) == (self._url, self._asked)

    async def wait(self, seconds: float, waiting: Waiting) -> None:
        self._waiters += 1
        try:
            with trio.move_on_after(seconds):
                with trio.move_on_after(_SIGN_OF_LIFE_SECONDS):
                    await self._completed.wait()
                if self.result is None:
                    waiting.notify()
                    await self._completed.wait()
        finally:
            self._waiters -= 1

    async def run(self, passing: bool, turn: trio.Semaphore) -> None:
        """If the key is `passing`, the reader's own range and conditions are sent at once."""
        ask: _Ask | None = _Ask.PERSONAL if passing else _Ask.FIRST_SLICE
        try:
            with self.origin.contained():
                for _ in range(_TRIES):
                    if ask is None or (ask := await self._ask(ask, turn)) is None:
                        return
            raise OriginError("the origin's responses contradict each other")
        except OriginError as error:
            self._complete(error)

    def _complete(self, result: Shared | Passed | OriginError) -> None:
        """Do nothing if the fetch already has a result."""
        if self.result is None:
            self.result = result
            self._on_complete()
            self._completed.set()

    async def _ask(self, ask: _Ask, turn: trio.Semaphore) -> _Ask | None:
        """Return how to ask again, if this response will not do."""
        origin, stored, personal = self.origin, self._stored, ask == _Ask.PERSONAL
        sent = self._personal if personal else _FIRST_SLICE * (ask == _Ask.FIRST_SLICE)
        if ask == _Ask.FIRST_SLICE and stored and stored.status == 200 and not stored.purged:
            sent += rules.conditions(stored.headers)
        async with AsyncExitStack() as stack:
            queued = not (turn.value and origin.asking.value)
            async with turn, origin.asking:
                if queued and not self._waiters:
                    raise OriginError("the origin has too many requests waiting", 503)
                request = origin.get(self._url.absolute, self._asked + sent)
                response = await stack.enter_async_context(request)
            status, headers = response.status, response.headers
            validated = stored if status == 304 and not personal else None
            headers = rules.freshened(validated.headers, headers) if validated else headers
            verdict = self._private or origin.judge(self._url.key, response, headers)
            # Such a response answers a range or a condition, and does not have all the content.
            is_partial = status in (304, 412, 416) or (status == 206 and not response.is_whole)
            if not self._speaks_for_key(response):
                if is_partial and not personal:
                    return _Ask.PERSONAL
                self._is_public = verdict == Pass(Reason.STATUS)
                await self._pass(response, Reason.STATUS)
            elif isinstance(verdict, Pass):
                if stored:
                    self._resources.drop(stored)
                if is_partial and not personal:
                    self._private = verdict
                    return _Ask.PERSONAL
                await self._pass(response, verdict.reason)
            elif personal and is_partial:
                return _Ask.FIRST_SLICE
            elif validated and self._is_still_current(validated, response, headers):
                self._store(validated, headers, verdict, Reason.REVALIDATED)
            elif is_partial and not response.is_first_slice:
                return _Ask.PLAIN
            elif not self._store_redirect(response):
                await self._take(response, verdict)
        return None

    def _speaks_for_key(self, response: OriginResponse) -> bool:
        """Whether a response says what the URL has now. Any other must change nothing stored."""
        status, stored = response.status, self._stored
        if status in (304, 412, 416):
            return True
        if status >= 300:  # With an ignored query, it may be about this reader's token alone.
            return replaces_stored(status) and not self._url.has_ignored_query
        # A temporary redirect from a file to a web page leads to a login or to a notice.
        is_detour = any(each not in (301, 308) for each, _ in response.redirects)
        was_file = (
            stored and stored.status == 200 and not (stored.purged or _is_page(stored.headers))
        )
        return not (is_detour and was_file and _is_page(response.headers))

    def _is_still_current(self, old: Resource, response: OriginResponse, headers: Headers) -> bool:
        """Whether a response is for the same variant as a stored one, and from the same place."""
        same = (old.key, old.source) == (self._key(headers), response.source)
        return same and self._resources.is_current(old)

    async def _pass(self, response: OriginResponse, reason: Reason) -> None:
        """Keep the response open until its reader has had it."""
        taken, done = trio.Event(), trio.Event()

        async def copy(write: Write | None) -> None:
            taken.set()
            size, limit = 0, self.origin.settings.unsized_limit
            try:
                while write and (data := await response.read(_PIECE_BYTES, eager=True)):
                    if response.length is None and (size := size + len(data)) > limit:
                        raise OriginError(f"the origin sends more than {limit:,} bytes")
                    await write(data)
            finally:
                done.set()

        # A range that covers everything is the whole content, and the reader may have asked so.
        status = 200 if response.status == 206 and response.is_whole else response.status
        body = await self._page(response) if status >= 400 else b""
        framing = ["accept-ranges"] + ["content-range"] * (status != 200)
        framing += ["content-length"] * (response.length is not None and status < 400)
        headers = self.origin.for_sites(response.headers) + _selected(response.headers, framing)
        self._complete(
            Passed(Metadata(self._url.key.name, status, headers, body=body), reason, copy)
        )
        with trio.move_on_after(_TAKING_SECONDS if status < 400 else 0):
            await taken.wait()
        if taken.is_set():
            await done.wait()

    def _store_redirect(self, response: OriginResponse) -> bool:
        """Give readers the redirect, if relative links would else count from a wrong folder."""
        kind, final = combined(response.headers).get("content-type", ""), response.url
        has_links = response.redirects and ("html" in kind or links.is_playlist(final, kind))
        if not has_links or urljoin(self._url.absolute, ".") == urljoin(final, "."):
            return False
        try:
            if not url_at(self._routes, authority_of(final), target_of(final)):
                return False
        except InputError as error:
            raise OriginError(f"the origin redirects to a URL that is refused: {error}") from None
        status, headers = response.redirects[0]
        headers = tuple(field for field in headers if not field[0].startswith("content-"))
        verdict = rules.judge(status, combined(headers), response.delay, time.time())
        verdict = rules.Verdict() if isinstance(verdict, Pass) else verdict
        self._store(self._new(status, headers), replaced(headers, ("location", final)), verdict)
        return True

    async def _take(self, response: OriginResponse, verdict: rules.Verdict) -> None:
        """Store a new response. Readers of a large one do not wait for its content."""
        headers, transfers = response.headers, self._transfers
        if response.status not in (200, 203, 206):
            resource = self._new(response.status, headers)
            resource.body = await self._page(response)
            self._store(resource, response.headers, verdict)
            return
        resource = self._new(200, headers)
        resource.source, size = response.source, response.size
        if size is None:
            await transfers.receive_unsized(resource, response)
        elif size > MAX_FILE_BYTES:
            raise OriginError(f"the file is over the limit of {MAX_FILE_BYTES >> 30} GiB")
        else:
            resource.size = size
            resource.validator = rules.strong_validator(headers) if response.range else None
        if size is not None and resource.slices > 1:
            old = self._resources.get(resource.key)
            if old and _is_same(old, size, headers) and old.source == response.source:
                self._store(old, headers, verdict, Reason.REVALIDATED)
                return
            transfer = transfers.adopt(resource, 1 if response.range else resource.slices)
            self._store(resource, headers, verdict)
            await transfers.receive(resource, transfer, response)
            return
        if size:
            await transfers.receive(resource, transfer := transfers.adopt(resource, 1), response)
            if transfer.error:
                raise transfer.error
        elif size == 0:
            await response.read()  # The connection can then be used again.
        resource.tag = checksum(b"".join(resource.digests.values()))[:16]
        if (old := self._resources.get(resource.key)) and old.tag == resource.tag:
            resource, old.source = old, response.source
        self._store(resource, headers, verdict)

    def _key(self, headers: Headers) -> CacheKey:
        return self._url.key.varied(self._asked, rules.varies_by(combined(headers)))

    def _new(self, status: int, headers: Headers) -> Resource:
        return Resource(self._key(headers), self._url, self._asked, status)

    def _store(
        self,
        resource: Resource,
        headers: Headers,
        verdict: rules.Verdict,
        reason: Reason = Reason.FETCHED,
    ) -> None:
        resource.renew(self._url, self.origin.for_sites(headers), verdict)
        if self.purged:
            resource.purge()
        elif resource.key in self.overtaken and not self._resources.is_current(resource):
            resource.expire()
        if self._stored and (self._stored.key != resource.key or resource.status != 200):
            self._resources.drop(self._stored)
        if resource.status == 200 or verdict.lifetime:
            self._resources.put(resource)
        self._complete(Shared(resource, reason))

    async def _page(self, response: OriginResponse) -> bytes:
        """Read a short page. An encoded one is left out, since it may hide credentials."""
        body, headers = await response.read(_ERROR_PAGE_BYTES + 1), response.headers
        response.headers = without(headers, "content-encoding")
        if response.headers != headers or len(body) > _ERROR_PAGE_BYTES:
            return b""
        return self.origin.redacted(body.decode("latin-1")).encode("latin-1")


def _selected(headers: Headers, names: Collection[str]) -> Headers:
    return tuple(field for field in headers if field[0] in names)


def _is_page(headers: Headers) -> bool:
    return "html" in combined(headers).get("content-type", "")


def _is_same(old: Resource, size: int, headers: Headers) -> bool:
    """Whether an origin that ignores conditions has sent the stored version again."""
    known = rules.strong_validator(old.headers)
    alike = (old.size, known) == (size, rules.strong_validator(headers))
    return alike and known is not None and not old.purged
