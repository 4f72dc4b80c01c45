"""Answering a request for an origin's resource: under its prefix, by its host, or as a proxy."""

import ipaddress
import re
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple
from urllib.parse import urlsplit

import trio

from codedcast_coding.stripes import Data, checksum
from codedcast_host.http import Exchange
from codedcast_host.http.dates import parse_date
from codedcast_protocol.control.resources import Head, Request
from codedcast_protocol.origins import keys, links
from codedcast_protocol.origins.links import Links

from ..components import Client
from ..downloads import FileChangedError
from ..reading import Resource, Resources, Streams, UpstreamError
from .files import TRIES
from .live import LiveHandler
from .replies import Copy, Representation, from_memory, is_counted, send

# Cookies and credentials are not among them. The last four go only with a private reply's request.
_PASSED_ON = *keys.NEGOTIATED, "range", "if-range", "if-none-match", "if-modified-since"
_MOST_HEADER_BYTES = 1024
_MOST_REWRITTEN_BYTES = 16 << 20
_MAX_AGE = re.compile(r"\bmax-age=\"?([0-9]{1,10})|\bno-cache\b", re.IGNORECASE)
_NOT_AN_ORIGIN = "this gateway serves only its configured origins"


class Target(NamedTuple):
    key: str
    root: str | None  # As in `Links`.


class OriginHandler:
    """Serves one resource, and starts again if it changes before the first byte is sent."""

    def __init__(
        self, client: Client, resources: Resources, streams: Streams, live: LiveHandler
    ) -> None:
        self._live = live
        self._known, self._counters = client.origins, client.counters
        self._resources, self._streams = resources, streams
        self._rewriting = trio.CapacityLimiter(1)

    def target(self, exchange: Exchange, root: str) -> Target | None:
        """None if the request is for no origin. The library is at `root` on this port."""
        routes = self._known.settings.routes
        if not routes or (not exchange.target.startswith(("/", "?")) and exchange.target):
            return None
        own = keys.key_of(exchange.target)
        key = own.removeprefix(root[1:]) if own.startswith(root[1:]) else None
        route = self._known.route(key) if key else None
        try:
            url = exchange.proxied or "http://" + exchange.headers.get("host", "")
            authority, port = keys.authority_of(url), urlsplit(url).port or 80
        except ValueError:
            authority, port = "", 0
        hosts = [route.authority for route in routes]
        if authority not in hosts and port == exchange.port and not (route and route.prefix):
            # DNS points an origin's name at the gateway, whose port differs.
            name = _host_name(authority)
            authority = next((h for h in hosts if name and _host_name(h) == name), authority)
            authority = authority if key is None or root == "/" else ""
        if authority in hosts and (found := keys.key_at(routes, authority, exchange.target)):
            return Target(found, None)
        if exchange.proxied and port != exchange.port:
            raise UpstreamError(_NOT_AN_ORIGIN, 403)
        return Target(key, root) if key and route else None

    async def answer(self, exchange: Exchange, target: Target) -> bool:
        """False if the library's folder has that path."""
        route, here = self._known.route(target.key), Links(self._known.settings.routes, *target)
        name = route.cache_key(target.key) if route else target.key
        ordinary = partial(self._answer, exchange, target.key, here)
        rewrite = partial(here.rewrite, playlist=True)
        return await self._live.answer(exchange, name, ordinary, rewrite) is not False

    async def _answer(self, exchange: Exchange, key: str, here: Links, live: bool) -> bool:
        given = ((name, exchange.headers.get(name, "")) for name in _PASSED_ON)
        headers = tuple((n, value) for n, value in given if 0 < len(value) <= _MOST_HEADER_BYTES)
        limit = _MAX_AGE.search(exchange.headers.get("cache-control", ""))
        request = Request(
            0,
            key,
            headers,
            is_counted(exchange),
            b"",
            limit and float(limit[1] or 0),
            exchange.method == "GET",
            live=live,
        )
        for tries in range(1, TRIES + 1):
            async with self._resources.open(request) as found:
                if found is None:
                    return False
                try:
                    await self._send(exchange, found, here)
                    break
                except FileChangedError:
                    self._resources.distrust(found.head)
                    if exchange.started or tries == TRIES:
                        raise
            request = replace(request, counted=False)
        return True

    async def _send(self, exchange: Exchange, found: Resource, here: Links) -> None:
        head, headers = found.head, {name.title(): value for name, value in found.head.headers}
        if "Location" in headers:
            headers["Location"] = here.lead_back(headers["Location"])
        if found.private and head.status < 400:
            await self._relay(exchange, found, headers, here)
            return
        headers.pop("Etag", None)
        if not found.private:
            headers["Age"] = str(int(head.age))
        if head.status != 200:
            await exchange.reply(head.status, head.body, headers)
            return
        copy: Copy = partial(self._streams.copy_parts, head)
        if found.manifest:
            copy = partial(self._streams.copy, found.manifest)
        size, version = head.size, head.tag
        if _may_have_links(head, here) and size <= _MOST_REWRITTEN_BYTES:
            content = bytearray()

            async def keep(data: Data) -> None:
                content.extend(data)

            await copy(range(size), exchange.host, keep, open_ended=False)
            rewritten = await self._rewrite(head, bytes(content), here)
            size, version, copy = len(rewritten), checksum(rewritten), from_memory(rewritten)
        modified = parse_date(headers.get("Last-Modified"))
        it = Representation(size, version, -1 if modified is None else modified, headers, copy)
        await send(exchange, it, self._counters)

    async def _relay(
        self, exchange: Exchange, found: Resource, headers: dict[str, str], here: Links
    ) -> None:
        assert found.private is not None
        head, start = found.head, bytearray()
        if exchange.method != "GET" or head.status in (204, 304):
            await exchange.start(head.status, headers)
            return
        rewrites = head.status == 200 and _may_have_links(head, here)
        # The headers wait for the first bytes, so that an early failure gets its own status.
        async for data in found.private:
            start += data
            if not rewrites or len(start) > _MOST_REWRITTEN_BYTES:
                break
        else:
            content = await self._rewrite(head, bytes(start), here) if rewrites else b""
            await exchange.reply(
                head.status, content, headers | {"Content-Length": str(len(content))}
            )
            return
        await exchange.start(head.status, headers)
        await exchange.write(start)
        async for data in found.private:
            await exchange.write(data)
        self._counters.served_bytes += exchange.sent

    async def _rewrite(self, head: Head, content: bytes, here: Links) -> bytes:
        kind = dict(head.headers).get("content-type", "")
        if playlist := links.is_playlist(here.key, kind):
            name = head.name.partition("#")[0]
            spell = partial(links.for_parser, here.routes, name)
            await self._streams.learn_content(name, content, spell)
        elif not links.is_index(here.key, kind, content):
            return content
        rewrite = partial(here.rewrite, content, playlist=playlist)
        return await trio.to_thread.run_sync(rewrite, limiter=self._rewriting)


def _may_have_links(head: Head, here: Links) -> bool:
    headers = dict(head.headers)
    kind = headers.get("content-type", "")
    is_text = links.is_playlist(here.key, kind) or links.may_be_index(here.key, kind)
    is_fixed = "no-transform" in headers.get("cache-control", "").lower()  # RFC 9111, 5.2.2.6
    return is_text and "content-encoding" not in headers and not is_fixed


def _host_name(authority: str) -> str | None:
    """None for an address, which may well be both the origin's and the gateway's."""
    name = authority.rpartition(":")[0] if authority.rpartition(":")[2].isdecimal() else authority
    with suppress(ValueError):
        ipaddress.ip_address(name.strip("[]"))
        return None
    return None if name == "localhost" else name
