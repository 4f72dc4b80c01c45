"""The connections to one origin, and to the hosts that it redirects to."""

import ssl
from contextlib import suppress
from typing import NamedTuple

import trio
from cachetools import LRUCache

from codedcast_coding.errors import InputError
from codedcast_host.text import describe
from codedcast_protocol.caching.headers import Headers
from codedcast_protocol.caching.urls import authority_of, target_of

from .connection import Connection, Outgoing
from .dialing import Proxy, dial, proxy_for
from .settings import OriginSettings

_IDLE_CONNECTIONS, _IDLE_SECONDS = 64, 4.0  # Apache closes idle connections after 5 s.
_MOST_HOSTS = 1024


class Answer(NamedTuple):
    status: int
    headers: Headers
    connection: Connection  # The body arrives on this connection until the answer is released.
    host: str


class _Idle(NamedTuple):
    host: str
    connection: Connection
    until: float


class Pool:
    """Reuses connections. The constructor raises InputError for a bad CA file or proxy URL."""

    def __init__(self, settings: OriginSettings) -> None:
        try:
            self._tls = ssl.create_default_context(cafile=settings.ca)
        except OSError as error:
            raise InputError(f"cannot use the CA file {settings.ca}: {describe(error)}") from None
        self._tls.set_alpn_protocols(["http/1.1"])
        self._timeout, self._idle = settings.timeout, list[_Idle]()
        self._proxies: LRUCache[str, Proxy | None] = LRUCache(_MOST_HOSTS)
        self._proxy_for(_host_of(settings.route.url))

    async def send(self, request: Outgoing) -> Answer:
        """Send a request, and return an answer that the caller must `release`.

        Raise ConnectError, or any error of `Connection.ask`.
        """
        host, target = _host_of(request.url), target_of(request.url)
        if (proxy := self._proxy_for(host)) and host.startswith("http:"):
            request, target = (
                request._replace(headers=request.headers + proxy.headers),
                host + target,
            )
        # The origin may be closing an idle connection just now, and only a read can be repeated.
        if request.is_read and (idle := self._take_idle(host)):
            with suppress(trio.BrokenResourceError):
                return await self._ask(idle, host, request, target)
        with trio.fail_after(self._timeout):
            wire = await dial(host, proxy, self._tls)
        return await self._ask(Connection(wire), host, request, target)

    def release(self, answer: Answer) -> None:
        idle, now = self._idle, trio.current_time()
        if answer.connection.is_reusable:
            idle.append(_Idle(answer.host, answer.connection, now + _IDLE_SECONDS))
        else:
            answer.connection.close()
        while idle and (len(idle) > _IDLE_CONNECTIONS or idle[0].until < now):
            idle.pop(0).connection.close()

    def close(self) -> None:
        """Close the idle connections. The pool can still be used."""
        while self._idle:
            self._idle.pop().connection.close()

    async def _ask(
        self, connection: Connection, host: str, request: Outgoing, target: str
    ) -> Answer:
        try:
            return Answer(*await connection.ask(request, target, self._timeout), connection, host)
        except BaseException:
            connection.close()
            raise

    def _take_idle(self, host: str) -> Connection | None:
        for place in reversed(range(len(self._idle))):
            if self._idle[place].host == host:
                _, connection, until = self._idle.pop(place)
                if trio.current_time() < until and not connection.is_closing:
                    return connection
                connection.close()
        return None

    def _proxy_for(self, host: str) -> Proxy | None:
        if host not in self._proxies:
            self._proxies[host] = proxy_for(host)
        return self._proxies[host]


def _host_of(url: str) -> str:
    return f"{url.partition(':')[0].lower()}://{authority_of(url)}"
