"""Cache keys. A key's *name* is a path of the library, so responses rank and code like files.

| `films/a b.mp4`       | The origin's prefix and the rest of the URL's path, decoded            |
| `a%3Db`, `c%2B%2B`    | Reserved characters that the URL has spelled in the unusual way        |
| `a/%2E/b`             | `%2E` stands for the empty segment between two slashes                 |
| `simple/pip/?`        | A URL that ends in a slash                                             |
| `list?page=2`         | A query, as it was sent, with backslashes for its slashes              |
| `simple/pip/?#1a2b3c` | A *variant*, for one value of the request headers that `Vary` names    |
| `big.iso#4d5e6f.12`   | A *slice* of one version of a large response. Its content is constant. |

An origin may tell a reserved character from its escape (RFC 3986, 2.2), so keys do too. The usual
spelling is the one in which a file's name is sent: `=`, `;` and the like as they are, but a plus
sign as `%2B`, since S3 takes a bare one for a space. A name in that spelling is its own key.
"""

import re
from collections.abc import Set
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self
from urllib.parse import quote, unquote

from codedcast_coding.errors import InputError
from codedcast_coding.stripes import CHUNK_BYTES

from ..limits import MAX_PATH_BYTES, check_path, folders_of

SLICE_BYTES = 8 * CHUNK_BYTES  # A reader's first byte waits for the origin to send this much.
EMPTY_SEGMENT = "%2E"
USUALLY_BARE = "!$&'()*,;=:@"

# The rest of a path's limit is left for the suffixes of a variant and a slice.
_LONGEST_KEY = MAX_PATH_BYTES - 64
_TAG_BYTES = 8
_SPECIAL = re.compile(r"[/?#\0]|%(?=[0-9A-Fa-f]{2})")
_BARE_ESCAPES = "|".join(f"%{ord(each):X}" for each in USUALLY_BARE)
# This matches an unusual spelling in a URL.
UNUSUAL = re.compile(rf"(\+|{_BARE_ESCAPES})", re.IGNORECASE)
_MARKED = re.compile(f"%2B|{_BARE_ESCAPES}")  # This matches an unusual spelling in a key.
_NEEDS_SPELLING = re.compile(r"[%+?#\0]|//|^/")
_NAME = re.compile(r"([^?#]*)\??([^#]*)(?:#([0-9a-f]{24}))?(?:#([0-9a-f]{16})\.([0-9]{1,9}))?")


class UrlError(InputError):
    """A URL cannot be served. The reader gets `status`."""

    def __init__(self, reason: str, status: int = 400) -> None:
        super().__init__(reason)
        self.status = status


class Slice(NamedTuple):
    tag: bytes  # These are the first bytes of the version's tag.
    number: int


@dataclass(slots=True)  # A key is never changed, but a frozen one would be slow to create.
class CacheKey:
    """Identifies a stored response, or a slice of one. It is never the URL that is fetched."""

    path: str
    query: str = ""
    variant: str = ""
    slice: Slice | None = None
    name: str = field(init=False, compare=False)
    # All the spellings and variants of one URL have this name in common.
    group: str = field(init=False, compare=False)

    def __post_init__(self) -> None:
        """Check the key once, so that its name is a valid path with any variant or slice."""
        is_folder = self.path[-1:] in ("", "/")
        url = f"{self.path}?{self.query}" if self.query or is_folder else self.path
        if len(url.encode(errors="surrogateescape")) > _LONGEST_KEY:
            raise UrlError(f"a URL is over the limit of {_LONGEST_KEY} bytes", 414)
        try:
            check_path(url)
        except InputError as error:
            raise UrlError(str(error)) from None
        name = f"{url}#{self.variant}" if self.variant else url
        self.name = f"{name}#{self.slice.tag.hex()}.{self.slice.number}" if self.slice else name
        self.group = usual(url)

    def __hash__(self) -> int:
        return hash(self.name)

    @classmethod
    def parse(cls, name: str) -> Self:
        if (found := _NAME.fullmatch(name)) is None:
            raise UrlError("no URL has that name")
        path, query, variant, tag, number = found.groups("")
        return cls(path, query, variant, Slice(bytes.fromhex(tag), int(number)) if tag else None)

    @property
    def file(self) -> str:
        """Return the path of the file with which a folder would answer the same URL."""
        segments = unquote(self.path, errors="surrogateescape").split("/")
        segments[-1] = segments[-1] or "index.html"
        return "/".join(each for each in segments if each not in ("", "."))

    @property
    def base(self) -> Self:
        """Return the key of the URL itself, with no variant and no slice."""
        return replace(self, variant="", slice=None) if self.variant or self.slice else self

    def sliced(self, tag: bytes, number: int) -> Self:
        return replace(self, slice=Slice(tag[:_TAG_BYTES], number))

    def is_under(self, path: str) -> bool:
        return is_under(self.name, path)

    def is_under_any(self, paths: Set[str]) -> bool:
        """Return whether the key is under any of `paths`, which must be in the usual spelling."""
        if not paths:
            return False
        around = (folder[:-1] for folder in folders_of(self.group))
        return not paths.isdisjoint((self.group, self.group.partition("?")[0], *around))


def is_under(name: str, path: str) -> bool:
    """Return whether a key's name is at or under this path, with any query and any spelling."""
    starts = tuple(usual(path) + mark for mark in "/?#")
    return not path or (usual(name) + "#").startswith(starts)


def marked(unusual: str) -> str:
    """Return a key's form of one match of `UNUSUAL`."""
    return "%2B" if unusual == "+" else unusual.upper()


def usual(name: str) -> str:
    """Return the name that the same URL has in the usual spelling."""
    if "%" not in name:
        return name
    path, mark, query = name.partition("?")
    return _MARKED.sub(lambda found: unquote(found[0]), path) + mark + query


def group_of(name: str) -> str:
    """Return `CacheKey.group` for a key's name."""
    return usual(name.partition("#")[0])


def path_key(path: str) -> str:
    """Spell a URL's path as a key does. The path has no dot segments, and no leading slash."""

    if not _NEEDS_SPELLING.search(path):
        return path

    def decoded(text: str) -> str:
        text = unquote(text, errors="surrogateescape")
        return _SPECIAL.sub(lambda found: f"%{ord(found[0]):02X}", text)

    *folders, last = (
        "".join(marked(text) if n % 2 else decoded(text) for n, text in enumerate(pieces))
        for pieces in map(UNUSUAL.split, path.split("/"))
    )
    return "/".join([*(each or EMPTY_SEGMENT for each in folders), last])


def query_key(query: str) -> str:
    return query and quote(query, USUALLY_BARE + "+[]/?%", errors="surrogateescape").replace(
        "/", "\\"
    )
