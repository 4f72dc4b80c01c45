"""Placement: know what each connected client holds, and keep that in line with the plan."""

import logging
from collections.abc import Callable
from functools import partial
from pathlib import Path

import trio
from pyroaring import BitMap

from codedcast_coding.caches.digests import DigestTable
from codedcast_coding.caches.stock import Stock, as_bitmap
from codedcast_coding.plan import Plan
from codedcast_coding.shares import Share
from codedcast_coding.stripes import CHUNK_BYTES
from codedcast_host.tasks import Signal
from codedcast_protocol.control.messages import Audit, Holdings, Manifest, Ready, Sums, Trouble
from codedcast_protocol.repair.outgoing import Tally

from ..library.index import Entry, Library
from ..link import Link
from ..session import Session
from .cache import Cache, Contents, contents
from .saved import SavedPlan, load_plan
from .targets import ORPHANED, Targets, padded
from .tidying import lacking, next_tidy

log = logging.getLogger(__name__)

_STORE_RETRY_SECONDS = 60.0
_READ_RETRY_SECONDS = 5.0
_POLL_SECONDS = 0.2  # The library changes in other threads.
_MANY_CHANGES = 2000  # Going through the whole library is then as quick.
_SPARE_DIGESTS = 100_000  # The table is swept when it has doubled, and grown by this many.


class Placement:
    def __init__(self, state: Path, library: Library, link: Link) -> None:
        self._state, self._library, self._link = state, library, link
        self.table = DigestTable()
        self.targets: Targets | None = None
        self.caches: dict[Session, Cache] = {}
        self.total = Tally()
        self.suspects: set[Entry] = set()
        self._remembered: dict[str, Contents] = {}  # Of the clients that have left.
        self._numbering = trio.Lock()  # Held while numbers are given that no target has yet.
        self._swept = 0
        self._changed = Signal()
        self._obstacle, self._blocked_until = "", 0.0
        link.on_reset.append(self._on_reset)
        link.is_filled = lambda session: self.caches[session].full

    @property
    def plan(self) -> Plan | None:
        return self.targets.plan if self.targets else None

    @property
    def obstacle(self) -> str | None:
        return self._obstacle if trio.current_time() < self._blocked_until else None

    def manifest(self, entry: Entry) -> Manifest:
        targets = self.targets
        return entry.manifest(targets.stripe_bytes(entry.path) if targets else CHUNK_BYTES)

    def start(self, path: str, offset: int = 0) -> int | None:
        """For HPF's bytes. Before any placement nothing has a rank, so its caches are empty too."""
        return self.targets.start(path, offset) if self.targets else None

    def share_of(self, session: Session, digest: bytes) -> Share | None:
        number = self.table.find(digest)
        return None if number is None else self.caches[session].held.share_of(number)

    async def resume(self) -> None:
        if saved := load_plan(self._state):
            await self.adopt(saved)

    async def adopt(self, saved: SavedPlan, seat: Callable[[], None] = lambda: None) -> None:
        """`seat` is called at the moment of the change, to give the clients their places."""
        async with self._numbering:
            targets = await self._draw_up(saved)
            seat()
            self.targets, self._blocked_until = targets, 0.0
            self._swept = self._swept or len(self.table)
            self._review_all()

    def suspect(self, entry: Entry) -> None:
        """A file's content is not what the index says, so hash it again."""
        self.suspects.add(entry)
        self._changed.notify()

    def attach(self, session: Session) -> None:
        cache = self.caches[session] = Cache(self.table)
        if session.name in self._remembered:
            cache.guess = dict(self._remembered[session.name])
        elif self.targets:
            wishes = self.targets.ranked.wishes(session.client.cache_size, session.client.number)
            cache.guess = contents(wishes.shares, wishes.catalog)

    def detach(self, session: Session) -> None:
        cache = self.caches.pop(session)
        if session.route.peer:
            self._remembered[session.name] = cache.contents

    def forget(self, name: str) -> None:
        self._remembered.pop(name, None)

    def try_again(self, *, check: bool) -> None:
        """Fill stores that were in trouble too. With `check`, every client reads all it holds."""
        for session, cache in self.caches.items():
            cache.store_trouble, cache.store_retry_at = None, 0
            if check and session.route.peer:
                cache.audits += 1
                session.send(Audit())

    def on_audited(self, session: Session) -> None:
        cache = self.caches[session]
        cache.audits = max(cache.audits - 1, 0)

    def on_sums(self, session: Session, sums: Sums) -> None:
        session.send(self.caches[session].on_sums(sums))

    def on_ready(self, session: Session, ready: Ready) -> None:
        cache = self.caches[session]
        cache.catalog |= cache.number(tuple(map(padded, ready.catalog)))
        cache.guess = {}
        self.forget(session.name)

    def on_holdings(self, session: Session, news: Holdings) -> None:
        self.caches[session].on_holdings(news)

    def on_trouble(self, session: Session, trouble: Trouble) -> None:
        cache = self.caches[session]
        if cache.store_trouble is None:
            log.warning("%s cannot store its placement: %s", session.name, trouble.reason)
        cache.store_trouble = trouble.reason
        cache.store_retry_at = trio.current_time() + _STORE_RETRY_SECONDS

    async def run(self) -> None:
        while True:
            await self._changed.wait(_POLL_SECONDS)
            suspects = list(self.suspects)
            for entry in suspects:
                await self._examine(entry)
            async with self._numbering:
                if (changes := self._library.take_changes()) and self.targets:
                    if len(changes) < _MANY_CHANGES:
                        await self.targets.update(changes)
                    else:
                        self.targets = await self._draw_up(self.targets.saved)
                    self._review_all()
                if len(self.table) > 2 * self._swept + _SPARE_DIGESTS:
                    self._sweep()
            self.suspects.difference_update(suspects)

    async def tend(self, session: Session) -> None:
        """Review one client's cache whenever it is stale, as fast as its connection drains."""
        cache, client = self.caches[session], session.client
        while True:
            # Data on its way may belong to an older plan, so it must land first.
            while not cache.stale or cache.filling or not session.route.transport:
                await cache.changed.wait()
            targets, cache.missing = self.targets, Stock()
            if targets and not targets.orphaned:
                wishes = targets.ranked.wishes(client.cache_size, client.number)
                if tidy := next_tidy(cache, wishes, targets):
                    session.send(tidy)
                    await session.connection.flush()
                    continue
                cache.missing, cache.planned_bytes = lacking(cache, wishes), wishes.size
                if not cache.missing:
                    cache.store_trouble = None
            cache.stale = False
            self._link.changed.notify()

    async def _draw_up(self, saved: SavedPlan) -> Targets:
        targets = Targets(saved, self.table)
        self._library.take_changes()
        await targets.draw_up(dict(self._library.entries))
        return targets

    async def _examine(self, entry: Entry) -> None:
        refresh = partial(self._library.refresh, entry.path, distrust=entry)
        await trio.to_thread.run_sync(refresh, abandon_on_cancel=True)
        if self._library.entries.get(entry.path) == entry:  # So trying again now would spin.
            self._obstacle = f"{entry.path} cannot be read; is the library mounted?"
            self._blocked_until = trio.current_time() + _READ_RETRY_SECONDS

    def _review_all(self) -> None:
        if self.targets and self.targets.orphaned:
            log.warning(ORPHANED)
        for cache in self.caches.values():
            cache.missing = Stock()
            cache.outdate()

    def _sweep(self) -> None:
        """Free the numbers of content that has left the library and the caches."""
        sets = [each for held in self._remembered.values() for each in held.values()]
        for cache in self.caches.values():
            sets += cache.filling, *cache.contents.values(), *cache.guess.values()
        if self.targets:
            sets += map(
                as_bitmap, (self.targets.ranked.files.stripes, self.targets.ranked.files.keys)
            )
        self.table.retain(BitMap().union(*sets))
        self._swept = len(self.table)

    def _on_reset(self, session: Session) -> None:
        cache = self.caches[session]
        cache.stale |= bool(cache.filling)
        cache.filling.clear()
        cache.changed.notify()
