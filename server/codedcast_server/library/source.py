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
    modified: int  # Nanoseconds since 1970.
    tag: int  # Anything else that changes with the content, in 63 bits. A folder gives the ctime.
    # This tells apart two files that were written in the same tick of the clock. It is 0 in what
    # an earlier release has saved.
    identity: int = 0

    def confirms(self, known: "Stamp | None") -> bool:
        return known == self or (known is not None and known == self._replace(identity=0))


class Span(NamedTuple):
    path: str
    offset: int
    size: int


class UnavailableError(CodedcastError):
    """A file cannot be served just now. What the index and the caches have of it stays."""

    status = 503  # The reader gets this.


class UnsettledError(UnavailableError):
    """A file is being written. `size` is given if it is closed, and only has to stay as it is.

    `touched` is its stamp, if it may only have had its date set. Its content then shows which.
    """

    def __init__(
        self, retry_seconds: float = 0, size: int | None = None, touched: Stamp | None = None
    ) -> None:
        super().__init__("the file is still being written into the library")
        self.retry_seconds, self.size, self.touched = retry_seconds, size, touched


Content = tuple[bytes, Stamp | None]  # Bytes, and the stamp that their file had after the read.
_Value = TypeVar("_Value")
Result: TypeAlias = _Value | UnavailableError | None  # None if there is no such file or folder.


class Source(ABC):
    """Answers for paths. A folder's path ends in a slash, and the top folder's is empty.

    No method may block the event loop. A call may take long, but must end, and must hold up no
    call for another volume. The paths of one call are of one volume, and each has its own result,
    in order. Errors are returned, and not raised.
    """

    name: str  # For `status`.

    @abstractmethod
    def volume(self, path: str) -> str:
        """Names what is slow or hangs together with this path, such as its mount. No I/O."""

    @abstractmethod
    async def stat(self, known: Mapping[str, Stamp | None]) -> Sequence[Result[Stamp]]:
        """The files' stamps. UnsettledError if one is not as `known` and is being written."""

    @abstractmethod
    async def read(self, spans: Sequence[Span]) -> Sequence[Result[Content]]:
        """Each span's bytes."""

    @abstractmethod
    async def names(self, folder: str) -> Result[list[str]]:
        """The paths of a folder's files and sub-folders, sorted. Other files leave the index."""

    @abstractmethod
    async def changes(self) -> list[str]:
        """Waits, and returns the files and folders that may have changed, which can be none."""

    @property
    @abstractmethod
    def watched(self) -> bool:
        """Whether `changes` tells of every change at once. Only then do sites get leases."""

    @abstractmethod
    async def present(self) -> bool:
        """False if all of it is gone. That is taken for a missing disk, so the index is kept."""

    @abstractmethod
    def troubles(self) -> list[str]:
        """What hangs or is away, in words for `status`. No I/O."""


class NoSource(Source):
    """In place of a folder, for a library that has only origins."""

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
