"""What the server remembers of origins' replies, within a bound, and their entries in the index."""

import os
import secrets
import sys
from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import chain
from math import inf
from pathlib import Path

import trio

from codedcast_coding.stripes import checksum
from codedcast_host.http.dates import parse_date
from codedcast_protocol.control.codec import Codec, ProtocolError
from codedcast_protocol.control.resources import FOR_EVER, Head
from codedcast_protocol.origins.keys import PART_BYTES, Headers, part_path, split_part

from ..entry import Entry, fetched_stamp
from ..index import Index, Table
from .rules import Verdict, modified_ago

# Beside those that are placed or pinned. Each takes some 4 kB; one with long headers counts more.
_MOST_WEIGHT, _BYTES_A_UNIT = 50_000, 1024
_MOST_SUPERSEDED, _SUPERSEDED_SECONDS = 256, 600.0  # A gateway waits as long for a paused reader.
_EVICTED_SHARE = 0.02  # At a time, since each change of the library costs the caches a review.


@dataclass(eq=False, slots=True)
class Resource:
    """One version of one reply."""

    name: str
    url: str  # With the whole query of the last request for it.
    asked: Headers  # The reader's headers that went with that.
    status: int
    headers: Headers
    size: int = 0
    # What its other ranges must come with. Without one, all of it must come in one reply.
    validator: str | None = None
    tag: bytes = field(default_factory=lambda: secrets.token_bytes(16))
    lifetime: float = 0
    grace: float = 0
    purged: bool = False
    body: bytes = b""  # With any status but 200.
    born: float = -inf  # When its age was 0, on trio's clock. It is stale after a restart.
    digests: dict[int, bytes] = field(default_factory=dict)  # Of the chunks, by part.
    entry: Entry | None = None  # Once it is in the index as a whole.
    paths: tuple[str, ...] = ()  # Its parts that are.
    weight: int = 0
    source: str = ""  # As in `Reply`.

    @property
    def parts(self) -> int:
        return -(-self.size // PART_BYTES)

    @property
    def age(self) -> float:
        return min(trio.current_time() - self.born, FOR_EVER)

    @property
    def modified_ago(self) -> float | None:
        """Seconds, by the origin's own clock."""
        return modified_ago(dict(self.headers))

    def is_proved_by(self, source: str, validator: str | None) -> bool:
        return validator is not None and (source, validator) == (self.source, self.validator)

    def is_fresh(self, max_age: float | None = None) -> bool:
        return not self.purged and self.age < min(
            self.lifetime, inf if max_age is None else max_age
        )

    @property
    def serves_stale(self) -> bool:
        return not self.purged and (self.grace >= FOR_EVER or self.age < self.lifetime + self.grace)

    def renew(self, headers: Headers, verdict: Verdict) -> None:
        self.headers = tuple((sys.intern(name), value) for name, value in headers)
        self.lifetime, self.grace, self.purged = verdict.lifetime, verdict.grace, False
        self.born = trio.current_time() - verdict.age

    def head(self) -> Head:
        version = self.entry.version if self.entry else b""
        age, lifetime, grace = self.age, self.lifetime, self.grace
        if self.born == -inf:  # Its age is not known after a restart.
            age, grace = lifetime, FOR_EVER * self.serves_stale
        if self.purged:
            lifetime = grace = 0
        about = self.name, self.status, self.headers, self.size, self.tag, version
        return Head(*about, age, lifetime, grace, self.body)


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
    grace: float
    purged: bool
    digests: tuple[tuple[int, bytes], ...]
    source: str


_SAVED: Codec[_Saved] = Codec(_Saved)


class Resources:
    """By name. It alone puts origins' entries into the index. Making it blocks."""

    def __init__(self, state: Path, index: Index, is_served: Callable[[str, str], bool]) -> None:
        """`is_served` says whether a name is still that URL's, after a change of the settings."""
        self._index, self._weight = index, 0
        self._recent: OrderedDict[str, Resource] = OrderedDict()
        self._kept: dict[str, Resource] = {}  # Apart from the bound.
        # Replaced, but perhaps by the same content, so its readers go on. With its last use.
        self._superseded: dict[Resource, float] = {}
        self._keeps: Callable[[str], bool] = lambda path: False
        self.table = Table(state / "origins.sqlite", "resources", "data BLOB", self._row)
        for _, raw_name, data in self.table.scan("path, data", "resources"):
            name = os.fsdecode(raw_name) if type(raw_name) is bytes else ""
            if (resource := _restored(name, data)) and is_served(name, resource.url):
                self._recent[name] = resource
            else:
                self.table.unsaved.add(name)
        for path, entry in list(index.entries.items()):
            if entry.fetched:
                self._restore_entry(path, entry)
        for resource in self._recent.values():
            self._weigh(resource)

    def __iter__(self) -> Iterator[Resource]:
        return iter([*self._kept.values(), *self._recent.values()])

    def get(self, name: str) -> Resource | None:
        return self._recent.get(name) or self._kept.get(name)

    def of(self, path: str) -> Resource | None:
        """The one that a path of the index is, or is a part of."""
        if (part := split_part(path)) is None:
            return self.get(path)
        named = (each for each in self._superseded if each.name == part[0])
        versions = filter(None, chain([self.get(part[0])], named))
        return next((each for each in versions if each.tag.startswith(part[1])), None)

    def is_current(self, resource: Resource) -> bool:
        return self.get(resource.name) is resource

    def is_readable(self, resource: Resource) -> bool:
        return self.is_current(resource) or resource in self._superseded

    def touch(self, resource: Resource) -> None:
        if self._superseded.pop(resource, None) is not None:
            self._superseded[resource] = trio.current_time()
        elif resource.name in self._recent:
            self._recent.move_to_end(resource.name)

    def put(self, resource: Resource) -> None:
        """In place of an older version, whose whole entry stays until it is replaced too."""
        if (old := self.get(resource.name)) is not resource:
            if old and old.parts > 1 and old.size == resource.size and not old.purged:
                self._forget(old)
                self._superseded[old] = trio.current_time()
            elif old:
                self.drop(old, whole=resource.status != 200)
            self._recent[resource.name] = resource
        self.on_change(resource)
        self.trim()

    def on_change(self, resource: Resource) -> None:
        if self.is_current(resource):
            self.table.unsaved.add(resource.name)
            self._weigh(resource)

    def drop(self, resource: Resource, *, whole: bool = True) -> None:
        if current := self.is_current(resource):
            self._forget(resource)
        self._superseded.pop(resource, None)
        paths, resource.paths = resource.paths, ()
        for path in chain(paths, [resource.name] * (whole and current)):
            self.withdraw(path)

    def withdraw(self, path: str) -> None:
        if (entry := self._index.entries.get(path)) and entry.fetched:
            self._index.put(path, None)

    def enter(self, resource: Resource, part: int | None = None) -> Entry:
        """Put it into the index, or one part of it. The digests must be known."""
        path, size = resource.name, resource.size
        if part is None:
            chunks = b"".join(resource.digests[number] for number in range(resource.parts))
        else:
            path, chunks = part_path(path, resource.tag, part), resource.digests[part]
            size = min(size - part * PART_BYTES, PART_BYTES)
        modified = parse_date(dict(resource.headers).get("last-modified")) or 0
        entry = Entry(
            path, fetched_stamp(size, modified, version := checksum(chunks)), chunks, version
        )
        # The same content stays the same file to the caches, whatever its date.
        if (old := self._index.entries.get(path)) and old.fetched and old.version == version:
            entry = old
        self._index.put(path, entry)
        if part is None:
            resource.entry = entry
        elif path not in resource.paths:
            resource.paths += (path,)
            self._weigh(resource)
        return entry

    def keep(self, resource: Resource) -> None:
        """Until the next `protect`."""
        if self._recent.get(resource.name) is resource:
            self._weight -= self._recent.pop(resource.name).weight
            self._kept[resource.name] = resource

    def protect(self, keeps: Callable[[str], bool]) -> None:
        """From now on, those that have such a path are never forgotten."""
        self._keeps, kept, self._kept = keeps, self._kept, {}
        for name, resource in kept.items():
            self._recent[name], self._weight = resource, self._weight + resource.weight
            self._recent.move_to_end(name, last=False)

    def trim(self) -> None:
        for age, (old, used_at) in enumerate(list(self._superseded.items())[::-1]):
            if age >= _MOST_SUPERSEDED or used_at < trio.current_time() - _SUPERSEDED_SECONDS:
                self.drop(old)
        most = _MOST_WEIGHT * (1 - _EVICTED_SHARE) if self._weight > _MOST_WEIGHT else inf
        while self._weight > most and len(self._recent) > 1:
            oldest = next(iter(self._recent.values()))
            is_kept = any(map(self._keeps, (oldest.name, *oldest.paths)))
            self.keep(oldest) if is_kept else self.drop(oldest)

    def _forget(self, resource: Resource) -> None:
        if self._kept.pop(resource.name, None) is None:
            self._weight -= self._recent.pop(resource.name).weight
        self.table.unsaved.add(resource.name)

    def _weigh(self, resource: Resource) -> None:
        texts = (resource.name, resource.url, *(v for _, v in resource.headers + resource.asked))
        size = sum(map(len, texts)) + len(resource.body) + 300 * len(resource.digests)
        weight = 1 + len(resource.paths) + size // _BYTES_A_UNIT
        self._weight += (weight - resource.weight) * (self._recent.get(resource.name) is resource)
        resource.weight = weight

    def _restore_entry(self, path: str, entry: Entry) -> None:
        resource, part = self.of(path), split_part(path)
        numbers = [part[2]] if part else range(resource.parts if resource else 0)
        digests: Mapping[int, bytes] = resource.digests if resource else {}
        if resource is None or entry.chunks != b"".join(digests.get(n, b"") for n in numbers):
            self._index.put(path, None)
        elif part:
            resource.paths += (path,)
        else:
            resource.entry = entry

    def _row(self, name: str) -> tuple[bytes] | None:
        if (it := self.get(name)) is None or it.status != 200:
            return None
        # A crash may lose the digests of parts that sites have. Only a validator then helps.
        if it.validator is None and len(it.digests) < it.parts:
            return None
        about = it.url, it.asked, it.headers, it.size, it.validator, it.tag
        rest = it.lifetime, it.grace, it.purged, tuple(it.digests.copy().items()), it.source
        return (_SAVED.dumps(_Saved(*about, *rest)),)


def _restored(name: str, data: object) -> Resource | None:
    with suppress(ProtocolError):
        it = _SAVED.loads(data if isinstance(data, bytes) else b"")
        about = name, it.url, it.asked, 200, it.headers, it.size, it.validator, it.tag
        return Resource(
            *about, it.lifetime, it.grace, it.purged, digests=dict(it.digests), source=it.source
        )
    return None
