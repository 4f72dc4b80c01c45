"""Connections to origins: through an outbound proxy if one is named, and with strict TLS."""

import ssl
from base64 import b64encode
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from math import inf
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit
from urllib.request import getproxies_environment, proxy_bypass_environment  # type: ignore[attr-defined]

import httpcore2
import trio

from codedcast_coding.errors import InputError
from codedcast_protocol.caching.headers import Headers

_MOST_ANSWER_BYTES = 1 << 14


class Proxy(NamedTuple):
    host: str
    port: int
    headers: Headers


def proxy_for(url: str) -> Proxy | None:
    """Go by `HTTPS_PROXY`, `HTTP_PROXY` and `NO_PROXY`, in either case, as curl does."""
    settings, parts = getproxies_environment(), urlsplit(url)
    if not (given := settings.get(parts.scheme)) or proxy_bypass_environment(
        parts.netloc, settings
    ):
        return None
    wrong = InputError(f"{parts.scheme.upper()}_PROXY must be a URL like http://proxy.example:3128")
    try:
        proxy = urlsplit(given if "://" in given else f"http://{given}")
        host, port = proxy.hostname, proxy.port or 80
    except ValueError:
        raise wrong from None
    if proxy.scheme != "http" or not host:
        raise wrong
    login = b64encode(f"{unquote(proxy.username or '')}:{unquote(proxy.password or '')}".encode())
    return Proxy(
        host, port, (("proxy-authorization", f"Basic {login.decode()}"),) * bool(proxy.username)
    )


class Dialer(httpcore2.AsyncNetworkBackend):
    """With a proxy, it opens a tunnel for HTTPS. For HTTP, requests go to the proxy itself."""

    def __init__(self, proxy: Proxy | None, *, tunnel: bool) -> None:
        self._proxy, self._tunnel = proxy, tunnel

    async def connect_tcp(
        self,
        host: str,
        port: int,
        timeout: float | None = None,
        local_address: str | None = None,
        socket_options: Iterable[Any] | None = None,
    ) -> httpcore2.AsyncNetworkStream:
        with _step(timeout, httpcore2.ConnectError):
            stream = await self._open(host, port)
            try:
                if self._proxy and self._tunnel:
                    await _open_tunnel(
                        stream, f"[{host}]" if ":" in host else host, port, self._proxy
                    )
            except BaseException:
                await trio.aclose_forcefully(stream)
                raise
        return _Stream(stream, stream)

    async def _open(self, host: str, port: int) -> trio.SocketStream:
        if (proxy := self._proxy) is None:
            return await trio.open_tcp_stream(host, port)
        try:
            return await trio.open_tcp_stream(proxy.host, proxy.port)
        except OSError:
            raise OSError(f"its proxy {proxy.host}:{proxy.port} takes no connection") from None


class _Stream(httpcore2.AsyncNetworkStream):
    """httpcore's own takes a TLS connection that is cut for one that has ended (RFC 9112, 9.8)."""

    def __init__(self, stream: trio.abc.Stream, socket: trio.SocketStream) -> None:
        self._stream, self._socket = stream, socket

    async def read(self, max_bytes: int, timeout: float | None = None) -> bytes:
        with _step(timeout, httpcore2.ReadError):
            return bytes(await self._stream.receive_some(max_bytes))

    async def write(self, buffer: bytes, timeout: float | None = None) -> None:
        try:
            with _step(timeout, httpcore2.WriteError):
                if buffer:
                    await self._stream.send_all(buffer)
        except trio.TooSlowError as error:  # httpcore then reads the refusal that may have come.
            raise httpcore2.WriteError from error

    async def aclose(self) -> None:
        await trio.aclose_forcefully(self._socket)

    async def start_tls(
        self,
        ssl_context: ssl.SSLContext,
        server_hostname: str | None = None,
        timeout: float | None = None,
    ) -> httpcore2.AsyncNetworkStream:
        stream = trio.SSLStream(self._socket, ssl_context, server_hostname=server_hostname)
        try:
            with _step(timeout, httpcore2.ConnectError):
                await stream.do_handshake()
        except BaseException:
            await self.aclose()
            raise
        return _Stream(stream, self._socket)

    def get_extra_info(self, info: str) -> Any:
        return self._socket.socket.is_readable() if info == "is_readable" else None


@contextmanager
def _step(timeout: float | None, failure: type[Exception]) -> Iterator[None]:
    try:
        with trio.fail_after(inf if timeout is None else timeout):
            yield
    except (trio.BrokenResourceError, trio.ClosedResourceError, OSError) as error:
        raise failure(error) from error


async def _open_tunnel(stream: trio.SocketStream, host: str, port: int, proxy: Proxy) -> None:
    fields = "".join(f"{name}: {value}\r\n" for name, value in proxy.headers)
    request = f"CONNECT {host}:{port} HTTP/1.1\r\nHost: {host}:{port}\r\n{fields}\r\n"
    await stream.send_all(request.encode())
    answer = b""
    while b"\r\n\r\n" not in answer and len(answer) < _MOST_ANSWER_BYTES:
        if not (data := await stream.receive_some()):
            break
        answer += data
    if not (status := answer[9:12]).startswith(b"2"):
        raise OSError(f"the proxy answers {status.decode() if status.isdigit() else 'no HTTP'}")
