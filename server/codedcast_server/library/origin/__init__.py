"""Web servers as part of the library. Their files enter the index as they are asked for.

`cache.py` decides by `rules.py` when to ask an origin, through `upstream.py`. What is shared
becomes one of the `resources.py`, and `transfers.py` brings its content into the `spool.py`. A
small one enters the index whole. A large one enters part by part, each as a file of its own, so
that no reader waits for the rest. It enters whole only for placement, a round or an older client.
"""

import logging
import secrets
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import trio

from codedcast_coding.errors import CodedcastError, InputError
from codedcast_coding.stripes import CHUNK_BYTES, DIGEST_BYTES, checksum
from codedcast_host.files import read_record, write_record
from codedcast_host.text import describe
from codedcast_protocol.control.resources import Head, Request
from codedcast_protocol.origins import keys, links
from codedcast_protocol.origins.keys import PART_BYTES

from ..entry import Entry
from ..index import Index
from ..source import Content, Result, Span, UnavailableError
from .cache import Cache, Outcome
from .gathering import Gathering
from .relay import Relay
from .resources import Resource, Resources
from .settings import OriginSettings
from .spool import Spool
from .transfers import Transfers, VersionError
from .upstream import OriginError, Upstream

log = logging.getLogger(__name__)

__all__ = ["OriginError", "OriginSettings", "Origins", "Relay", "Resource"]

_TICK_SECONDS = 1.0
_PIN_TICKS = 60  # Pinned files must be current when the link fails, so stale ones are revalidated.
_FORMAT = 1


class Origins:
    """Answers for the paths under the origins' prefixes. Making it blocks."""

    def __init__(
        self, settings: Sequence[OriginSettings], state: Path, index: Index, spool_size: int
    ) -> None:
        self._index, self._purges = index, state / "purges.json"
        self.upstreams = [Upstream(each) for each in settings]
        self.routes = tuple(each.route for each in settings)
        self.spool = Spool(state / "spool", spool_size if settings else 0)
        self.resources = Resources(state, index, self._is_served)
        self._is_pinned: Callable[[str], bool] = lambda path: False
        self._purge_mark = 0
        with suppress(CodedcastError, KeyError, TypeError, ValueError):
            self._purge_mark = int((read_record(self._purges, _FORMAT) or {})["mark"])
        self._cache: Cache
        self._transfers: Transfers

    @property
    def epoch(self) -> int:
        return int.from_bytes(checksum(repr((self._purge_mark, self.routes)).encode())[:7])

    async def run(self, task_status: trio.TaskStatus[None]) -> None:
        async with trio.open_nursery() as nursery:
            self._transfers = Transfers(self.resources, self.spool, nursery)
            self._cache = Cache(self.upstreams, self.resources, self._transfers, nursery)
            task_status.started()
            nursery.start_soon(self._refresh_pins)
            while self.routes:
                await trio.sleep(_TICK_SECONDS)
                self.resources.trim()
                while self._cache.replaced:
                    nursery.start_soon(self._replace, *self._cache.replaced.popitem())
                await self.resources.table.save()
                await self.spool.flush()

    def origin_of(self, path: str) -> Upstream | None:
        route = keys.route_for(self.routes, path)
        return self.upstreams[self.routes.index(route)] if route else None

    def overlaps(self, folder: str) -> bool:
        """Whether an origin may have files in a folder, which the index does not know."""
        return any(r.prefix.startswith(folder) or folder.startswith(r.prefix) for r in self.routes)

    def find(self, request: Request) -> Resource | None:
        origin = self.origin_of(request.key)
        return self._cache.find(origin, request) if origin else None

    async def fetch(self, request: Request) -> Outcome:
        """Raises OriginError or InputError. A relay must be passed on."""
        if (origin := self.origin_of(request.key)) is None:
            raise InputError("no origin has that path")
        return await self._cache.fetch(origin, request)

    def head(self, path: str) -> Head | None:
        resource = self.resources.of(path)
        whole = resource and resource.name == path
        return resource.head() if resource and (resource.entry or not whole) else None

    async def get(self, path: str) -> Result[Entry]:
        """The entry of a part, or of all of a resource, which can take long."""
        try:
            if part := keys.split_part(path):
                return await self._part(path, part[2])
            return await self._whole(path)
        except VersionError as error:
            return None if part else error
        except OriginError as error:
            return error
        except InputError:
            return None

    async def read(self, spans: Sequence[Span]) -> list[Result[Content]]:
        results: list[Result[Content]] = [None] * len(spans)

        async def read_one(place: int) -> None:
            try:
                results[place] = await self._read(spans[place])
            except OriginError as error:
                results[place] = None if isinstance(error, VersionError) else error

        async with trio.open_nursery() as nursery:
            for place in range(len(spans)):
                nursery.start_soon(read_one, place)
        return results

    async def content(self, entry: Entry) -> bytes | None:
        """Of a playlist, with its links as keys."""
        (answer,) = await self.read([Span(entry.path, 0, entry.size)])
        return (
            links.for_parser(self.routes, entry.path, answer[0])
            if isinstance(answer, tuple)
            else None
        )

    async def gather(
        self,
        pins: Iterable[str],
        counts: Mapping[str, float],
        most: int,
        report: Callable[[int], None],
    ) -> tuple[dict[str, float], set[str]]:
        """See `Gathering`. Also returns the paths that it has fetched."""
        errors: list[UnavailableError] = []

        async def fetch(key: str) -> Entry | None:
            if (known := self._index.entries.get(key)) and not known.fetched:
                return known
            entry = await self.get(key)
            if isinstance(entry, OriginError) and entry.status >= 500:
                errors.append(entry)
            if not isinstance(entry, Entry):
                return None
            if resource := self.resources.of(entry.path):
                self.resources.keep(resource)
            report(gathering.size)
            return entry

        gathering = Gathering(self.routes, fetch, self.content)
        renamed = await gathering.run(pins, counts, most)
        if len(errors) > len(gathering.found):  # A plan without them would empty the caches.
            raise CodedcastError(f"{errors[0]}; nothing was changed")
        return renamed, {entry.path for entry in gathering.found.values() if entry}

    def protect(self, is_planned: Callable[[str], bool], is_pinned: Callable[[str], bool]) -> None:
        self._is_pinned = is_pinned
        self.resources.protect(lambda path: is_planned(path) or is_pinned(path))

    async def purge(self, path: str) -> int:
        """What is there is fetched anew when it is next asked for. Returns how many there are."""
        self._cache.purge(path)
        found = [each for each in self.resources if keys.is_under(each.name, path)]
        for resource in found:
            resource.purged = True
            self.resources.on_change(resource)
        self._purge_mark = secrets.randbits(62)
        await self.resources.table.save()
        try:
            await trio.to_thread.run_sync(
                write_record, self._purges, _FORMAT, {"mark": self._purge_mark}
            )
        except OSError as error:
            log.warning("cannot save %s: %s", self._purges, describe(error))
        return len(found)

    def _is_served(self, name: str, url: str) -> bool:
        route = keys.route_for(self.routes, name)
        with suppress(InputError):
            path = name.partition("#")[0]
            return bool(route and route.url_of(path).partition("?")[0] == url.partition("?")[0])
        return False

    async def _part(self, path: str, number: int) -> Entry | None:
        resource, origin = self.resources.of(path), self.origin_of(path)
        if not (resource and origin and number < resource.parts):
            return None
        self.resources.touch(resource)
        await self._transfers.learn(origin, resource, number)
        return (
            self.resources.enter(resource, number) if self.resources.is_readable(resource) else None
        )

    async def _whole(self, path: str) -> Entry | None:
        known = self.resources.get(path)
        request = Request(
            0, path.partition("#")[0] if known else path, known.asked if known else ()
        )
        outcome = known if known and known.is_fresh() else await self.fetch(request)
        if isinstance(outcome, Relay):
            await outcome.pass_on(None)
            status = outcome.head.status
        else:
            status = outcome.status
        if status in (404, 410):
            return None
        if isinstance(outcome, Relay) and status < 300:
            raise OriginError(
                "the origin's reply is private, so only a newer client can have it", 403
            )
        if isinstance(outcome, Relay) or status != 200:
            raise OriginError(f"the origin answers {status}", status)
        origin = self.origin_of(path)
        assert origin is not None
        return outcome.entry or await self._complete(origin, outcome)

    async def _complete(self, origin: Upstream, resource: Resource) -> Entry:
        for part in range(resource.parts):
            await self._transfers.learn(origin, resource, part)
        if not self.resources.is_current(resource):
            raise VersionError
        return self.resources.enter(resource)

    async def _replace(self, name: str, origin: Upstream) -> None:
        if (resource := self.resources.get(name)) and resource.status == 200:
            try:
                await self._complete(origin, resource)
            except OriginError:
                if self.resources.is_current(resource):
                    self.resources.withdraw(name)

    async def _read(self, span: Span) -> Content | None:
        entry, resource = self._index.entries.get(span.path), self.resources.of(span.path)
        if not (entry and resource and (origin := self.origin_of(span.path))):
            return None
        self.resources.touch(resource)
        part = keys.split_part(span.path)
        skipped, pieces = part[2] * PART_BYTES // CHUNK_BYTES if part else 0, []
        for index in range(
            span.offset // CHUNK_BYTES, -(-(span.offset + span.size) // CHUNK_BYTES)
        ):
            if (skipped + index) * CHUNK_BYTES >= resource.size:
                return None
            pieces.append(data := await self._transfers.chunk(origin, resource, skipped + index))
            # An entry outlives its version while the next is being fetched.
            replaced = not part and resource.entry is not entry
            if replaced and not entry.chunks.startswith(checksum(data), index * DIGEST_BYTES):
                return None
        return b"".join(pieces)[span.offset % CHUNK_BYTES :][: span.size], entry.stamp

    async def _refresh_pins(self) -> None:
        while self.routes:
            await trio.sleep(_PIN_TICKS * _TICK_SECONDS)
            for resource in self.resources:
                if resource.entry and self._is_pinned(resource.name) and not resource.is_fresh():
                    await self.get(resource.name)
