"""Cache keys: an origin's URLs as paths of the library, so that they rank and code like files.

| `films/a b.mp4`        | The origin's prefix, and the rest of the URL's path, decoded            |
| `simple/pip/?`         | A URL that ends in a slash                                              |
| `list?page=2`          | A query, as it was sent, with backslashes for its slashes               |
| `simple/pip/?#1a2b3c`  | A *variant*, for one value of the request headers that `Vary` names     |
| `big.iso#4d5e6f.12`    | A *part* of one version of a large resource. Its content never changes. |

A key with its variant, if it has one, is the resource's *name*.
"""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from urllib.parse import quote, unquote, urlsplit

from codedcast_coding.errors import InputError
from codedcast_coding.stripes import CHUNK_BYTES, checksum

from ..limits import MAX_PATH_BYTES, check_path

PART_BYTES = 8 * CHUNK_BYTES  # A reader's first byte waits for the origin to send this much.
NEGOTIATED = ("accept", "accept-language")  # No other header of a reader's reaches the cache's key.
Headers = tuple[tuple[str, str], ...]  # With names in lower case.

_LONGEST_KEY = MAX_PATH_BYTES - 64  # With room for a variant and a part.
_SPECIAL = re.compile(r"[/?#\0]|%(?=[0-9A-Fa-f]{2})")
_PART = re.compile(r"(.+)#([0-9a-f]{16})\.([0-9]{1,9})", re.DOTALL)
_QUERY_SAFE = "!$&'()*+,/:;=?@[]%"


class TooLongError(InputError):
    """A URL's key would not fit into a path of the library."""


def check_length(key: str) -> str:
    if len(key.encode(errors="surrogateescape")) > _LONGEST_KEY:
        raise TooLongError(f"a URL is over the limit of {_LONGEST_KEY} bytes")
    return key


@dataclass(frozen=True)
class Route:
    """Where one origin's content is in the library."""

    prefix: str  # Empty, or it ends in a slash.
    url: str  # It ends in a slash, and has no credentials and no default port.
    ignored: tuple[str, ...] = ()  # Query keys that are no part of the cache key. `*` is all.

    @property
    def authority(self) -> str:
        return urlsplit(self.url).netloc

    @property
    def base(self) -> str:
        return urlsplit(self.url).path

    def key(self, target: str) -> str | None:
        """For a path with its query, as the origin would be sent it. None if it is elsewhere."""
        key, base = key_of(target), key_of(self.base).removesuffix("?")
        return check_length(self.prefix + key.removeprefix(base)) if key.startswith(base) else None

    def url_of(self, key: str) -> str:
        """Raises InputError if some origin might take it to lead above our folder there."""
        path, _, query = check_path(check_length(key)).removeprefix(self.prefix).partition("?")
        if ".." in re.split(r"[/\\;]", unquote(unquote(path))) or "#" in key:
            raise InputError("the path leads outside the origin")
        path = quote(path, "/%:@,=!$&'()*;", errors="surrogateescape")
        query = quote(query.replace("\\", "/"), _QUERY_SAFE, errors="surrogateescape")
        return self.url + re.sub("%(?![0-9A-Fa-f]{2})", "%25", path) + "?" * bool(query) + query

    def cache_key(self, key: str) -> str:
        path, mark, query = key.partition("?")
        if not (mark and self.ignored):
            return key
        kept = (f for f in query.split("&") if unquote(f.partition("=")[0]) not in self.ignored)
        return _joined(path, "" if "*" in self.ignored else "&".join(kept))


def key_of(target: str) -> str:
    """For a URL's path and query. Dot segments and doubled slashes are removed."""
    path, _, query = target.partition("#")[0].partition("?")
    segments = [unquote(each, errors="surrogateescape") for each in path.split("/")]
    kept: list[str] = []
    for segment in segments:
        if segment == "..":
            del kept[-1:]
        elif segment not in ("", "."):
            kept.append(_SPECIAL.sub(lambda found: f"%{ord(found[0]):02X}", segment))
    path = "/".join(kept + [""] * (segments[-1] in ("", ".", "..")))
    return check_length(_joined(path, query_key(query)))


def query_key(query: str) -> str:
    return quote(query, _QUERY_SAFE, errors="surrogateescape").replace("/", "\\")


def _joined(path: str, query: str) -> str:
    return f"{path}?{query}" if query or path[-1:] in ("", "/") else path


def file_for(key: str) -> str:
    """The file by which a folder would answer for this key."""
    path = key.partition("?")[0]
    return path + "index.html" * (path[-1:] in ("", "/"))


def route_for(routes: Iterable[Route], key: str) -> Route | None:
    fitting = (route for route in routes if key.startswith(route.prefix))
    return max(fitting, key=lambda route: len(route.prefix), default=None)


def authority_of(url: str) -> str:
    """The host in lower case, and the port unless that is the scheme's default."""
    parts = urlsplit(url)
    default = ":443" if parts.scheme == "https" else ":80"
    return parts.netloc.rpartition("@")[2].lower().removesuffix(default)


def key_at(routes: Iterable[Route], authority: str, target: str) -> str | None:
    """The key of a URL at one of these origins, over HTTP or HTTPS."""
    hosts = (route for route in routes if route.authority == authority)
    keys = (route.key(target) for route in sorted(hosts, key=lambda route: -len(route.url)))
    return next(filter(None, keys), None)


def variant(key: str, asked: Headers, vary: Collection[str]) -> str:
    values = [f"{name}:{_normal(dict(asked).get(name))}" for name in NEGOTIATED if name in vary]
    return f"{key}#{checksum(repr(values).encode())[:12].hex()}" if values else key


def _normal(value: str | None) -> str:
    return "absent" if value is None else "".join(value.lower().split())


def names(key: str, asked: Headers) -> list[str]:
    """All under which a reply that fits this request may be stored."""
    choices = (), NEGOTIATED[:1], NEGOTIATED[1:], NEGOTIATED
    return [variant(key, asked, vary) for vary in choices]


def part_path(name: str, tag: bytes, number: int) -> str:
    return f"{name}#{tag[:8].hex()}.{number}"


def split_part(path: str) -> tuple[str, bytes, int] | None:
    """The name, the start of the tag, and the number. None if it is no part."""
    found = _PART.fullmatch(path)
    return (found[1], bytes.fromhex(found[2]), int(found[3])) if found else None


def is_under(name: str, path: str) -> bool:
    """Whether a resource is at this path, with any query, or in this folder. Empty is all."""
    return not path or name == path or name.startswith((path + "/", path + "?", path + "#"))
