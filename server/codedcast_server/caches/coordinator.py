"""Placement: know what each connected client holds, and keep that in line with the plan."""

import logging
from collections.abc import AsyncIterator, Callable, Collection
from contextlib import asynccontextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import trio
from pyroaring import BitMap

from codedcast_coding.codes.shares import Share
from codedcast_coding.holdings.digests import DigestTable
from codedcast_coding.holdings.inventory import Inventory, as_bitmap
from codedcast_coding.planning.plan import Plan
from codedcast_coding.policy.concurrency import Concurrency
from codedcast_coding.stripes import CHUNK_BYTES
from codedcast_host.tasks import Signal
from codedcast_host.text import describe, printable
from codedcast_host.units import format_size
from codedcast_protocol.control.messages import Audit, Holdings, Manifest, Ready, Sums, Trouble
from codedcast_protocol.repair.outgoing import Tally

from ..library import Entry, Library, UnavailableError
from ..library.index import Changes
from ..library.journal import Moves
from ..link.multicast import Link
from ..link.session import Session
from ..plan.renaming import numbered, renamed
from ..plan.saved import SavedPlan, load_plan
from ..plan.targets import ORPHANED, Targets, padded
from ..registry import Enrolment, Registry
from .backoff import Backoff
from .cache import Cache, Contents, contents
from .checkpoint import Checkpoint, Recollection, memorise
from .desired import Shelves
from .tidying import lacking, next_tidy

log = logging.getLogger(__name__)

_STORE_RETRY_SECONDS = 60.0
_READ_RETRY_SECONDS = 5.0
_POLL_SECONDS = 0.2  # The library changes in other threads.
_TAKING_IN_SECONDS = 0.5  # A reader waits no longer for it.
_MANY_CHANGES = 2000  # Going through the whole library is then as quick.
_SPARE_DIGESTS = 100_000  # The table is swept when it has doubled, and grown by this many.


class Placement:
    def __init__(self, state: Path, library: Library, registry: Registry, link: Link) -> None:
        self._state, self._library, self._registry, self._link = state, library, registry, link
        self.table = DigestTable()
        self.targets: Targets | None = None
        self.shelves: Shelves | None = None
        self._past: Recollection
        self._first_files = 0
        self.on_doubt: Callable[[Collection[str]], None] = lambda paths: None
        self._placing: tuple[float, int] | None = None  # The time and the bytes sent at its start.
        self.caches: dict[Session, Cache] = {}
        self.total = Tally()
        self.suspects: set[Entry] = set()
        self.backoff = Backoff()
        self._remembered: dict[str, Contents] = {}  # Of the clients that have left.
        self._numbering = trio.Lock()  # Held while numbers are given that no target has yet.
        self._swept, self._taking_in = 0, False
        self._changed, self._followed = Signal(), Signal()
        self._obstacle, self._blocked_until = "", 0.0
        link.on_reset.append(self._on_reset)
        link.is_filled = lambda session: self.caches[session].full

    @property
    def plan(self) -> Plan | None:
        return self.targets.plan if self.targets else None

    @property
    def settled(self) -> bool:
        """Whether the targets have all the changes that were taken from the library."""
        return not (self._taking_in or self.suspects)

    @property
    def concurrency(self) -> Concurrency:
        return self._past.concurrency

    @property
    def added_files(self) -> int:
        return max(self.targets.unplanned - self._first_files, 0) if self.targets else 0

    @property
    def obstacle(self) -> str | None:
        return self._obstacle if trio.current_time() < self._blocked_until else None

    def manifest(self, entry: Entry) -> Manifest:
        targets = self.targets
        return entry.manifest(targets.stripe_bytes(entry.path) if targets else CHUNK_BYTES)

    def start(self, path: str, offset: int = 0) -> int | None:
        """For HPF's bytes. Before any placement nothing has a rank, so its caches are empty too."""
        targets = self.targets
        return targets.start(path, offset) if targets and targets.saved.placed else None

    def share_of(self, session: Session, digest: bytes) -> Share | None:
        number = self.table.find(digest)
        return None if number is None else self.caches[session].held.share_of(number)

    async def resume(self) -> None:
        saved = load_plan(self._state)
        moves = self._library.begin()
        self.targets = await self._draw_up(await self._renamed(saved, moves)) if saved else None
        names = numbered(
            moves, self.table
        )  # First, or the counts of the old ones would be dropped.
        self._past, self._swept = Recollection(self._state, self.table), len(self.table)
        for old, new in names:
            self._past.forecast.rename(old, new)
        if targets := self.targets:
            self._first_files = 0 if targets.saved.placed else targets.unplanned
            self.shelves = Shelves(self._registry, targets, self._past.forecast, self.concurrency)
            self._review_all()

    def memorise(self) -> Checkpoint | None:
        """None if there has been no traffic to learn from."""
        if not (self.shelves and self._past.forecast.counts.clock):
            return None
        self._recall_all()
        held = {s.name: cache.contents for s, cache in self.caches.items() if s.route.peer}
        held = self._remembered | held
        adapted = {n: held[n] for n, c in self._registry.clients.items() if c.adapted and n in held}
        return memorise(self.table, self._past.forecast, self.concurrency, adapted)

    @asynccontextmanager
    async def draft(self, saved: SavedPlan) -> AsyncIterator[Targets]:
        """A plan's targets, which may be adopted before the block ends."""
        async with self._numbering:
            yield await self._draw_up(saved)

    def adopt(self, targets: Targets) -> None:
        """Every cache is to be as this plan says, whatever traffic has made of it."""
        self._registry.reseat(targets.plan, self.plan, afresh=True)
        self.targets, self._blocked_until, self._first_files = targets, 0.0, 0
        self._placing = trio.current_time(), self.total.wire
        self.backoff.forget()
        self._past.forecast.trust_prior()
        self.shelves = Shelves(self._registry, targets, self._past.forecast, self.concurrency)
        self._review_all()

    async def begin_coding(self, saved: SavedPlan) -> None:
        """Under the plan in force, with an array that has no files yet."""
        async with self._numbering:
            if self.targets:
                now = self.targets.saved  # Files may have been renamed meanwhile.
                saved = replace(saved, paths=now.paths, pins=now.pins)
                await trio.to_thread.run_sync(saved.save, self._state)
                self._registry.reseat(saved.plan, self.plan, afresh=False)
                self.targets.replan(saved)
                self._follow()

    def knows(self, entry: Entry) -> bool:
        return self.targets is None or self.targets.file(entry) is not None

    async def take_in(self, entry: Entry) -> None:
        """Hurry with a file that is asked for, so that its first reading counts and can be kept."""
        with trio.move_on_after(_TAKING_IN_SECONDS):
            while not self.knows(entry) and self._library.entries.get(entry.path) is entry:
                self._changed.notify()
                await self._followed.wait(_POLL_SECONDS)

    def suspect(self, entry: Entry) -> None:
        """A file's content is not what the index says, so hash it again."""
        self.suspects.add(entry)
        self._changed.notify()

    def attach(self, session: Session) -> None:
        cache = self.caches[session] = Cache(self.table)
        cache.guess = dict(self.contents(session.client))
        if self.shelves:  # What it turns out to hold counts for more than what it should.
            self.shelves.policy.caches.pop(session.name, None)

    def contents(self, client: Enrolment) -> Contents:
        """What a client that is not connected may hold."""
        if saved := self._past.take_contents(client.name):
            self._remembered[client.name] = saved
        if client.name in self._remembered or self.targets is None:
            return self._remembered.get(client.name, {})
        target_set = self.targets.target_set(client.cache_size, client.number)
        return contents(target_set.shares, target_set.catalog)

    def detach(self, session: Session) -> None:
        cache = self.caches.pop(session)
        if session.route.peer:
            self._remembered[session.name] = cache.contents

    def forget(self, name: str) -> None:
        self._remembered.pop(name, None)
        self._past.forecast.sites.pop(name, None)
        if self.shelves:
            self.shelves.policy.caches.pop(name, None)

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
        self._remembered.pop(session.name, None)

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
                changes, moves = self._library.take_changes()
                if changes and self.targets:
                    self._taking_in = True
                    self.on_doubt(changes)
                    await self._take_in(changes, moves, self.targets)
                    self._taking_in = False
                if len(self.table) > 2 * self._swept + _SPARE_DIGESTS:
                    self._sweep()
            self.suspects.difference_update(suspects)
            if self.backoff.expire(trio.current_time()):
                self._review_all()
            self._log_ending()

    async def reconcile(self, session: Session) -> None:
        """Review one client's cache whenever it is stale, as fast as its connection drains."""
        cache, client = self.caches[session], session.client
        while True:
            # Data on its way may belong to an older plan, so it must land first.
            while not cache.stale or cache.filling or not session.route.transport:
                await cache.changed.wait()
            targets, cache.missing = self.targets, Inventory()
            shelves = self.shelves if targets and not targets.orphaned else None
            if (
                targets
                and shelves
                and (target_set := shelves.target_set(client, cache)) is not None
            ):
                if tidy := next_tidy(cache, target_set, targets):
                    session.send(tidy)
                    await session.connection.flush()
                    continue
                cache.missing, cache.planned_bytes = lacking(cache, target_set), target_set.size
                cache.missing.remove(self.backoff.stripes)
                if not cache.missing:
                    cache.store_trouble = None
            cache.stale = False
            self._link.changed.notify()

    async def _take_in(self, changes: Changes, moves: Moves, targets: Targets) -> None:
        moved = {new for _, new in moves}
        added = sorted(
            p for p, e in changes.items() if e and targets.rank(p) is None and p not in moved
        )
        saved = await self._renamed(targets.saved, moves)
        if len(changes) >= _MANY_CHANGES or saved.pins != targets.saved.pins:
            self.targets = await self._draw_up(saved, targets.entries_after(changes))
        elif saved is not targets.saved:
            self.targets = await targets.revised(saved, changes)
        else:
            await targets.update(changes)
        for old, new in numbered(moves, self.table):
            self._past.forecast.rename(old, new)
        self.backoff.forget(changes)
        self._follow()
        if added:
            more = f" and {len(added) - 1:,} more" if added[1:] else ""
            log.info("new in the library, and taken in: %s%s", printable(added[0]), more)

    def _log_ending(self) -> None:
        caches = self.caches.values()
        if self._placing and caches and all(cache.full for cache in caches):
            (began, before), self._placing = self._placing, None
            absent = len(self._registry.clients) - len(caches)
            log.info(
                "placement has ended: %s sent in %.0f s%s",
                format_size(self.total.wire - before),
                trio.current_time() - began,
                f"; {absent} offline clients are filled when they return" if absent else "",
            )

    def _follow(self) -> None:
        if self.shelves and self.targets:
            self.shelves.follow(self.targets)
        self._followed.notify()
        self._review_all()

    async def _draw_up(self, saved: SavedPlan, entries: dict[str, Entry] | None = None) -> Targets:
        targets = Targets(saved, self.table)
        await targets.draw_up(dict(self._library.entries) if entries is None else entries)
        return targets

    async def _renamed(self, saved: SavedPlan, moves: Moves) -> SavedPlan:
        def exists(path: str) -> bool:
            return path in self._library.entries or bool(self._library.count(path + "/"))

        def rename() -> SavedPlan:
            if (new := renamed(saved, moves, exists)) == saved:
                return saved
            try:
                new.save(self._state)
            except OSError as error:
                log.warning("cannot save the plan with its new names: %s", describe(error))
            return new

        return await trio.to_thread.run_sync(rename) if moves else saved

    async def _examine(self, entry: Entry) -> None:
        """Unless it has a new version, trying it again at once would spin."""
        refresh, reason = (
            partial(self._library.refresh, entry.path, distrust=entry),
            "it cannot be read",
        )
        try:
            await trio.to_thread.run_sync(refresh, abandon_on_cancel=True)
        except UnavailableError as error:
            reason = str(error)
        if not self._library.folder.present():
            self._obstacle = f"{entry.path} cannot be read; is the library mounted?"
            self._blocked_until = trio.current_time() + _READ_RETRY_SECONDS
        elif self.targets and (file := self.targets.file(entry)):
            self.backoff.add(entry.path, file.stripes, reason, trio.current_time())
            self._review_all()

    def _review_all(self) -> None:
        if self.targets and self.targets.orphaned:
            log.warning(ORPHANED)
        for cache in self.caches.values():
            cache.missing = Inventory()
            cache.outdate()

    def _sweep(self) -> None:
        """Free the numbers of content that has left the library and the caches."""
        self._recall_all()
        sets = [each for held in self._remembered.values() for each in held.values()]
        for cache in self.caches.values():
            sets += cache.filling, *cache.contents.values(), *cache.guess.values()
        if self.targets:
            files = self.targets.ranked.files
            sets += map(as_bitmap, (files.stripes, files.keys, files.names))
            self._past.forecast.retain(sets[-1])
            sets.append(self.targets.pinned)
        self.table.retain(BitMap().union(*sets))
        self._swept = len(self.table)

    def _recall_all(self) -> None:
        for name in self._past.absent:
            self._remembered[name] = self._past.take_contents(name) or {}

    def _on_reset(self, session: Session) -> None:
        cache = self.caches[session]
        cache.stale |= bool(cache.filling)
        cache.filling.clear()
        cache.changed.notify()
