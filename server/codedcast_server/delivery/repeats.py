"""Tracks the live content that each site has, so that it is not sent again under another name."""

from collections.abc import Iterable

from cachetools import LRUCache

from codedcast_protocol.control.live import recent_contents
from codedcast_protocol.limits import REPEATS_LEVEL

from ..link.session import Session


class Repeats:
    """Mirrors each site's cache of recent live content.

    A site that turns out to lack some content asks for it again.
    """

    def __init__(self) -> None:
        self._sizes: dict[Session, LRUCache[bytes, int]] = {}

    def holders(self, sites: Iterable[Session], digest: bytes) -> list[Session]:
        return [site for site in sites if digest in self._sizes.get(site, ())]

    def on_sent(self, sites: Iterable[Session], digest: bytes, size: int) -> None:
        for site in (site for site in sites if site.level >= REPEATS_LEVEL):
            if site not in self._sizes:
                self._sizes[site] = recent_contents(int)
            self._sizes[site][digest] = size

    def on_lacking(self, site: Session, digest: bytes) -> None:
        if site in self._sizes:
            self._sizes[site].pop(digest, None)

    def forget(self, site: Session) -> None:
        self._sizes.pop(site, None)
