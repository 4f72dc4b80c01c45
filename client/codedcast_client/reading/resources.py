"""Finding origins' resources: at this site if they are fresh, and else through the server."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import replace
from typing import NamedTuple

import trio

from codedcast_coding.errors import CodedcastError
from codedcast_protocol.control.messages import Credit, Found, Lookup, Manifest, Response
from codedcast_protocol.control.resources import Head, Request
from codedcast_protocol.origins.keys import file_for, names, part_path

from ..components import Client
from ..downloads import FileChangedError
from ..freshness import LiveError, Manifests, OfflineError
from ..origins import is_fresh, serves_stale
from .lookups import Lookups


class UpstreamError(CodedcastError):
    """The server has no usable reply from the origin."""

    def __init__(self, reason: str, status: int) -> None:
        super().__init__(reason)
        self.status = status if 400 <= status <= 599 else 502


class Resource(NamedTuple):
    head: Head
    manifest: Manifest | None = None  # None if it comes in parts, is private, or is not a 200.
    private: AsyncIterator[bytes] | None = None


class Resources:
    """It does the I/O for the decisions in `origins.py`."""

    def __init__(self, client: Client, lookups: Lookups) -> None:
        self._client, self._lookups, self._manifests = client, lookups, Manifests()
        self._uplink, self._known = client.uplink, client.origins

    @asynccontextmanager
    async def open(self, request: Request) -> AsyncIterator[Resource | None]:
        """None if the path is the folder's. The request's number is given here."""
        request = replace(request, number=next(self._uplink.numbers))
        private = True  # A reader may leave before the answer.
        with self._client.relays.expect(request.number) as body:
            try:
                found = await self._find(request, body)
                private = bool(found and found.private)
                yield found
            finally:
                if private:
                    self._uplink.send(Credit(request.number, 0))

    async def ahead(self, path: str) -> Manifest | None:
        """For reading ahead of a playlist's player. None if it comes in parts or is private."""
        if self._known.route(path):
            async with self.open(Request(0, path, (("accept", "*/*"),), with_body=False)) as found:
                if found:
                    return found.manifest
        return await self._lookups.find(path, counted=False)

    async def part(self, head: Head, number: int, *, counted: bool) -> Manifest:
        """Its content never changes, so a manifest that is known needs no asking."""
        path = part_path(head.name, head.tag, number)
        known = self._client.store.catalog.get(path) or self._manifests.get(path)
        lookup = Lookup(next(self._uplink.numbers), path, counted, known.key if known else b"")
        if known:
            if counted:
                self._uplink.send(lookup)
            return known
        answer = await self._lookups.ask(lookup, leased=False, has_fallback=False)
        assert isinstance(answer, Found)
        if answer.manifest is None and answer.busy:
            raise UpstreamError(answer.error or "", 502)
        if answer.manifest is None:
            raise FileChangedError("the file has changed at the origin")
        self._manifests.put(answer.manifest)
        return answer.manifest

    def distrust(self, head: Head) -> None:
        self._known.distrust(head, trio.current_time())

    async def _find(self, request: Request, body: AsyncIterator[bytes]) -> Resource | None:
        route, now = self._known.route(request.key), trio.current_time()
        if route is None:
            return None
        head = self._known.find(key := route.cache_key(request.key), request.headers, now)
        if head is None and self._is_the_folders(key, route.prefix):
            return None
        manifest = self._manifest(head) if head and head.version else None
        known = Resource(head, manifest) if head and (manifest or not head.version) else None
        if known and is_fresh(known.head, request.max_age):
            if request.counted or request.key != key:  # It may have a newer token.
                self._uplink.send(replace(request, hit=True))
            return known
        at_hand = known and (manifest is None or self._lookups.is_whole(manifest))
        stale = known if known and at_hand and serves_stale(known.head) else None
        request = replace(request, known=manifest.key if manifest else b"")
        try:
            answer = await self._lookups.ask(request, leased=False, has_fallback=bool(stale))
        except OfflineError:
            if stale is None:
                raise
            return stale
        assert isinstance(answer, Response)
        if answer.channel:
            if head:
                self.distrust(head)
            raise LiveError(answer.channel)
        if stale and (answer.head.status if answer.head else answer.status) in (500, 502, 503, 504):
            return stale
        if answer.error:
            raise UpstreamError(answer.error, answer.status)
        if head and not (answer.head and answer.head.status >= 500):
            self._known.distrust(head, now)
        if answer.head is None or answer.private:
            return Resource(answer.head, private=body) if answer.head else None
        if answer.manifest:
            self._manifests.put(manifest := answer.manifest)
        if answer.head.name in names(key, request.headers) and answer.head.status < 500:
            self._known.remember(answer.head, now)
        return Resource(answer.head, manifest if answer.head.version else None)

    def _manifest(self, head: Head) -> Manifest | None:
        known = self._client.store.catalog.get(head.name), self._manifests.get(head.name)
        return next((each for each in known if each and each.version == head.version), None)

    def _is_the_folders(self, key: str, prefix: str) -> bool:
        """A cached file without a head, where an origin lies behind the folder."""
        path = file_for(key)
        shared = self._known.settings.has_folder and not prefix
        if not shared or self._known.find(path, (), trio.current_time()):
            return False
        return self._client.store.catalog.get(path) is not None
