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
# Each content counts as at least `_LEAST_WEIGHT` bytes, which limits how many are kept.
_RECENT_BYTES, _LEAST_WEIGHT = 32 << 20, 32 << 10
_Value = TypeVar("_Value")


@dataclass(frozen=True)
class Watch:
    """A reader has asked for one of a channel's files, or for its playlist if `number` is 0."""

    channel: str
    number: int = 0
    # The site already has the file, so the message only renews its subscription.
    held: bool = False


@dataclass(frozen=True)
class Unavailable:
    """The client must request this file as an ordinary one.

    If `number` is 0, this applies to the whole channel.
    """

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
    size: int = 0  # This is 0 if the entry is the whole file.


@dataclass(frozen=True)
class Edition:
    """A version of a playlist, either in full or as its differences from the version `base`."""

    # Versions and file numbers come from one counter, so this is above every number that it lists.
    version: int
    base: int
    appended: bool  # This is true if `content` is to be appended to the base's content.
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
    headers: Headers = ()  # These are the origin's headers. A file in the library folder has none.
    data: bytes = b""
    same_as: bytes = b""  # This digest of a recently sent content may take the place of `data`.

    def edition(self) -> Edition | None:
        if not self.packed_edition:
            return None
        try:
            plain = zlib.decompressobj().decompress(self.packed_edition, _MOST_EDITION_BYTES)
        except zlib.error as error:
            raise ProtocolError(f"malformed playlist: {error}") from None
        return _EDITION.loads(plain)


def recent_contents(size_of: Callable[[_Value], int]) -> LRUCache[bytes, _Value]:
    """Return an LRU cache, keyed by digest, for the latest live files.

    A site keeps the files' contents in one such cache, and the server mirrors it in another.
    """
    return LRUCache(
        _RECENT_BYTES, lambda each: min(max(size_of(each), _LEAST_WEIGHT), _RECENT_BYTES)
    )


_EDITION: Codec[Edition] = Codec(Edition)
UPDATE: Codec[Update] = Codec(Update)
