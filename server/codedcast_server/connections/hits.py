"""Counts one site's cache hits, and checks that the files that it served are still current."""

import trio

from codedcast_host.tasks import contained
from codedcast_protocol.control.messages import Hits, Outdated

from ..components import Server
from ..library import Entry
from ..link.session import Session

# The cache policy needs as much time to learn from a request as a site needs to serve a hit. After
# a burst, it therefore learns from a limited number of each site's hits per second. The request
# counts for placement stay exact.
_LEARNED_RATE, _LEARNED_BURST = 30.0, 1000.0
# At most this many reports are checked at once. While a disk hangs, further reports get no check
# and no answer.
_MOST_CHECKING = 64
# A check ends after this time, because no reader waits so long for its result.
_CHECK_SECONDS = 5.0


class HitCounter:
    def __init__(self, server: Server, session: Session, nursery: trio.Nursery) -> None:
        self._server, self._session, self._nursery = server, session, nursery
        self._library, self._checking = server.library, 0
        self._allowance, self._allowed_at = _LEARNED_BURST, trio.current_time()

    def on_hits(self, hits: Hits) -> None:
        with contained("counting hits"):
            for name, count in hits.responses:
                self.count(self._library.origins.on_hits(name), count)
        if hits.files and self._checking < _MOST_CHECKING:
            self._checking += 1
            self._nursery.start_soon(self._check, hits)

    def count(self, entry: Entry | None, count: int, *, is_hit: bool = True) -> None:
        if entry and self._server.prefetch.is_on and not self._library.live.covering(entry.path):
            self._server.prefetch.on_request(self._session, entry)
        if count and entry and not self._library.live.covering(entry.path):
            self._library.requests.record(entry.path, count)
            for _ in range(self._learned(count) if is_hit else count):
                self._server.delivery.on_request(self._session, entry)

    def _learned(self, count: int) -> int:
        """Return how many of these hits the cache policy may learn from."""
        now = trio.current_time()
        allowance = min(self._allowance + (now - self._allowed_at) * _LEARNED_RATE, _LEARNED_BURST)
        count = min(count, int(allowance))
        self._allowance, self._allowed_at = allowance - count, now
        return count

    async def _check(self, hits: Hits) -> None:
        """Count the hits on current files, and tell the site which files are outdated.

        Looking at a file also reveals a change that no change event has reported.
        """
        found: dict[str, Entry] = {}
        with contained("checking cached files"), trio.move_on_after(_CHECK_SECONDS):
            found = await self._library.indexer.look_at(file[0] for file in hits.files)
        self._checking -= 1
        outdated = []
        for path, count, version, modified in hits.files:
            entry = found.get(path)
            if (
                entry
                and entry.version.startswith(version)
                and entry.modified == modified
                and not self._library.live.covering(path)
            ):
                with contained("counting hits"):
                    self.count(entry, count)
            else:
                outdated.append(path)
        self._session.send(Outdated(hits.number, tuple(outdated)))
