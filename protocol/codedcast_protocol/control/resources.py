"""Messages about origins' resources. Their bytes travel as those of files do, unless private."""

from dataclasses import dataclass

from ..origins.keys import Headers, Route

FOR_EVER = 1e10  # Seconds.


@dataclass(frozen=True)
class Origins:
    """The server's origins. It is sent when a client is ready, and again with each purge."""

    routes: tuple[Route, ...] = ()
    has_folder: bool = True
    epoch: int = 0  # It differs after each purge, so a client that has missed one can tell.
    purged: str | None = None  # The file or folder that this purge is of.


@dataclass(frozen=True)
class Head:
    """An origin's reply without its content, and how long a site may go on using it."""

    name: str
    status: int
    headers: Headers
    size: int = 0
    tag: bytes = b""  # Names the version, for the ETag and for its parts.
    version: bytes = b""  # Of its manifest. Empty if it comes in parts.
    age: float = 0  # Seconds, as the next two.
    lifetime: float = 0
    grace: float = 0  # For this long past its lifetime, it may serve in an outage.
    body: bytes = b""  # With any status but 200.

    def __post_init__(self) -> None:
        if not 200 <= self.status <= 599:
            raise ValueError("a status is from 200 to 599")


@dataclass(frozen=True)
class Request:
    """A reader's request for a resource of an origin. Answered by Response."""

    number: int
    key: str  # With all of its query.
    headers: Headers = ()
    counted: bool = False
    known: bytes = b""  # The key of a manifest that the client has already.
    max_age: float | None = None  # The reader wants nothing older.
    with_body: bool = True  # Whether the body of a private reply is wanted.
    hit: bool = False  # The site has served it. It is only counted, and not answered.
    live: bool = False  # As in Lookup.
