"""One fetch from an origin: how to ask, and whether the response is stored or passed through."""

from collections.abc import Callable
from contextlib import closing
from enum import Enum, auto
from functools import partial

import trio

from codedcast_coding.formats.playlists import may_be_playlist
from codedcast_protocol.caching.decision import (
    CacheRequest,
    Pass,
    Reason,
    is_failure,
    replaces_stored,
)
from codedcast_protocol.caching.forwarding import NEGOTIATED, PERSONAL, credentials
from codedcast_protocol.caching.headers import (
    Headers,
    combined,
    members,
    replaced,
    selected,
    without,
)
from codedcast_protocol.caching.keys import SLICE_BYTES
from codedcast_protocol.caching.urls import OriginUrl
from codedcast_protocol.caching.variants import accepts_gzip, is_gzip, variant_of

from ..backend import Passed, Waiting
from . import rules
from .passing import pass_through
from .resource import Access, Resource
from .storing import Parts, Shared, Storing
from .upstream import OriginError, OriginResponse

# After waiting this long, the server tells the site that the origin is slow, and not the link.
_SIGN_OF_LIFE_SECONDS = 1.0
_FIRST_SLICE = (("range", f"bytes=0-{SLICE_BYTES - 1}"),)
_TRIES = 3


class _Ask(Enum):
    # The request has the stored response's conditions, and asks for everything or for the first
    # slice.
    SHARED = auto()
    PERSONAL = auto()  # The request has the reader's own range and conditions.
    PLAIN = auto()


class Fetch:
    """Runs in a task of its own, so that it goes on for the others when one reader leaves."""

    def __init__(
        self,
        parts: Parts,
        request: CacheRequest,
        url: OriginUrl,
        stored: Resource | None,
        on_complete: Callable[[], None],
    ) -> None:
        self.origin, self._resources = parts.origins[url.route], parts.resources
        self._request, self._url, self._stored = request, url, stored
        # This reference keeps the URL's objects in memory.
        self._group = parts.resources.objects.peek(url.key.group)
        self._personal = selected(request.headers, *PERSONAL)
        self._identified = credentials(request.headers)
        self.storing = Storing(parts, Access(url, self._asked()), stored, self._complete)
        self.result: Shared | Passed | OriginError | None = None
        # This is set once it is known that the response must be passed through.
        self._private: Pass | None = None
        # This is true if the response, even an error, is not for one reader in particular.
        self._is_public = False
        self._on_complete, self._completed, self._waiters = on_complete, trio.Event(), 0

    @property
    def answered(self) -> bool:
        """Whether the origin has answered, and not with a status that reports a failure."""
        if isinstance(self.result, Passed):
            return not is_failure(self.result.metadata.status)
        return isinstance(self.result, Shared)

    @property
    def failure(self) -> Passed | OriginError | None:
        """The result, if it only reports that the origin is failing. Equal requests share it."""
        if isinstance(self.result, Passed):
            return (
                self.result
                if self._is_public and not (self.answered or self.result.follows)
                else None
            )
        return None if isinstance(self.result, Shared) else self.result

    def is_alike(self, headers: Headers) -> bool:
        """Return whether another request asks for the same media type and language."""
        own, other = (
            variant_of(h, NEGOTIATED, gzip=False) for h in (self._request.headers, headers)
        )
        return own == other

    def is_for(self, url: OriginUrl, headers: Headers) -> bool:
        own, other = (
            without(h, *PERSONAL, "accept-encoding") for h in (self._request.headers, headers)
        )
        return (url, other) == (self._url, own)

    async def wait(self, seconds: float, waiting: Waiting) -> None:
        self._waiters += 1
        try:
            with trio.move_on_after(min(seconds, _SIGN_OF_LIFE_SECONDS)):
                await self._completed.wait()
            if self.result is None and seconds > _SIGN_OF_LIFE_SECONDS:
                waiting.notify()
                with trio.move_on_after(seconds - _SIGN_OF_LIFE_SECONDS):
                    await self._completed.wait()
        finally:
            self._waiters -= 1

    async def run(self, passing: bool, turn: trio.Semaphore) -> None:
        """Ask the origin until a response is usable.

        If `passing` is true, the URL's responses are known to be passed through, so the first
        request already has the reader's own range and conditions.
        """
        # A signature may cover the headers, so a request with one goes as the reader made it.
        is_signed = self._identified == Reason.AUTHORIZATION
        ask: _Ask | None = _Ask.PERSONAL if passing or is_signed else _Ask.SHARED
        if self._request.bypass or (is_signed and not self._request.with_body):
            self._private = Pass(Reason.BYPASS if self._request.bypass else Reason.AUTHORIZATION)
        try:
            with self.origin.contained():
                for _ in range(_TRIES):
                    if ask is None or (ask := await self._ask(ask, turn)) is None:
                        return
            raise OriginError("the origin's responses contradict each other")
        except OriginError as error:
            self._complete(error)

    def _asked(self) -> Headers:
        """Return the reader's headers, changed to ask for the content coding to be stored."""
        request, stored = self._request, self._stored
        headers = without(request.headers, *PERSONAL)
        if self._identified == Reason.AUTHORIZATION:
            return headers
        if stored:
            gzip = is_gzip(stored.headers) and accepts_gzip(stored.access.headers)
        else:
            is_plain = selected(request.headers, "range") or may_be_playlist(self._url.key.path)
            gzip = request.decodes and accepts_gzip(headers) and not is_plain
        return replaced(headers, ("accept-encoding", "gzip" if gzip else "identity"))

    def _complete(self, result: Shared | Passed | OriginError) -> None:
        """Do nothing if the fetch already has a result."""
        if self.result is None:
            self.result = result
            self._on_complete()
            self._completed.set()

    async def _open(self, ask: _Ask, turn: trio.Semaphore) -> OriginResponse:
        origin, stored, request = self.origin, self._stored, self._request
        sent = self._personal if ask == _Ask.PERSONAL else ()
        # Ask for the whole file in one response, since a signed URL may not work a second time.
        wants_all = (
            request.with_body and dict(self._personal).get("range", "bytes=0-") == "bytes=0-"
        )
        if ask == _Ask.SHARED:
            sent = () if wants_all else _FIRST_SLICE
            if stored and stored.status == 200 and not stored.purged:
                sent += rules.conditions(stored.headers)
        method = (
            "HEAD" if self._private and ask == _Ask.PERSONAL and not request.with_body else "GET"
        )
        queued, places = not (turn.value and origin.asking.value), []
        try:
            for semaphore in (turn, origin.asking):
                await semaphore.acquire() if queued else semaphore.acquire_nowait()
                places.append(semaphore)
            if queued and not self._waiters:
                raise OriginError("the origin has too many requests waiting", 503)
            response = await origin.open(
                self._url.absolute, self.storing.access.headers + sent, method
            )
        finally:
            for semaphore in places:
                semaphore.release()
        response.is_readers_range = ask == _Ask.PERSONAL
        return response

    async def _ask(self, ask: _Ask, turn: trio.Semaphore) -> _Ask | None:
        """Send one request and handle its response. Return how to ask again, if that is needed."""
        with closing(await self._open(ask, turn)) as response:
            personal = ask == _Ask.PERSONAL
            pass_on = partial(pass_through, self.origin, response, self._url.key.name)
            status, headers, stored = response.status, response.headers, self._stored
            validated = stored if status == 304 and not personal else None
            headers = rules.freshened(validated.headers, headers) if validated else headers
            verdict = self._private or self._judge(response, headers)
            # Such a response answers a range or a condition, and does not have all the content.
            is_partial = status in (304, 412, 416) or (status == 206 and not response.is_whole)
            is_current = validated and self._is_still_current(validated, response, headers)
            if validated and is_current and self._identified and verdict == Pass(self._identified):
                # The origin confirms that this reader gets the shared response, but gives no
                # lifetime for it.
                self._complete(Shared(validated, Reason.REVALIDATED))
            elif isinstance(verdict, Pass):
                is_about_key = self._speaks_for_key(response) and replaces_stored(status)
                # The response to one identified reader says nothing about what others would get.
                if stored and is_about_key and not (self._identified or self._request.bypass):
                    self._resources.drop(stored)
                if is_partial and not personal:
                    self._private = verdict
                    return _Ask.PERSONAL
                await pass_on(verdict.reason, self._complete)
            elif is_partial and self._identified == Reason.AUTHORIZATION:
                await pass_on(Reason.AUTHORIZATION, self._complete)
            elif personal and is_partial and self._personal:
                return _Ask.SHARED
            elif validated and is_current:
                self.storing.renew(validated, headers, verdict, Reason.REVALIDATED)
            elif is_partial and ask == _Ask.PLAIN and selected(self._personal, "range"):
                self._private = Pass(Reason.STATUS)  # The origin sends only ranges.
                return _Ask.PERSONAL
            elif is_partial and not response.is_first_slice:
                return _Ask.PLAIN
            elif refusal := await self.storing.take(response, verdict, whole=self._request.whole):
                await pass_on(refusal.reason, self._complete)
        return None

    def _judge(self, response: OriginResponse, headers: Headers) -> rules.Verdict | Pass:
        verdict = self.origin.judge(self._url.key, response, headers, self._request.headers)
        self._is_public = verdict == Pass(Reason.STATUS) or not isinstance(verdict, Pass)
        if isinstance(verdict, Pass):
            return verdict
        # Only a reader who signs its request chooses a coding that others may not know.
        codings = members(headers, "content-encoding")
        if (
            codings
            and self._identified == Reason.AUTHORIZATION
            and not (is_gzip(headers) and self._request.decodes)
        ):
            return Pass(Reason.AUTHORIZATION)
        return verdict if self._speaks_for_key(response, verdict.lifetime) else Pass(Reason.STATUS)

    def _speaks_for_key(self, response: OriginResponse, lifetime: float = 0) -> bool:
        """Return whether a response shows what the URL has now.

        Any other response must leave the stored ones unchanged.
        """
        status, stored = response.status, self._stored
        has_content = stored is not None and stored.status == 200
        if status in (304, 412, 416):
            return True
        # If the query is ignored, the response may concern only this reader's token.
        if status >= 300:
            may_be_kept = replaces_stored(status) or (lifetime > 0 and not has_content)
            return may_be_kept and not self._url.has_ignored_query
        # A temporary redirect from a file to a web page leads to a login or to a notice.
        is_detour = any(each not in (301, 308) for each, _ in response.redirects)
        was_file = stored and has_content and not (stored.purged or _is_page(stored.headers))
        return not (is_detour and was_file and _is_page(response.headers))

    def _is_still_current(self, old: Resource, response: OriginResponse, headers: Headers) -> bool:
        """Return whether a response has the same variant and source as a current stored one."""
        same = (old.key, old.source) == (self.storing.key(headers), response.source)
        return same and self._resources.is_current(old)


def _is_page(headers: Headers) -> bool:
    return "html" in combined(headers).get("content-type", "")
