"""What the library needs of the place where its files live."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import trio

from codedcast_coding.errors import CodedcastError

AWAY = "the library is empty or unmounted"


class Stamp(NamedTuple):
    """A file's validator: while it stays the same, so does the content."""

    size: int
    modified: int  # This is in nanoseconds since 1970.
    # The tag holds anything else that changes with the content, in 63 bits. A folder uses the
    # ctime.
    tag: int
    # The identity tells apart two files that were written in the same tick of the clock. It is 0 in
    # stamps that an earlier release has saved.
    identity: int = 0

    def confirms(self, known: "Stamp | None") -> bool:
        return known == self or (known is not None and known == self._replace(identity=0))


class Span(NamedTuple):
    path: str
    offset: int
    size: int


class UnavailableError(CodedcastError):
    """A file cannot be served just now. The index and the caches keep what they have of it."""

    status = 503  # The reader gets this HTTP status.


class UnsettledError(UnavailableError):
    """A file is still being written.

    `size` is given if the file is closed, and only has to stay unchanged for a while. `touched` is
    the file's stamp if perhaps only its date was set. Hashing the content then shows whether it has
    changed.
    """

    def __init__(
        self, retry_seconds: float = 0, size: int | None = None, touched: Stamp | None = None
    ) -> None:
        super().__init__("the file is still being written into the library")
        self.retry_seconds, self.size, self.touched = retry_seconds, size, touched


Content = tuple[bytes, Stamp | None]  # This holds the bytes, and their file's stamp after the read.
_Value = TypeVar("_Value")
# A result is None if there is no such file or folder.
Result: TypeAlias = _Value | UnavailableError | None


class Source(ABC):
    """Gives access to files by path. A folder's path ends in a slash; the top folder's is empty.

    No method may block the event loop. A call may take long, but it must end, and it must not delay
    calls for another volume. All paths of one call are on one volume, and each gets its own result,
    in order. Errors are returned, and not raised.
    """

    name: str  # `status` shows this name.

    @abstractmethod
    def volume(self, path: str) -> str:
        """Name the path's volume, such as its mount, without doing any I/O.

        The paths of one volume are slow, or hang, together.
        """

    @abstractmethod
    async def stat(self, known: Mapping[str, Stamp | None]) -> Sequence[Result[Stamp]]:
        """Return the files' stamps.

        The result is an UnsettledError for a file that differs from `known` and is being written.
        """

    @abstractmethod
    async def read(self, spans: Sequence[Span]) -> Sequence[Result[Content]]:
        """Return the bytes of each span."""

    @abstractmethod
    async def names(self, folder: str) -> Result[list[str]]:
        """Return the sorted paths of a folder's files and sub-folders.

        Files that are not listed are removed from the index.
        """

    @abstractmethod
    async def changes(self) -> list[str]:
        """Wait, then return the files and folders that may have changed. The list may be empty."""

    @property
    @abstractmethod
    def watched(self) -> bool:
        """Whether `changes` reports every change at once. Only then do sites get leases."""

    @abstractmethod
    async def present(self) -> bool:
        """Return False if all files are gone.

        That is taken to mean a missing disk, so the index is kept.
        """

    @abstractmethod
    def troubles(self) -> list[str]:
        """Return messages for `status` about what hangs or is missing, without doing any I/O."""


class NoSource(Source):
    """Stands in for the folder in a library that has only origins."""

    name = "no folder"
    watched = True

    def volume(self, path: str) -> str:
        return ""

    async def stat(self, known: Mapping[str, Stamp | None]) -> Sequence[Result[Stamp]]:
        return [None] * len(known)

    async def read(self, spans: Sequence[Span]) -> Sequence[Result[Content]]:
        return [None] * len(spans)

    async def names(self, folder: str) -> Result[list[str]]:
        return []

    async def changes(self) -> list[str]:
        await trio.sleep_forever()

    async def present(self) -> bool:
        return True

    def troubles(self) -> list[str]:
        return []
