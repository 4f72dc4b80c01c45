"""The connections to one origin. httpcore's own pool takes time by the square of its size."""

import ssl
from collections.abc import AsyncIterable
from contextlib import AsyncExitStack, suppress
from operator import attrgetter
from typing import NamedTuple
from urllib.parse import urlsplit

import httpcore2
import trio
from cachetools import LRUCache

from codedcast_coding.errors import InputError
from codedcast_host.text import describe
from codedcast_protocol.caching.headers import Headers
from codedcast_protocol.caching.urls import authority_of, target_of

from .dialing import Dialer, Proxy, proxy_for
from .settings import OriginSettings

BROKEN = httpcore2.RemoteProtocolError, httpcore2.ReadError, httpcore2.WriteError
_IDLE_CONNECTIONS, _IDLE_SECONDS = 64, 4.0  # Apache closes an idle one after 5 s.
_MOST_HOSTS = 1024


class Outgoing(NamedTuple):
    method: str
    url: str
    headers: Headers
    body: AsyncIterable[bytes] | None

    @property
    def is_read(self) -> bool:
        return self.method in ("GET", "HEAD") and self.body is None


class Pool:
    """Making it raises InputError if the CA file or the proxy's URL is bad."""

    def __init__(self, settings: OriginSettings) -> None:
        try:
            self._tls = ssl.create_default_context(cafile=settings.ca)
        except OSError as error:
            raise InputError(f"cannot use the CA file {settings.ca}: {describe(error)}") from None
        self._timeout, self._idle = settings.timeout, list[httpcore2.AsyncHTTPConnection]()
        self._proxies: LRUCache[tuple[str, ...], Proxy | None] = LRUCache(_MOST_HOSTS)
        self._proxy_for(settings.route.url)

    async def send(self, outgoing: Outgoing, stack: AsyncExitStack) -> httpcore2.Response:
        """The connection is in use until `stack` is closed."""
        method, url, headers, body = outgoing
        proxy, is_tls, target = self._proxy_for(url), url.startswith("https:"), target_of(url)
        if proxy and not is_tls:
            headers, target = headers + proxy.headers, f"http://{authority_of(url)}{target}"
        # httpcore's parser would drop what follows a semicolon, so it is given the target too.
        more: dict[str, object] = {"target": target.encode()}
        if body:
            more["timeout"] = dict.fromkeys(("connect", "read", "write"), self._timeout)
        sent = [(name.encode(), value.encode("latin-1")) for name, value in headers]
        request = httpcore2.Request(method, url, headers=sent, content=body, extensions=more)
        host = request.url.origin
        usable = (c for c in self._idle[::-1] if c.can_handle_request(host) and not c.has_expired())
        # The origin may be closing an idle connection just now, and only a read can be repeated.
        if outgoing.is_read and (idle := next(usable, None)):
            self._idle.remove(idle)
            stack.push_async_callback(self._release, idle)
            with suppress(*BROKEN, httpcore2.ConnectionNotAvailable):
                return await idle.handle_async_request(request)
        dialer = Dialer(proxy, tunnel=is_tls)
        new = httpcore2.AsyncHTTPConnection(host, self._tls, _IDLE_SECONDS, network_backend=dialer)
        stack.push_async_callback(self._release, new)
        return await new.handle_async_request(request)

    def _proxy_for(self, url: str) -> Proxy | None:
        if (host := urlsplit(url)[:2]) not in self._proxies:
            self._proxies[host] = proxy_for(url)
        return self._proxies[host]

    async def _release(self, connection: httpcore2.AsyncHTTPConnection) -> None:
        idle = self._idle
        with trio.CancelScope(shield=True):
            if connection.is_idle() and not (connection.is_closed() or _has_surplus(connection)):
                idle.append(connection)
            else:
                await connection.aclose()
            while idle and (len(idle) > _IDLE_CONNECTIONS or idle[0].has_expired()):
                await idle.pop(0).aclose()


def _has_surplus(connection: httpcore2.AsyncHTTPConnection) -> bool:
    """Bytes after a response's end would pass for the next response. httpcore does not check."""
    return bool(attrgetter("_connection._h11_state.trailing_data")(connection)[0])
