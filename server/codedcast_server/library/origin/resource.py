"""One version of one response of an origin, as the server remembers it."""

import secrets
import sys
from collections.abc import Collection
from dataclasses import dataclass, field
from math import inf
from typing import NamedTuple

import trio

from codedcast_protocol.caching.decision import FOR_EVER, Freshness
from codedcast_protocol.caching.forwarding import NEGOTIATED
from codedcast_protocol.caching.headers import Headers, is_credential, replaced, selected
from codedcast_protocol.caching.keys import SLICE_BYTES, CacheKey
from codedcast_protocol.caching.urls import OriginUrl
from codedcast_protocol.caching.variants import varies_by
from codedcast_protocol.control.resources import Metadata

from ..entry import Entry
from .rules import Verdict

_MOST_OFFERED = 4  # Each may cost the origin a request that it refuses.
_UNKNOWN_AGE = Freshness(-inf)


class Access(NamedTuple):
    """The URL and headers with which one reader asks for a response. Both may hold credentials."""

    url: OriginUrl
    headers: Headers


@dataclass(eq=False, slots=True)
class Resource:
    """One version of one response."""

    key: CacheKey
    access: Access  # The origin last gave the response, or a slice of it, for this request.
    status: int
    headers: Headers = ()
    size: int = 0
    # Other ranges must come with this validator. Without a validator, all the content must come in
    # one response.
    validator: str | None = None
    tag: bytes = field(default_factory=lambda: secrets.token_bytes(16))
    freshness: Freshness = _UNKNOWN_AGE
    purged: bool = False
    body: bytes | None = None  # Only an object has its content here. A ranked response has None.
    # This maps the number of each known slice to the digests of its chunks.
    digests: dict[int, bytes] = field(default_factory=dict)
    entry: Entry | None = None  # This is set once the response has entered the index whole.
    paths: tuple[str, ...] = ()  # These slices are in the index.
    weight: int = 0
    source: str = ""  # This is the path that redirects led to, as in `OriginResponse`.
    offered: tuple[Access, ...] = ()  # These come from other readers, the newest first.
    accepts_ranges: bool = False
    exposed: Collection[int] = ()  # Readers may have had bytes of these slices as they arrived.
    renewed_at: float = -inf

    @property
    def is_object(self) -> bool:
        return self.body is not None

    @property
    def is_unchecked(self) -> bool:
        """Whether readers may have received headers or bytes that no digest covers yet."""
        return not self.digests or any(number not in self.digests for number in self.exposed)

    @property
    def slices(self) -> int:
        return -(-self.size // SLICE_BYTES)

    def is_proved_by(self, source: str, validator: str | None) -> bool:
        return validator is not None and (source, validator) == (self.source, self.validator)

    @property
    def selecting(self) -> Headers:
        """The request headers that select this variant. Only these may be saved."""
        names = (name for name in varies_by(self.headers) if not is_credential(name))
        return selected(self.access.headers, *NEGOTIATED, "accept-encoding", *names)

    def offer(self, url: OriginUrl, headers: Headers) -> None:
        """Remember a reader's credentials, which may still work when the stored ones expire."""
        logins = tuple(field for field in headers if is_credential(field[0]) and self.slices > 1)
        if url != self.access.url or not set(logins) <= set(self.access.headers):
            access = Access(url, replaced(self.selecting, *logins))
            self.offered = tuple(dict.fromkeys((access, *self.offered)))[:_MOST_OFFERED]

    def renew(self, access: Access, headers: Headers, verdict: Verdict) -> None:
        self.access, self.purged = access, False
        self.headers = tuple((sys.intern(name), value) for name, value in headers)
        # All the content is known, so no cookie needs to be kept.
        if self.slices <= 1 and len(self.digests) == self.slices:
            self.access = Access(access.url, self.selecting)
        self.renewed_at = now = trio.current_time()
        self.freshness = Freshness(now - verdict.age, verdict.lifetime, *verdict[2:])

    def expire(self) -> None:
        self.freshness = self.freshness._replace(born=-inf)

    def purge(self) -> None:
        self.purged, self.freshness = True, Freshness(-inf, self.freshness.lifetime)

    def metadata(self) -> Metadata:
        born, lifetime, stale_if_error, revalidating, is_guessed = self.freshness
        now = trio.current_time()
        age, version = self.freshness.age(now), self.entry.version if self.entry else b""
        if born == -inf:  # Its age is not known, as after a restart under a wrong clock.
            age, stale_if_error = lifetime, FOR_EVER * self.freshness.serves_on_error(now)
            revalidating = 0
        about = self.key.name, self.status, self.headers, self.size, self.tag, version
        sequential = (
            self.accepts_ranges and self.validator is None and len(self.digests) < self.slices
        )
        times = age, lifetime, stale_if_error
        flags = sequential, is_guessed, self.is_object and self.status == 200
        return Metadata(*about, *times, self.body or b"", revalidating, *flags)
