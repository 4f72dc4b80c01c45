"""What the server remembers of origins' responses, and their entries in the index."""

import logging
import os
import secrets
import sys
from collections import OrderedDict
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import chain
from math import inf
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

import trio

from codedcast_coding.errors import CodedcastError, InputError
from codedcast_coding.stripes import checksum
from codedcast_host.http.dates import parse_date
from codedcast_protocol.caching.decision import FOR_EVER, Freshness
from codedcast_protocol.caching.forwarding import NEGOTIATED
from codedcast_protocol.caching.headers import Headers, is_credential, replaced, selected
from codedcast_protocol.caching.keys import SLICE_BYTES, CacheKey
from codedcast_protocol.caching.urls import OriginUrl, Routes, url_named
from codedcast_protocol.caching.variants import varies_by
from codedcast_protocol.control.codec import Codec
from codedcast_protocol.control.resources import Metadata

from ..entry import Entry
from ..index import Index, Table
from ..source import Stamp
from .rules import Verdict

log = logging.getLogger(__name__)

# This bound leaves out what is placed or pinned. A response weighs 1, and more with long headers.
_MOST_WEIGHT, _BYTES_A_UNIT = 50_000, 1024
_MOST_SUPERSEDED, _SUPERSEDED_SECONDS = 256, 600.0  # A gateway waits as long for a paused reader.
_EVICTED_SHARE = 0.02  # This much goes at a time, since each change costs the caches a review.
_MOST_OFFERED = 4  # Each may cost the origin a request that it refuses.
_LATEST_DATE = 1 << 32
_UNKNOWN_AGE = Freshness(-inf)


class Access(NamedTuple):
    """One reader's way to a response: its URL and its headers, which may both hold credentials."""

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
    # Other ranges must come with this validator. Without one, all must come in one response.
    validator: str | None = None
    tag: bytes = field(default_factory=lambda: secrets.token_bytes(16))
    freshness: Freshness = _UNKNOWN_AGE
    purged: bool = False
    body: bytes = b""  # A response with any status but 200 has its content here.
    digests: dict[int, bytes] = field(default_factory=dict)  # Those of the chunks, by slice.
    entry: Entry | None = None  # It has this once it has entered the index whole.
    paths: tuple[str, ...] = ()  # These slices are in the index.
    weight: int = 0
    source: str = ""  # As in `OriginResponse`.
    offered: tuple[Access, ...] = ()  # Those of other readers, the newest first.
    accepts_ranges: bool = False
    exposed: Collection[int] = ()  # Readers may have had bytes of these slices as they arrived.

    @property
    def is_unchecked(self) -> bool:
        """Whether readers may have had headers or bytes that no digest stands for."""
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
        """Keep a reader's credentials. They may be good when those that worked have expired."""
        logins = tuple(field for field in headers if is_credential(field[0]) and self.slices > 1)
        if url != self.access.url or not set(logins) <= set(self.access.headers):
            access = Access(url, replaced(self.selecting, *logins))
            self.offered = tuple(dict.fromkeys((access, *self.offered)))[:_MOST_OFFERED]

    def renew(self, access: Access, headers: Headers, verdict: Verdict) -> None:
        self.access, self.purged = access, False
        self.headers = tuple((sys.intern(name), value) for name, value in headers)
        if self.slices <= 1 and len(self.digests) == self.slices:  # No cookie need stay.
            self.access = Access(access.url, self.selecting)
        self.freshness = Freshness(
            trio.current_time() - verdict.age, verdict.lifetime, *verdict[2:]
        )

    def expire(self) -> None:
        self.freshness = self.freshness._replace(born=-inf)

    def purge(self) -> None:
        self.purged, self.freshness = True, Freshness(-inf, self.freshness.lifetime)

    def metadata(self) -> Metadata:
        born, lifetime, stale_if_error, revalidating, is_guessed = self.freshness
        now = trio.current_time()
        age, version = self.freshness.age(now), self.entry.version if self.entry else b""
        if born == -inf:  # Its age is not known, as after a restart.
            age, stale_if_error = lifetime, FOR_EVER * self.freshness.serves_on_error(now)
            revalidating = 0
        about = self.key.name, self.status, self.headers, self.size, self.tag, version
        sequential = (
            self.accepts_ranges and self.validator is None and len(self.digests) < self.slices
        )
        times = age, lifetime, stale_if_error
        return Metadata(*about, *times, self.body, revalidating, sequential, is_guessed)


@dataclass(frozen=True)
class _Saved:
    """A row of `origins.sqlite`."""

    url: str
    asked: Headers
    headers: Headers
    size: int
    validator: str | None
    tag: bytes
    lifetime: float
    stale_if_error: float
    purged: bool
    digests: tuple[tuple[int, bytes], ...]
    source: str


_SAVED: Codec[_Saved] = Codec(_Saved)


class Resources:
    """Holds responses by key, and alone puts origins' entries into the index. Making it blocks."""

    def __init__(self, state: Path, index: Index, routes: Routes) -> None:
        self._index, self._weight = index, 0
        self._recent: OrderedDict[CacheKey, Resource] = OrderedDict()
        self._kept: dict[CacheKey, Resource] = {}  # These do not count towards the bound.
        # A version that is replaced stays for its readers. Each has the time of its last use.
        self._superseded: dict[Resource, float] = {}
        self._variants: dict[CacheKey, dict[CacheKey, Resource]] = {}  # By URL, the newest last.
        self._keeps: Callable[[str], bool] = lambda path: False
        self.outdated: set[CacheKey] = set()  # The index has an older version of these, whole.
        self.table = Table(state / "origins.sqlite", "resources", "data BLOB", self._row)
        for _, raw_name, data in self.table.scan("path, data", "resources"):
            name = os.fsdecode(raw_name) if type(raw_name) is bytes else ""
            if resource := _restored(routes, name, data):
                self._add(resource)
            else:
                self.table.unsaved.add(name)
        for path, entry in list(index.entries.items()):
            if entry.from_origin:
                self._restore_entry(path, entry)
        for resource in self._recent.values():
            self._weigh(resource)

    def __iter__(self) -> Iterator[Resource]:
        return iter([*self._kept.values(), *self._recent.values()])

    def get(self, key: CacheKey) -> Resource | None:
        return self._recent.get(key) or self._kept.get(key)

    def at(self, base: CacheKey) -> list[Resource]:
        """Return all the responses of one URL."""
        return [*filter(None, [self.get(base)]), *self._variants.get(base, {}).values()]

    def vary(self, base: CacheKey) -> frozenset[str]:
        """Return the request headers by which a URL's latest variant was selected."""
        variants = self._variants.get(base)
        return varies_by(next(reversed(variants.values())).headers) if variants else frozenset()

    def of(self, path: str, version: bytes | None = None) -> Resource | None:
        """Find the response that a path of the index is, or is a slice of."""
        if (key := _parsed(path)) is None:
            return None
        piece, key = key.slice, replace(key, slice=None) if key.slice else key
        older = (each for each in self._superseded if each.key.path == key.path and each.key == key)
        versions = filter(None, chain([self.get(key)], older))
        if piece:
            return next((each for each in versions if each.tag.startswith(piece.tag)), None)
        if version is None:
            return self.get(key)
        return next((r for r in versions if r.entry and r.entry.version == version), None)

    def is_current(self, resource: Resource) -> bool:
        return self.get(resource.key) is resource

    def is_readable(self, resource: Resource) -> bool:
        return self.is_current(resource) or resource in self._superseded

    def touch(self, resource: Resource) -> None:
        if self._superseded.pop(resource, None) is not None:
            self._superseded[resource] = trio.current_time()
        elif resource.key in self._recent:
            self._recent.move_to_end(resource.key)

    def put(self, resource: Resource) -> None:
        """Make a response the current one. An older whole entry stays until it is replaced too."""
        if (old := self.get(resource.key)) is not resource:
            if old and old.status == resource.status == 200 and not old.purged:
                self._forget(old)
                self._superseded[old] = trio.current_time()
            elif old:
                self.drop(old, whole=resource.status != 200)
            self._add(resource)
        if resource.status == 200 and resource.entry is None:
            if resource.slices <= 1 and len(resource.digests) == resource.slices:
                self.enter(resource)
            elif old is not resource and resource.key.name in self._index.entries:
                self.outdated.add(resource.key)
        self.on_change(resource)
        self.trim()

    def on_change(self, resource: Resource) -> None:
        if self.is_current(resource):
            self.table.unsaved.add(resource.key.name)
            self._weigh(resource)

    def drop(self, resource: Resource, *, whole: bool = True) -> None:
        if current := self.is_current(resource):
            self._forget(resource)
        self._superseded.pop(resource, None)
        paths, resource.paths = resource.paths, ()
        for path in chain(paths, [resource.key.name] * (whole and current)):
            self.withdraw(path)

    def withdraw(self, path: str) -> None:
        if (entry := self._index.entries.get(path)) and entry.from_origin:
            self._index.put(path, None)

    def enter(self, resource: Resource, number: int | None = None) -> Entry:
        """Put a response into the index, or one slice of it. The digests must be known."""
        path, size = resource.key.name, resource.size
        if number is None:
            chunks = b"".join(resource.digests[each] for each in range(resource.slices))
        else:
            path, chunks = resource.key.sliced(resource.tag, number).name, resource.digests[number]
            size = min(size - number * SLICE_BYTES, SLICE_BYTES)
        modified = parse_date(dict(resource.headers).get("last-modified")) or 0
        stamp = Stamp(size, min(max(modified, 0), _LATEST_DATE) * 10**9, 0)
        entry = Entry(path, stamp, chunks, checksum(chunks), from_origin=True)
        # The same content stays the same file to the caches, whatever its date.
        old = self._index.entries.get(path)
        entry = old if old and old.from_origin and old.version == entry.version else entry
        self._index.put(path, entry)
        if number is None:
            resource.entry = entry
        elif path not in resource.paths:
            resource.paths += (path,)
            self._weigh(resource)
        return entry

    def keep(self, resource: Resource) -> None:
        """Exempt a response from the bound, until the next `protect`."""
        if self._recent.get(resource.key) is resource:
            self._weight -= self._recent.pop(resource.key).weight
            self._kept[resource.key] = resource

    def protect(self, keeps: Callable[[str], bool]) -> None:
        """From now on, a response that has such a path is never forgotten."""
        self._keeps, kept, self._kept = keeps, self._kept, {}
        for key, resource in kept.items():
            self._recent[key], self._weight = resource, self._weight + resource.weight
            self._recent.move_to_end(key, last=False)

    def trim(self) -> None:
        earliest = trio.current_time() - _SUPERSEDED_SECONDS
        while self._superseded:
            old, used_at = next(iter(self._superseded.items()))
            if len(self._superseded) <= _MOST_SUPERSEDED and used_at >= earliest:
                break
            self.drop(old)
        most = _MOST_WEIGHT * (1 - _EVICTED_SHARE) if self._weight > _MOST_WEIGHT else inf
        while self._weight > most and len(self._recent) > 1:
            oldest = next(iter(self._recent.values()))
            is_kept = any(map(self._keeps, (oldest.key.name, *oldest.paths)))
            self.keep(oldest) if is_kept else self.drop(oldest)

    def _add(self, resource: Resource) -> None:
        self._recent[resource.key] = resource
        if resource.key.variant:
            self._variants.setdefault(resource.key.base, {})[resource.key] = resource

    def _forget(self, resource: Resource) -> None:
        if (variants := self._variants.get(resource.key.base)) is not None:
            variants.pop(resource.key, None)
            if not variants:
                del self._variants[resource.key.base]
        if self._kept.pop(resource.key, None) is None:
            self._weight -= self._recent.pop(resource.key).weight
        self.table.unsaved.add(resource.key.name)

    def _weigh(self, resource: Resource) -> None:
        values = (value for _, value in resource.headers + resource.access.headers)
        size = sum(
            map(len, (resource.key.name, resource.access.url.target, resource.body, *values))
        )
        weight = 1 + len(resource.paths) + (size + 300 * len(resource.digests)) // _BYTES_A_UNIT
        self._weight += (weight - resource.weight) * (self._recent.get(resource.key) is resource)
        resource.weight = weight

    def _restore_entry(self, path: str, entry: Entry) -> None:
        resource, piece = self.of(path), (key := _parsed(path)) and key.slice
        numbers = [piece.number] if piece else range(resource.slices if resource else 0)
        digests: Mapping[int, bytes] = resource.digests if resource else {}
        if resource is None or entry.chunks != b"".join(digests.get(n, b"") for n in numbers):
            self._index.put(path, None)
        elif piece:
            resource.paths += (path,)
        else:
            resource.entry = entry

    def _row(self, name: str) -> tuple[bytes] | None:
        key = _parsed(name)
        if key is None or (it := self.get(key)) is None or it.status != 200:
            return None
        # A crash may lose the digests of slices that sites have. Only a validator then helps.
        if it.validator is None and len(it.digests) < it.slices:
            return None
        url = it.access.url
        about = url.route.url + url.target, it.selecting, it.headers, it.size, it.validator, it.tag
        digests, (lifetime, stale_if_error) = tuple(it.digests.copy().items()), it.freshness[1:3]
        return (
            _SAVED.dumps(_Saved(*about, lifetime, stale_if_error, it.purged, digests, it.source)),
        )


def _parsed(name: str) -> CacheKey | None:
    with suppress(InputError):
        return CacheKey.parse(name)
    return None


def _restored(routes: Routes, name: str, data: object) -> Resource | None:
    """Return None if a row is bad, or if the settings now give its name to another URL."""
    try:
        key, it = CacheKey.parse(name), _SAVED.loads(data if isinstance(data, bytes) else b"")
        url = url_named(routes, replace(key, variant="").name)
    except CodedcastError as error:
        log.warning("skipping a row of origins.sqlite: %s", error)
        return None
    paths = (
        unquote(each.partition("?")[0])
        for each in (it.url, url.route.url + url.target if url else "")
    )
    if url is None or len(set(paths)) > 1 or not it.url.startswith(url.route.url):
        return None
    url = url._replace(target=it.url.removeprefix(url.route.url))
    freshness = Freshness(-inf, it.lifetime, 0 if it.purged else it.stale_if_error)
    about = key, Access(url, it.asked), 200, it.headers, it.size, it.validator, it.tag, freshness
    resource = Resource(*about, it.purged, digests=dict(it.digests), source=it.source)
    resource.exposed = range(resource.slices) if len(it.digests) < resource.slices else ()
    return resource
