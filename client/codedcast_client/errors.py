"""Why a reader's request fails. Each error has the status that the reader gets."""

from codedcast_coding.errors import CodedcastError


class RequestError(CodedcastError):
    def __init__(self, reason: str, status: int = 503) -> None:
        super().__init__(reason)
        self.status = status if 400 <= status <= 599 else 502


class NotFoundError(RequestError):
    def __init__(self, reason: str = "no such file in the library") -> None:
        super().__init__(reason, 404)


class OfflineError(RequestError):
    def __init__(self) -> None:
        super().__init__("the server cannot be reached")


class FileChangedError(RequestError):
    """The file's version is gone. A request that has sent nothing to its reader can start again."""
