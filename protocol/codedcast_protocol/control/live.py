"""Messages about live channels. A channel is named by its playlist's path.

Each file that a channel lists has a number, which stands for one content. A name that is used
again gets a new number, so a site can never take an old segment for a new one.
"""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from cachetools import LRUCache

from codedcast_coding.stripes import Data, checksum

from ..caching.headers import Headers
from .codec import Codec, ProtocolError

_MOST_EDITION_BYTES = 64 << 20
_CHECKSUM_BYTES = 16
_RECENT_BYTES, _LEAST_WEIGHT = 32 << 20, 32 << 10  # The second bounds the number of contents.
_Value = TypeVar("_Value")


@dataclass(frozen=True)
class Watch:
    """A reader has asked for one of a channel's files, or with 0, for its playlist."""

    channel: str
    number: int = 0
    held: bool = False  # The site has it, so this only keeps the channel coming.


@dataclass(frozen=True)
class Unavailable:
    """That file is to be asked for as an ordinary one. With 0, so is all of the channel."""

    channel: str
    number: int = 0


@dataclass(frozen=True)
class LiveStep:
    """A step whose payload is an Update."""

    checksum: bytes

    @classmethod
    def of(cls, payload: Data) -> "LiveStep":
        return cls(checksum(payload)[:_CHECKSUM_BYTES])


@dataclass(frozen=True, slots=True)
class Listed:
    number: int
    path: str
    offset: int = 0
    size: int = 0  # 0 if it is the whole file.


@dataclass(frozen=True)
class Edition:
    """A version of a playlist: whole, or as it differs from the version `base`."""

    version: int  # From the same count as the files' numbers, and above all that it lists.
    base: int
    appended: bool  # Whether `content` goes on from the base's.
    content: bytes
    headers: Headers
    target: float
    listed: tuple[Listed, ...]
    unlisted: tuple[int, ...] = ()

    def packed(self) -> bytes:
        return zlib.compress(_EDITION.dumps(self))


@dataclass(frozen=True)
class Update:
    """One of a channel's files, a version of its playlist, or both."""

    channel: str
    packed_edition: bytes = b""
    number: int = 0
    headers: Headers = ()  # The origin's. A folder's file has none.
    data: bytes = b""
    same_as: bytes = b""  # In place of the data, this is the digest of a content sent lately.

    def edition(self) -> Edition | None:
        if not self.packed_edition:
            return None
        try:
            plain = zlib.decompressobj().decompress(self.packed_edition, _MOST_EDITION_BYTES)
        except zlib.error as error:
            raise ProtocolError(f"malformed playlist: {error}") from None
        return _EDITION.loads(plain)


def recent_contents(size_of: Callable[[_Value], int]) -> LRUCache[bytes, _Value]:
    """Make a map by digest. A site keeps its latest contents in one, and the server mirrors it."""
    return LRUCache(
        _RECENT_BYTES, lambda each: min(max(size_of(each), _LEAST_WEIGHT), _RECENT_BYTES)
    )


_EDITION: Codec[Edition] = Codec(Edition)
UPDATE: Codec[Update] = Codec(Update)
