"""Connections to origins: through an outbound proxy if one is named, and with strict TLS."""

import ssl
from base64 import b64encode
from typing import NamedTuple
from urllib.parse import unquote, urlsplit
from urllib.request import getproxies_environment, proxy_bypass_environment  # type: ignore[attr-defined]

import trio

from codedcast_coding.errors import InputError
from codedcast_host.http.wire import Wire
from codedcast_protocol.caching.headers import Headers

_MOST_ANSWER_BYTES = 1 << 14


class Proxy(NamedTuple):
    host: str
    port: int
    headers: Headers


def proxy_for(url: str) -> Proxy | None:
    """Choose a proxy as curl does, by `HTTPS_PROXY`, `HTTP_PROXY` and `NO_PROXY`.

    The names may be in upper or lower case.
    """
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


class ConnectError(Exception):
    """No connection could be made. Its cause says why."""


async def dial(url: str, proxy: Proxy | None, tls: ssl.SSLContext) -> Wire:
    """Connect to a URL's host.

    Through a proxy, HTTPS uses a tunnel, and HTTP requests go to the proxy itself.
    """
    parts = urlsplit(url)
    host, is_tls = parts.hostname or "", parts.scheme == "https"
    port, wire = parts.port or (443 if is_tls else 80), None
    try:
        wire = Wire(await _open(host, port, proxy))
        if proxy and is_tls:
            await _open_tunnel(wire.socket, f"[{host}]" if ":" in host else host, port, proxy)
        if is_tls:
            # This stream treats a cut connection as an error, not as the body's end (RFC 9112,
            # 9.8).
            wire.tls = secure = trio.SSLStream(wire.socket, tls, server_hostname=host)
            await secure.do_handshake()
    except BaseException as error:
        if wire:
            wire.socket.socket.close()
        if isinstance(error, trio.BrokenResourceError | trio.ClosedResourceError | OSError):
            raise ConnectError(error) from error
        raise
    return wire


async def _open(host: str, port: int, proxy: Proxy | None) -> trio.SocketStream:
    if proxy is None:
        return await trio.open_tcp_stream(host, port)
    try:
        return await trio.open_tcp_stream(proxy.host, proxy.port)
    except OSError:
        raise OSError(f"its proxy {proxy.host}:{proxy.port} cannot be reached") from None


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
        raise OSError(
            f"the proxy answers {status.decode() if status.isdigit() else 'without HTTP'}"
        )
