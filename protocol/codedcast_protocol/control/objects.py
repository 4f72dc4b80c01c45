"""Messages about objects: the small responses that stay outside the ranked plan."""

from dataclasses import dataclass

from .codec import Codec
from .resources import Metadata

# An object that no receiver is to overhear has only its tag and its content here.
OBJECTS: Codec[tuple[Metadata, ...]] = Codec(tuple[Metadata, ...])
MAX_STEP_BYTES = 4 << 20


@dataclass(frozen=True)
class ObjectStep:
    """A step whose payload is some objects. It is announced before their Responses."""

    checksum: bytes  # This is of the payload as it is sent.
    overheard: tuple[int, ...] = ()  # The receiver may keep the objects at these places.


@dataclass(frozen=True)
class Usage:
    """What a client's objects take of its cache, and how useful they are."""

    count: int = 0
    size: int = 0
    wanted: int = 0  # Stripes should leave this much of the cache to them.
    reuse: float = 0  # This share of them has been asked for again.
    stay: float = 0  # The site makes so many requests for ranked files while an object stays.
    overheard: int = 0  # Since the last report, these bytes were hits only thanks to overhearing.


@dataclass(frozen=True)
class Inquiry:
    """Asks for one object with this tag. Without a tag, it asks for all that are under a path."""

    number: int
    path: str
    tag: bytes = b""


@dataclass(frozen=True)
class Counted:
    """Answers Inquiry."""

    number: int
    count: int
    size: int
