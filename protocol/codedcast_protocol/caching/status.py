"""The `Cache-Status` header (RFC 9211): whether a site needed the link for a response, and why."""

from enum import Enum, auto
from typing import NamedTuple


class Presence(Enum):
    """Says how much a site has of the content that a reader has asked for."""

    WHOLE = auto()
    PARTIAL = auto()  # The site has some of the stripes, or only its coded share of them.
    NONE = auto()


class CacheStatus(NamedTuple):
    """Holds the header's fields. Every value is one of our own tokens, so none needs quoting."""

    forward: str = ""  # This says why the request went to the server. It is empty for a hit.
    detail: str = ""
    forward_status: int = 0

    def given(self, presence: Presence) -> "CacheStatus":
        """Correct the status for missing content, which needs the link even after a fresh hit."""
        if presence == Presence.PARTIAL:
            return CacheStatus("partial", self.detail)
        if presence == Presence.NONE and (not self.forward or self.forward_status == 304):
            return CacheStatus("uri-miss", self.detail)
        return self

    def __str__(self) -> str:
        text = f"codedcast; fwd={self.forward}" if self.forward else "codedcast; hit"
        text += f"; fwd-status={self.forward_status}" if self.forward_status else ""
        return f"{text}; detail={self.detail}" if self.detail else text
