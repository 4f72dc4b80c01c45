"""Messages about requests and origins. A response's bytes travel as a file's do, unless private."""

from dataclasses import dataclass, replace
from typing import Self

from ..caching.decision import Freshness
from ..caching.headers import Headers
from ..caching.urls import OriginRoute


@dataclass(frozen=True)
class Origins:
    """The server's origins. It is sent when a client is ready, and again with each purge."""

    routes: tuple[OriginRoute, ...] = ()
    has_folder: bool = True
    epoch: int = 0  # It differs after each purge, so a client that has missed one can tell.
    purged: str | None = None  # The file or folder that this purge is of.
    written: tuple[str, ...] = ()  # A reader's write has invalidated the responses of these names.


@dataclass(frozen=True)
class Metadata:
    """A response without its content, and for how many seconds a site may go on using it."""

    name: str
    status: int
    headers: Headers
    size: int = 0
    tag: bytes = b""  # It identifies the version, in the names of its slices.
    version: bytes = b""  # This is its manifest's version. It is empty if it comes in slices.
    age: float = 0
    lifetime: float = 0
    stale_if_error: float = 0
    body: bytes = b""  # An object has its content here, unless that travels apart.
    stale_while_revalidate: float = 0
    sequential: bool = False  # A slice can be had only after all those before it.
    is_guessed: bool = False
    is_small: bool = False  # Its status is 200, and yet it is an object.

    def __post_init__(self) -> None:
        if not 200 <= self.status <= 599:
            raise ValueError("a status is from 200 to 599")

    @property
    def is_object(self) -> bool:
        """Whether the response is kept whole with its metadata, outside the ranked plan."""
        return self.is_small or self.status != 200

    @property
    def lacks_body(self) -> bool:
        return self.is_small and len(self.body) != self.size

    def voided(self) -> Self:
        """Return the same response with no time left, not even for an outage."""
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
    known: bytes = b""  # The key of a manifest that the client has already, or an object's tag.
    max_age: float | None = None
    with_body: bool = True
    hit: bool = False  # The site has served it, so it is only counted, and not answered.
    live: bool = False
    target: str | None = None  # As in `OriginUrl`. Without it, the key is wanted as one file.
    chunks: bool = False  # The manifest is to have stripes of one chunk, whatever the plan says.
    method: str = "GET"
    body: bytes | None = None  # The start of the request's own body.
    more: bool = False  # The rest of that follows in Body frames, as the server gives Credit.
    bypass: bool = False
    early: int | None = None
    objects: bool = False
    inline: bool = False  # An object's content has not arrived, so it is to come in the Response.

    @property
    def is_repeatable(self) -> bool:
        return self.method == "GET" and self.body is None
