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

    entry: Entry | None  # A response has none if it comes in slices, or if its status is not 200.
    metadata: Metadata | None = None  # A folder's file and a slice have none.
    reason: Reason | None = None


class Passed(NamedTuple):
    """A response for one reader alone. The caller must call `copy`, with None to discard it."""

    metadata: Metadata
    reason: Reason
    copy: Callable[[Write | None], Awaitable[None]]
    follows: bool = True  # Otherwise it is an error, whose page is in its metadata.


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
    """How a request waits: for how long if its file is being written, and whom to tell."""

    timeout: float = 0
    notify: Callable[[], object] = lambda: None


class Part(NamedTuple):
    """Some bytes of one version of a file."""

    entry: Entry
    offset: int
    size: int


class Reads(Protocol):
    """Gives the bytes of files in the index. The methods are those of `Source`, for entries."""

    def volume(self, entry: Entry) -> str: ...

    async def read(self, parts: Sequence[Part]) -> Sequence[Result[Content]]: ...


class Backend(Reads, Protocol):
    """Live channels keep their files out of the index, and so have only `resolve`."""

    async def resolve(self, request: CacheRequest, waiting: Waiting) -> Resolution: ...
