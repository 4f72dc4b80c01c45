"""Maps a URL to its origin, to the target that the origin is sent, and to its cache key."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple
from urllib.parse import quote, unquote, urlsplit

from .keys import EMPTY_SEGMENT, USUALLY_BARE, CacheKey, UrlError, path_key, query_key

# A request line can carry these characters as they are.
_SAFE = "".join(map(chr, range(ord("!"), ord("~") + 1))).replace("#", "")
# Under an origin's URL, this folder leads to the other hosts that the origin redirects to.
HOSTS_FOLDER = ".codedcast-hosts/"
# A target like this has no dot or empty segment, and nothing to quote.
_PLAIN = re.compile(r"(?:/(?![./])[-!$&-.0-9:=@-Z_a-z~]*)+(?:\?[!\"$-~]*)?")
_SCHEME_AND_HOST = re.compile(r"^[^/]*//[^/?#]*")
_ELSEWHERE = re.compile(re.escape(HOSTS_FOLDER) + r"(https?)/([^/?#]+)(/.*)", re.DOTALL)


@dataclass(frozen=True)
class OriginRoute:
    """Says where one origin's content is in the library."""

    prefix: str  # The prefix is empty, or ends in a slash.
    url: str  # The URL ends in a slash, and has no credentials and no default port.
    # The cache key leaves out these query parameters. `*` stands for all of them.
    ignored: tuple[str, ...] = ()
    # If this is set, any method reaches the origin, and so do readers' cookies and credentials.
    pass_through: bool = False

    @cached_property
    def authority(self) -> str:
        return urlsplit(self.url).netloc

    def address_of(self, url: str) -> str:
        """Map a URL at a host that this origin redirects to, to a URL under the origin itself."""
        if (host := authority_of(url)) == self.authority:
            return url
        return f"{self.url}{HOSTS_FOLDER}{urlsplit(url).scheme}/{host}{target_of(url)}"


Routes = Sequence[OriginRoute]
# This stands in for an origin that was removed. No request is ever sent to it.
_REMOVED = OriginRoute("", "http://removed.invalid/")


class OriginUrl(NamedTuple):
    """Describes one URL of one origin. The functions below make it, or raise UrlError."""

    route: OriginRoute
    # This has the path below the origin's URL and the query, exactly as the reader sent them.
    target: str
    key: CacheKey
    # This is the key's name with the whole query, even the part that the cache key ignores.
    name: str

    @property
    def absolute(self) -> str:
        if found := _ELSEWHERE.fullmatch(self.target):
            return "{}://{}{}".format(*found.groups())
        return self.route.url + self.target

    @property
    def has_ignored_query(self) -> bool:
        """Return whether the key ignores part of the query, such as each reader's own token."""
        return self.name.partition("#")[0] != self.key.name.partition("#")[0]


def route_for(routes: Iterable[OriginRoute], path: str) -> OriginRoute | None:
    found = None
    for route in routes:
        if path.startswith(route.prefix) and not (found and len(found.prefix) >= len(route.prefix)):
            found = route
    return found


def url_under(routes: Routes, target: str, root: str = "/") -> OriginUrl | None:
    """Find the URL for a request that names an origin's prefix. The library is at `root`."""
    for route in sorted(routes, key=lambda route: -len(route.prefix)):
        if (rest := _below(target, root + route.prefix)) is not None:
            return _url(routes, route, rest)
    return None


def url_at(routes: Routes, authority: str, target: str) -> OriginUrl | None:
    """Find the URL for a request that names an origin's own host, over HTTP or HTTPS."""
    own = [route for route in routes if route.authority == authority]
    for route in sorted(own, key=lambda route: -len(route.url)):
        folder = unquote(urlsplit(route.url).path, errors="surrogateescape")
        if (rest := _below(target, folder)) is not None:
            return _url(routes, route, rest)
    return None


def url_named(routes: Routes, name: str, target: str | None = None) -> OriginUrl | None:
    """Find the URL for a path of the library. A `target` must be a spelling of that URL."""
    if (route := route_for(routes, name)) is None:
        return None
    key = CacheKey.parse(name)
    spelled = _spell(route, key)
    if target is None or target == spelled:
        return _checked(route, spelled, key)
    if (url := _url(routes, route, target)).name != name:
        raise UrlError("the request's URL does not match its key")
    return url


def slice_url(routes: Routes, name: str) -> OriginUrl | None:
    """Find the URL of a slice. Its name is enough to read it, even if its origin was removed."""
    is_slice = "#" in name and CacheKey.parse(name).slice
    return url_named([*routes, _REMOVED], name) if is_slice else None


def authority_of(url: str) -> str:
    """Return the host in lower case, with the port unless that is the scheme's default."""
    return _authority(found[0] if (found := _SCHEME_AND_HOST.match(url)) else url)


@lru_cache(256)
def _authority(url: str) -> str:
    parts = urlsplit(url)
    default = ":443" if parts.scheme == "https" else ":80"
    return parts.netloc.rpartition("@")[2].lower().removesuffix(default)


def target_of(url: str) -> str:
    """Return the path and the query of an absolute URL, unchanged."""
    rest = url[found.end() :].removeprefix("/") if (found := _SCHEME_AND_HOST.match(url)) else url
    return "/" + rest.partition("#")[0]


def _below(target: str, folder: str) -> str | None:
    """Return what follows `folder` in a request's target, once dot segments are removed."""
    if _PLAIN.fullmatch(target) and target.startswith(folder) and folder.endswith("/"):
        return target[len(folder) :]
    path, mark, query = target.partition("#")[0].partition("?")
    segments: list[str] = []
    given = path.removeprefix("/").split("/")
    for segment in given + [""] * (unquote(given[-1]) in (".", "..")):
        if unquote(segment) == "..":
            del segments[-1:]
        elif unquote(segment) != ".":
            segments.append(segment)
    for name in filter(None, folder.split("/")):
        place = next((n for n, segment in enumerate(segments) if segment), -1)
        if unquote(segments[place], errors="surrogateescape") != name or not segments[place + 1 :]:
            return None
        segments = segments[place + 1 :]
    return quote("/".join(segments) + mark + query, _SAFE, errors="surrogateescape")


def _url(routes: Routes, route: OriginRoute, target: str) -> OriginUrl:
    path, _, query = target.partition("?")
    path = path_key(path)
    if route_for(routes, route.prefix + path) != route:
        # Another origin's prefix has this path, so an escape keeps the two keys apart.
        path = "".join(f"%{byte:02X}" for byte in path[0].encode()) + path[1:]
    return _checked(route, target, CacheKey(route.prefix + path, query_key(query)))


def _checked(route: OriginRoute, target: str, key: CacheKey) -> OriginUrl:
    # Some origins decode a path twice, or take a backslash or a semicolon for a separator.
    path = target.partition("?")[0]
    path = unquote(unquote(unquote(path))) if "%" in path else path
    if (".." in path and ".." in re.split(r"[/\\;]", path)) or target.strip(_SAFE):
        raise UrlError("the path leads outside the origin")
    if not (key.query and route.ignored):
        return OriginUrl(route, target, key, key.name)
    kept = (f for f in key.query.split("&") if unquote(f.partition("=")[0]) not in route.ignored)
    query = "" if "*" in route.ignored else "&".join(kept)
    return OriginUrl(route, target, replace(key, query=query), key.name)


def _spell(route: OriginRoute, key: CacheKey) -> str:
    """Return a target that has this key, for a fetch that no reader has asked for."""
    if not key.query and _PLAIN.fullmatch("/" + (path := key.path.removeprefix(route.prefix))):
        return path.replace("+", "%2B")
    segments = key.path.removeprefix(route.prefix).split("/")
    path = "/".join("" if each == EMPTY_SEGMENT else each for each in segments)
    pieces = (quote(p, "/%" + USUALLY_BARE, errors="surrogateescape") for p in path.split("%2B"))
    path = "+".join(pieces)
    query = query_key(key.query.replace("\\", "/")).replace("\\", "/")
    return re.sub("%(?![0-9A-Fa-f]{2})", "%25", path) + "?" * bool(query) + query
