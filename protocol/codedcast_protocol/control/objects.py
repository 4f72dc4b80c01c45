"""Messages about objects: the small responses that stay outside the ranked plan."""

from dataclasses import dataclass

from .codec import Codec
from .resources import Metadata

# This is the payload of an ObjectStep. An object that no receiver may overhear has only its tag and
# its content in it.
OBJECTS: Codec[tuple[Metadata, ...]] = Codec(tuple[Metadata, ...])
MAX_STEP_BYTES = 4 << 20


@dataclass(frozen=True)
class ObjectStep:
    """A step whose payload is some objects. It is announced before their Responses."""

    checksum: bytes  # This is the checksum of the payload as it is sent.
    overheard: tuple[int, ...] = ()  # The receiver may keep the objects at these indices.


@dataclass(frozen=True)
class Usage:
    """How much of a client's cache its objects take, and how useful they are."""

    count: int = 0
    size: int = 0
    wanted: int = 0  # Stripes should leave this many bytes of the cache for objects.
    reuse: float = 0  # This share of the objects has been requested again.
    # The site makes this many requests for ranked files while one object stays cached.
    stay: float = 0
    # Since the last report, this many bytes were hits only because they had been overheard.
    overheard: int = 0


@dataclass(frozen=True)
class Inquiry:
    """Asks a client to count its objects: those of one URL with this tag, or all under a path.

    The second meaning applies if the tag is empty.
    """

    number: int
    path: str
    tag: bytes = b""


@dataclass(frozen=True)
class Counted:
    """The answer to an Inquiry."""

    number: int
    count: int
    size: int
