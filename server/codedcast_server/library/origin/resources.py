"""What the server remembers of origins' responses, and their entries in the index.

A small response is an *object*: it lies on disk with its content, and no plan knows of it. Any
other is *ranked*: its metadata is in memory, and its content is a file of the library. An object
becomes ranked when something needs it as a file, such as a pin, a playlist or an older client.
"""

import os
from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain, islice
from math import inf
from pathlib import Path

import trio

from codedcast_coding.errors import InputError
from codedcast_coding.stripes import checksum
from codedcast_host.clock import LastingClock, loop_time
from codedcast_host.http.dates import parse_date
from codedcast_host.objects import ObjectCache, ObjectTable, Tier
from codedcast_protocol.caching.keys import SLICE_BYTES, CacheKey
from codedcast_protocol.caching.urls import Routes, route_for
from codedcast_protocol.caching.variants import varies_by
from codedcast_protocol.limits import MAX_FILES

from ..entry import Entry
from ..index import Index, Table
from ..source import Stamp
from .resource import Resource
from .saved import SavedFormat
from .spool import Spool

# This bounds the total weight of the ranked responses that no plan has and no site holds. Each
# weighs 1, or more if it has slices or long headers.
_MOST_WEIGHT, _BYTES_A_UNIT = 50_000, 1024
# A replaced version is kept for as long as a gateway waits for a paused reader.
_MOST_SUPERSEDED, _SUPERSEDED_SECONDS = 256, 600.0
# This share is evicted at once, since each change makes the caches do a review.
_EVICTED_SHARE = 0.02
_REVIEWED = 200  # Each review checks whether this many kept responses are still needed.
_LATEST_DATE = 1 << 32


class Resources:
    """Holds the origins' responses by key, and is the only writer of their entries in the index.

    It knows the objects of a URL only while the caller holds that URL's group from `objects`. The
    constructor blocks on the disk.
    """

    def __init__(self, state: Path, index: Index, routes: Routes, spool: Spool) -> None:
        self._index, self._spool, self._weight = index, spool, 0
        self._recent: OrderedDict[CacheKey, Resource] = OrderedDict()
        # These are exempt from the bound on weight.
        self._kept: OrderedDict[CacheKey, Resource] = OrderedDict()
        self._gathered: set[CacheKey] = set()  # A plan that is being made may want these.
        # A replaced version stays for its readers. The value is the time of its last use.
        self._superseded: dict[Resource, float] = {}
        # This maps each URL to its variants, the newest last.
        self._variants: dict[CacheKey, dict[CacheKey, Resource]] = {}
        self._keeps: Callable[[str], bool] = lambda path: True
        # The index still has all of an older version of these responses.
        self.outdated: set[CacheKey] = set()
        self.clock, now = LastingClock(state / "clock.json"), loop_time()
        self._format = SavedFormat(routes, self.clock)
        self.objects = ObjectCache(
            ObjectTable(state / "objects.sqlite", remembers_evicted=True),
            self._format,
            lambda: (
                spool.share_with(self.objects.used) if self._format.routes else self.objects.used
            ),
            lambda: self.clock.doubt(trio.current_time()),
        )
        self.table = Table(state / "origins.sqlite", "resources", "data BLOB", self._row)
        for _, raw_name, data in self.table.scan("path, data", "resources"):
            name = os.fsdecode(raw_name) if type(raw_name) is bytes else ""
            if name and (resource := self._format.restored(name, data, now)):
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

    def close(self) -> None:
        self.table.close()
        self.objects.close()

    def get(self, key: CacheKey) -> Resource | None:
        found = self.ranked(key)
        if found is None and (group := self.objects.peek(key.group)):
            found = group.get(key.name)
        if found and not self.clock.trusts(found.renewed_at):
            found.expire()
        return found

    def has(self, base: CacheKey) -> bool:
        """Return whether any response may be stored for a URL."""
        group = self.objects.peek(base.group)
        return bool((group and group.slots) or self.ranked(base) or base in self._variants)

    def ranked(self, key: CacheKey) -> Resource | None:
        return self._recent.get(key) or self._kept.get(key)

    def at(self, base: CacheKey) -> list[Resource]:
        """Return all the responses of one URL."""
        ranked = *filter(None, [self.ranked(base)]), *self._variants.get(base, {}).values()
        return [*ranked, *self._objects_at(base)]

    def vary(self, base: CacheKey) -> frozenset[str]:
        """Return the request headers by which a URL's latest variant was selected."""
        ranked = islice(reversed(self._variants.get(base, {}).values()), 1)
        variants = [*ranked, *(each for each in self._objects_at(base) if each.key.variant)]
        latest = max(variants, key=lambda each: each.renewed_at, default=None)
        return varies_by(latest.headers) if latest else frozenset()

    def of(self, path: str, version: bytes | None = None) -> Resource | None:
        """Find the response that a path of the index names, as a whole or by one of its slices."""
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
        if resource.is_object and (group := self.objects.peek(resource.key.group)):
            self.objects.on_hit(group, resource.key.name)
        elif self._superseded.pop(resource, None) is not None:
            self._superseded[resource] = trio.current_time()
        elif resource.key in self._recent:
            self._recent.move_to_end(resource.key)

    def put(self, resource: Resource, *, is_unchanged: bool = False) -> None:
        """Make a response the current one.

        If the index has all of an older version, that entry stays until it is replaced too.
        """
        old = self.get(resource.key)
        if resource.is_object:
            if old and not old.is_object:
                self.drop(old)
            if not (old is resource and is_unchanged):
                self._store(resource)
            return
        if old is not resource:
            if old and not (old.is_object or old.purged):
                self._supersede(old)
            elif old:
                self.drop(old, whole=False)
            self._add(resource)
        if resource.entry is None:
            if resource.slices <= 1 and len(resource.digests) == resource.slices:
                self.enter(resource)
            elif old is not resource and resource.key.name in self._index.entries:
                self.outdated.add(resource.key)
        self.on_change(resource)
        self.trim()

    def reroute(self, routes: Routes, moved: Sequence[str]) -> None:
        """Switch to new routes.

        The `moved` prefixes now have another origin, or none. Their stored responses remain only
        for the readers that are already reading them.
        """
        self._format.routes = routes
        for prefix in moved:
            self.objects.purge(prefix.removesuffix("/"))
        for resource in self if moved else ():
            old, new = resource.access.url.route, route_for(routes, resource.key.name)
            if new is None or (new.prefix, new.url) != (old.prefix, old.url):
                self._supersede(resource)
                self.withdraw(resource.key.name)
        self.trim()

    async def rank(self, resource: Resource) -> None:
        """Make a current object with the status 200 a file of the library."""
        body = resource.body
        self.drop(resource)
        resource.body = None
        self.put(resource)
        if body:
            await self._spool.put(resource.digests[0], body)

    def purge(self, resource: Resource) -> None:
        """Purge a response.

        An object is dropped. A ranked response stays, so that the caches keep its content if that
        turns out to be unchanged.
        """
        resource.purge()
        self.drop(resource) if resource.is_object else self.on_change(resource)

    def on_change(self, resource: Resource) -> None:
        if self.ranked(resource.key) is resource:
            self.table.unsaved.add(resource.key.name)
            self._weigh(resource)

    def drop(self, resource: Resource, *, whole: bool = True) -> None:
        if resource.is_object:
            if self.is_current(resource) and (group := self.objects.peek(resource.key.group)):
                self.objects.remove(group, resource.key.name)
            return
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
        self._gathered.add(resource.key)

    def protect(self, keeps: Callable[[str], bool]) -> None:
        """Keep from now on every response that has a path which `keeps` accepts."""
        self._keeps, self._gathered = keeps, set()

    def review(self) -> None:
        """Put some of the kept responses under the bound again, if they are no longer needed."""
        for key, resource in list(islice(self._kept.items(), _REVIEWED)):
            self._kept.move_to_end(key)
            if not self._is_needed(resource):
                self._recent[key], self._weight = (
                    self._kept.pop(key),
                    self._weight + resource.weight,
                )
                self._recent.move_to_end(key, last=False)
        self.trim()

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
            if self._is_needed(oldest) and len(self._index.entries) < MAX_FILES:
                self._weight -= self._recent.pop(oldest.key).weight
                self._kept[oldest.key] = oldest
            else:
                self.drop(oldest)

    def _is_needed(self, resource: Resource) -> bool:
        paths = resource.key.name, *resource.paths
        return resource.key in self._gathered or any(map(self._keeps, paths))

    def _objects_at(self, base: CacheKey) -> list[Resource]:
        group = self.objects.peek(base.group)
        return [each for each in group.values() if each.key.base == base] if group else []

    def _store(self, resource: Resource) -> None:
        if group := self.objects.peek(resource.key.group):
            size = len(resource.body or b"") + sum(len(value) for _, value in resource.headers)
            tier = Tier.ERROR if resource.status >= 400 else Tier.ASKED
            self.objects.put(group, resource.key.name, resource, size, tier)

    def _add(self, resource: Resource) -> None:
        self._recent[resource.key] = resource
        if resource.key.variant:
            self._variants.setdefault(resource.key.base, {})[resource.key] = resource

    def _supersede(self, resource: Resource) -> None:
        self._forget(resource)
        self._superseded[resource] = trio.current_time()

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
        size = sum(map(len, (resource.key.name, resource.access.url.target, *values)))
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
        if key is None or (it := self.ranked(key)) is None:
            return None
        # A crash may lose the digests of slices that sites hold. Only a validator could then
        # identify the version, so an incomplete response without one is not saved.
        if it.validator is None and len(it.digests) < it.slices:
            return None
        return (self._format.dumps(it),)


def _parsed(name: str) -> CacheKey | None:
    with suppress(InputError):
        return CacheKey.parse(name)
    return None
