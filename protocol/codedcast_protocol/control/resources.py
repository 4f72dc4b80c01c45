"""Messages about requests and origins.

Unless a response is private, its content travels in steps, as a file's does.
"""

from dataclasses import dataclass, replace
from typing import Self

from ..caching.decision import Freshness
from ..caching.headers import Headers
from ..caching.urls import OriginRoute


@dataclass(frozen=True)
class Origins:
    """The server's origins, which it sends when a client is ready, and again with each purge."""

    routes: tuple[OriginRoute, ...] = ()
    has_folder: bool = True
    epoch: int = 0  # This changes with each purge, so a client can tell that it has missed one.
    purged: str | None = None  # This is the file or folder that has just been purged.
    written: tuple[str, ...] = ()  # A reader's write has invalidated the responses of these names.


@dataclass(frozen=True)
class Metadata:
    """A response without its content, and for how many seconds a site may go on using it."""

    name: str
    status: int
    headers: Headers
    size: int = 0
    tag: bytes = b""  # The tag identifies this version, and is part of its slices' names.
    # This is the version in the response's manifest. It is empty if the content comes in slices.
    version: bytes = b""
    age: float = 0
    lifetime: float = 0
    stale_if_error: float = 0
    body: bytes = b""  # An object has its content here, unless the content is sent separately.
    stale_while_revalidate: float = 0
    sequential: bool = False  # A slice is available only after all the slices before it.
    is_guessed: bool = False
    is_small: bool = False  # The response is an object even though its status is 200.

    def __post_init__(self) -> None:
        if not 200 <= self.status <= 599:
            raise ValueError("a status is from 200 to 599")

    @property
    def is_object(self) -> bool:
        """Return whether the response is kept whole with its metadata, outside the ranked plan."""
        return self.is_small or self.status != 200

    @property
    def lacks_body(self) -> bool:
        return self.is_small and len(self.body) != self.size

    def voided(self) -> Self:
        """Return the same response with no lifetime left, not even for stale-if-error."""
        return replace(self, lifetime=0, stale_if_error=0, stale_while_revalidate=0)

    def freshness(self, received_at: float) -> Freshness:
        extensions = self.stale_if_error, self.stale_while_revalidate
        return Freshness(received_at - self.age, self.lifetime, *extensions, self.is_guessed)


@dataclass(frozen=True)
class Request:
    """A request for a path of the library. A Response answers it. See also `CacheRequest`."""

    number: int
    key: str  # For an origin, this is the name with all of its query.
    headers: Headers = ()
    counted: bool = False
    # This is the key of a manifest, or the tag of an object, that the client already has.
    known: bytes = b""
    max_age: float | None = None
    with_body: bool = True
    # The site has already served the request, so the server counts it and does not answer.
    hit: bool = False
    live: bool = False
    # This is the target of an `OriginUrl`. If it is None, the key is requested as one file.
    target: str | None = None
    chunks: bool = False  # The manifest is to have stripes of one chunk, whatever the plan says.
    method: str = "GET"
    body: bytes | None = None  # This is the start of the HTTP request's body.
    more: bool = False  # The rest of the body follows in Body frames, as the server gives Credit.
    bypass: bool = False
    early: int | None = None
    objects: bool = False
    # An object's content has not arrived, so the Response itself must carry it.
    inline: bool = False

    @property
    def is_repeatable(self) -> bool:
        return self.method == "GET" and self.body is None
