"""The operator's settings for one origin."""

import re
from base64 import b64encode
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from pathlib import Path
from urllib.parse import quote, unquote, urlsplit

from codedcast_coding.errors import InputError
from codedcast_protocol.caching.headers import Headers
from codedcast_protocol.caching.keys import CacheKey
from codedcast_protocol.caching.urls import OriginRoute, authority_of
from codedcast_protocol.limits import check_path

_HOST = re.compile(r"([a-z0-9_][a-z0-9_.-]*|\[[0-9a-f:.]+\])(:[0-9]{1,5})?")


@dataclass(frozen=True)
class OriginSettings:
    route: OriginRoute
    headers: Headers = field(default=(), repr=False)  # These headers may hold credentials.
    ca: Path | None = None
    # Each pair is a pattern of paths and its lifetime in seconds.
    lifetimes: tuple[tuple[str, float], ...] = ()
    redirect_hosts: tuple[str, ...] = ()
    # This limits the time to connect and get the response headers, and the time for each 16 KiB.
    timeout: float = 20.0
    # This limits a response without a length, since it must be fetched whole.
    unsized_limit: int = 1 << 30

    def with_pass_through(self, is_on: bool) -> "OriginSettings":
        return replace(self, route=replace(self.route, pass_through=is_on))

    def lifetime(self, key: CacheKey) -> float | None:
        """Return the fixed lifetime of the first pattern that matches, if any does."""
        path = unquote(key.path.removeprefix(self.route.prefix), errors="surrogateescape")
        fitting = (s for pattern, s in self.lifetimes if fnmatchcase(path, pattern.lstrip("/")))
        return next(fitting, None)

    def may_follow(self, url: str) -> bool:
        """Return whether a redirect may be followed. One from HTTPS to HTTP never may."""
        if urlsplit(url).scheme not in ("https", urlsplit(self.route.url).scheme):
            return False
        host = authority_of(url)
        allowed = any(fnmatchcase(host, each.replace("[", "[[]")) for each in self.redirect_hosts)
        return bool(_HOST.fullmatch(host)) and (host == self.route.authority or allowed)


def parse_origin(text: str) -> OriginSettings:
    """Parse `[PREFIX=]URL`. No error message repeats the URL, since it may hold a password."""
    prefix, mark, url = text.strip().partition("=")
    return origin_at(prefix, url) if mark and ":" not in prefix else origin_at("", text.strip())


def origin_at(prefix: str, url: str) -> OriginSettings:
    wrong = InputError("an origin is a URL like https://video.example/films/, without a query")
    try:
        parts, host = urlsplit(url), authority_of(url).encode("idna").decode()
        if parts.port == 0 or parts.query or parts.fragment:
            raise wrong
    except ValueError:
        raise wrong from None
    if parts.scheme not in ("http", "https") or not _HOST.fullmatch(host):
        raise wrong
    if (prefix := prefix.strip("/")) and re.search("[?#%]", check_path(prefix)):
        raise InputError(f"the prefix {prefix!r} cannot have ?, # or % in it")
    base = quote(parts.path.rstrip("/"), "/%:@,=!$&'()*;+")
    route = OriginRoute(prefix and prefix + "/", f"{parts.scheme}://{host}{base}/")
    if parts.username is None:
        return OriginSettings(route)
    login = f"{unquote(parts.username)}:{unquote(parts.password or '')}"
    return OriginSettings(
        route, (("authorization", "Basic " + b64encode(login.encode()).decode()),)
    )


def check_redirect_host(text: str) -> str:
    if not _HOST.fullmatch(text.lower().removeprefix("*.")):
        raise InputError(f"{text!r} is no host like cdn.example, *.cdn.example or cdn.example:8443")
    return text.lower()
