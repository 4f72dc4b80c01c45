"""Works out what a reader's HTTP request asks for, and which parts of it go on to an origin."""

import ipaddress
import re
import socket
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple
from urllib.parse import urlsplit

from codedcast_coding.errors import InputError
from codedcast_host.http import Exchange
from codedcast_protocol.caching.decision import CacheRequest
from codedcast_protocol.caching.forwarding import forwarded
from codedcast_protocol.caching.headers import Headers
from codedcast_protocol.caching.keys import UrlError
from codedcast_protocol.caching.urls import (
    OriginUrl,
    Routes,
    authority_of,
    target_of,
    url_at,
    url_under,
)

from . import cookies

_MAX_AGE = re.compile(r"\bmax-age=\"?([0-9]{1,10})|\bno-cache\b", re.IGNORECASE)
# Safari and download managers first send one of these, to see whether ranges work.
_RANGE_PROBES = ("bytes=0-0", "bytes=0-1")
_MOST_HOSTS = 128
_NEVER_PASSED = "CONNECT", "TRACE"


class Way(NamedTuple):
    """Describes how a reader has reached an origin's URL."""

    routes: Routes
    url: OriginUrl
    # This is the library's path at the gateway, or None if the reader used the origin's own host
    # name.
    root: str | None
    site: str  # This has the scheme and the host that the reader used.


def find_way(exchange: Exchange, routes: Routes, root: str) -> Way | None:
    """Find the origin's URL that a request names, or return None if it names no origin.

    `root` is the library's path at the gateway. Raise UrlError if the URL is refused.
    """
    if not routes or (exchange.target and not exchange.target.startswith(("/", "?"))):
        return None
    site = exchange.proxied or f"{exchange.scheme}://{exchange.headers.get('host', '')}"
    (authority, port, name), hosts = _split_site(site), [route.authority for route in routes]
    by_prefix = url_under(routes, exchange.target, root)
    in_library = (by_prefix and by_prefix.route.prefix) or (
        root != "/" and exchange.path.startswith(root)
    )
    # DNS may point an origin's name at the gateway, or at a proxy in front of it, on any port.
    if (
        name
        and authority not in hosts
        and not in_library
        and (port == exchange.port or not exchange.proxied)
    ):
        authority = next((host for host in hosts if _host_name(host) == name), authority)
    if authority in hosts and (by_host := url_at(routes, authority, exchange.target)):
        return Way(routes, by_host, None, site)
    if exchange.proxied and not (port == exchange.port and _is_gateway(exchange)):
        raise UrlError("this gateway serves only its configured origins", 403)
    return by_prefix and Way(routes, by_prefix, root, site)


def takes_any_method(exchange: Exchange, routes: Routes, root: str) -> bool:
    try:
        way = find_way(exchange, routes, root)
    except InputError:
        return True  # Let the request through, so that the handler refuses it and says why.
    return way is not None and way.url.route.pass_through and exchange.method not in _NEVER_PASSED


def cache_request(exchange: Exchange, file: str | None, way: Way | None = None) -> CacheRequest:
    """Build the cache's request from the reader's.

    The reader's cookies, credentials and body are dropped unless the origin has pass-through.
    """
    is_open = way is not None and way.url.route.pass_through
    headers = forwarded(exchange.fields, pass_through=is_open)
    headers = _as_the_origins(headers, way) if way and is_open else headers
    limit = (control := exchange.headers.get("cache-control")) and _MAX_AGE.search(control)
    # A player asks for many ranges of one file. Only the first counts towards its popularity.
    asked = exchange.headers.get("range", "bytes=0-")
    is_first = asked.startswith("bytes=0-") and asked not in _RANGE_PROBES
    is_head = exchange.method == "HEAD"
    method = "GET" if is_head else exchange.method
    upload = exchange.body if is_open and exchange.has_body and not is_head else None
    is_read = method == "GET" and upload is None
    return CacheRequest(
        file if is_read else None,
        way.url if way else None,
        headers,
        max_age=float(limit[1] or 0) if limit else None,
        counted=exchange.method == "GET" and is_first,
        live=is_read,
        with_body=not is_head,
        method=method,
        upload=upload,
        decodes=True,
        objects=True,
    )


def _as_the_origins(headers: Headers, way: Way) -> Headers:
    """Rewrite `Origin` and `Referer` to name the origin, and drop other origins' cookies.

    An origin checks those two headers to detect forged requests.
    """
    route, kept = way.url.route, []
    home = f"{urlsplit(route.url).scheme}://{route.authority}"
    # Under another origin's host name, a browser sends that origin's cookies.
    names = {_host_name(each.authority) for each in way.routes}
    names -= {None, _host_name(route.authority)}
    is_borrowed = way.root is not None and _host_name(way.site.partition("://")[2].lower()) in names
    for name, value in headers:
        if name == "cookie":
            value = "" if is_borrowed else cookies.own(value, route)
        elif name == "origin" and value.lower() == way.site.lower():
            value = home
        elif name == "referer" and value.lower().startswith(way.site.lower() + "/"):
            value = _referrer(target_of(value), way, home)
        if value or name != "cookie":
            kept.append((name, value))
    return tuple(kept)


def _referrer(target: str, way: Way, home: str) -> str:
    """Translate a referrer, so that another origin's page cannot pass for one of this origin's."""
    if way.root is None:
        return home + target
    with suppress(InputError):
        if page := url_under(way.routes, target, way.root):
            return page.absolute
    return way.site + target


def _is_gateway(exchange: Exchange) -> bool:
    """Return whether a proxy request names the gateway itself, as RFC 9112, 3.2.2 allows."""
    own = exchange.own_host.removeprefix("::ffff:"), "localhost", socket.gethostname().lower()
    with suppress(ValueError):
        host = urlsplit(exchange.proxied).hostname or ""
        return host in own or host.partition(".")[0] == own[-1]
    return False


@lru_cache(_MOST_HOSTS)
def _split_site(site: str) -> tuple[str, int | None, str | None]:
    """Return the authority, the port and the host's name."""
    try:
        return (authority := authority_of(site)), urlsplit(site).port, _host_name(authority)
    except ValueError:
        return "", 0, ""


@lru_cache(_MOST_HOSTS)
def _host_name(authority: str) -> str | None:
    """Return the host's name without its port, or None for an IP address or `localhost`.

    Such an address may well belong to both the origin and the gateway.
    """
    name = authority.rpartition(":")[0] if authority.rpartition(":")[2].isdecimal() else authority
    with suppress(ValueError):
        ipaddress.ip_address(name.strip("[]"))
        return None
    return None if name == "localhost" else name
