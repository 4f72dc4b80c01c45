"""What the folder, the origins and the live channels have in common: each resolves a request."""

from collections.abc import Awaitable, Callable, Sequence
from typing import NamedTuple, Protocol

from codedcast_protocol.caching.decision import CacheRequest, Reason
from codedcast_protocol.control.resources import Metadata

from .entry import Entry
from .source import Content, Result, UnavailableError

Write = Callable[[bytes], Awaitable[None]]


class Stored(NamedTuple):
    """A file or a response that every site may have."""

    # A response has no entry if it comes in slices, or if its status is not 200.
    entry: Entry | None
    metadata: Metadata | None = None  # A folder's file and a slice have no metadata.
    reason: Reason | None = None


class Passed(NamedTuple):
    """A response for one reader alone. The caller must call `copy`, with None to discard it."""

    metadata: Metadata
    reason: Reason
    copy: Callable[[Write | None], Awaitable[None]]
    # If this is false, the response is an error whose body is in the metadata.
    follows: bool = True


class Live(NamedTuple):
    """The file is a live channel's playlist, or is listed by it."""

    channel: str
    is_playlist: bool


class NotFound(NamedTuple):
    reason: str = "no such file in the library"


class Failed(NamedTuple):
    """The backend cannot answer just now. This says nothing about what is stored."""

    error: UnavailableError


Resolution = Stored | Passed | Live | NotFound | Failed


class Waiting(NamedTuple):
    """How long a request waits for a file that is being written, and whom to tell that it waits."""

    timeout: float = 0
    notify: Callable[[], object] = lambda: None


class Part(NamedTuple):
    """Some bytes of one version of a file."""

    entry: Entry
    offset: int
    size: int


class Reads(Protocol):
    """Reads the bytes of files in the index. The methods are like `Source`'s, but take entries."""

    def volume(self, entry: Entry) -> str: ...

    async def read(self, parts: Sequence[Part]) -> Sequence[Result[Content]]: ...


class Backend(Reads, Protocol):
    """Resolves requests and reads files.

    Live channels keep their files out of the index, and so implement only `resolve`.
    """

    async def resolve(self, request: CacheRequest, waiting: Waiting) -> Resolution: ...
