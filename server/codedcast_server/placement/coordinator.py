"""The plan in force: resuming it, replacing it, and applying the library's changes to it."""

import logging
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager
from dataclasses import replace
from pathlib import Path

import trio

from codedcast_host.tasks import Signal, keep_running
from codedcast_host.text import abridged, describe, printable
from codedcast_host.units import format_size
from codedcast_protocol.repair.outgoing import Tally

from ..caches.checkpoint import Restored
from ..caches.group import Caches
from ..jobs.book import Jobs
from ..library import Changes, Entry, Library, Moves
from ..plan.saved import SavedPlan, is_pinned, load_plan, renamed
from ..plan.targets import Targets, name_digest
from ..registry import Registry
from .leases import Leases

log = logging.getLogger(__name__)

_POLL_SECONDS, _EXPIRY_SECONDS = 0.2, 1.0
_TAKING_IN_SECONDS = 0.5  # A reader waits at most this long for the targets to have its file.
_MANY_CHANGES = 2000  # With this many changes, rebuilding for the whole library is as quick.
# Renaming takes at most this share of the time, since each batch saves the whole plan.
_RENAMING_SHARE = 0.1


class Placement:
    """Gives `Caches` its targets. Only this class changes them, one change at a time."""

    def __init__(
        self,
        state: Path,
        library: Library,
        registry: Registry,
        caches: Caches,
        jobs: Jobs,
        sent: Tally,
    ) -> None:
        """`sent` counts the bytes that are sent to fill the caches."""
        self._state, self._library, self._registry = state, library, registry
        self._caches, self._sent, self._leases = caches, sent, Leases(library, caches)
        self._jobs, self._protected = jobs, jobs.roots
        # These files were there at the start, with nothing placed, so they do not count as added.
        self._first_files = 0
        # This holds the time and the bytes sent when the running placement began.
        self._placing: tuple[float, int] | None = None
        self._numbering = trio.Lock()  # This keeps a sweep from freeing a draft's digest numbers.
        self._hurry, self._followed = Signal(), Signal()
        self._interrupted = False  # An error has lost some changes, so all files must be checked.

    @property
    def added_files(self) -> int:
        targets = self._caches.targets
        return max(targets.unplanned - self._first_files, 0) if targets else 0

    async def run(self, task_status: trio.TaskStatus[None]) -> None:
        await self._resume()
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._leases.run)
            nursery.start_soon(keep_running, "ending jobs", self.end_expired_jobs)
            task_status.started()
            await keep_running("following the library's changes", self._follow)

    async def _follow(self) -> None:
        while True:
            await self._hurry.wait(_POLL_SECONDS)
            async with self._numbering:
                began = trio.current_time()
                moves = await self._catch_up()
                self._caches.sweep(self._jobs.numbers)
            if any(cache.retained.sets for cache in self._caches.connected.values()):
                self._watch_sets(self._library.indexer.changing())
                self._caches.end_changeovers()
            self._leases.grant()
            self._log_ending()
            if moves:
                await self._hurry.wait((trio.current_time() - began) / _RENAMING_SHARE)

    async def _catch_up(self) -> Moves:
        changes, moves = self._library.index.journal.take(self._library.entries)
        if self._caches.targets and self._interrupted:
            targets = await self._build(self._caches.targets.saved)
            await self._jobs.gather(moves)
            self._follow_with(targets)
            self._leases.invalidate([""])
        self._interrupted = True
        if changes and self._caches.targets:
            await self._take_in(changes, moves, self._caches.targets)
        self._interrupted = False
        return moves

    @asynccontextmanager
    async def settled(self) -> AsyncIterator[None]:
        """Apply the library's latest changes to the targets, and hold them still for the block.

        Jobs may be changed inside the block.
        """
        async with self._numbering:
            with trio.CancelScope(shield=True):
                await self._catch_up()
            try:
                yield
            finally:
                self._protect()

    async def end_expired_jobs(self) -> None:
        while True:
            await trio.sleep(_EXPIRY_SECONDS)
            if self._jobs.expired():
                async with self.settled():
                    for job in self._jobs.expired():
                        await self._jobs.remove(job)
                        log.info("the job %s has ended, since its --keep is over", job.name)

    async def take_in(self, entry: Entry) -> None:
        """Add a requested file to the targets soon, so its first reading counts and can be kept."""
        with trio.move_on_after(_TAKING_IN_SECONDS):
            while not self._caches.knows(entry) and self._library.entries.get(entry.path) is entry:
                self._hurry.notify()
                await self._followed.wait(_POLL_SECONDS)

    @asynccontextmanager
    async def draft(self, saved: SavedPlan) -> AsyncIterator[Targets]:
        """Yield a plan's targets, which may be adopted before the block ends."""
        async with self._numbering:
            yield await self._build(saved)

    async def adopt(self, targets: Targets) -> None:
        """Put a plan in force. Every cache must then follow it, whatever traffic has put there."""
        with trio.CancelScope(shield=True):
            await trio.to_thread.run_sync(targets.saved.save, self._state)
            await self._jobs.gather([])
            self._registry.reseat(targets.plan, self._caches.plan, afresh=True)
            self._placing, self._first_files = (trio.current_time(), self._sent.wire), 0
            self._caches.learned.forecast.trust_prior()
            self._adopt(targets)
            await self._registry.save()
        log.info("placing %s: %s", targets.plan.scheme, targets.saved.description)

    async def begin_coding(self, saved: SavedPlan) -> None:
        """Begin coding under the plan in force, with an array that has no files yet."""
        async with self._numbering:
            if targets := self._caches.targets:
                # Files may have been renamed meanwhile.
                saved = replace(saved, paths=targets.saved.paths, pins=targets.saved.pins)
                await trio.to_thread.run_sync(saved.save, self._state)
                self._registry.reseat(saved.plan, targets.plan, afresh=False)
                targets.replan(saved)
                self._caches.follow(targets)

    async def _resume(self) -> None:
        saved = await trio.to_thread.run_sync(load_plan, self._state)
        moves, caches = self._library.index.journal.take_first(), self._caches
        targets = await self._build(await self._renamed(saved, moves)) if saved else None
        # This must come first, or the counts of the old names would be dropped.
        names = self._numbered(moves)
        caches.restore(await trio.to_thread.run_sync(Restored, self._state, caches.table))
        caches.learned.forecast.rename(names)
        await self._jobs.gather(moves)
        if targets:
            self._first_files = 0 if targets.saved.placed else targets.unplanned
            self._adopt(targets)

    def _adopt(self, targets: Targets) -> None:
        self._jobs.commit()
        self._caches.adopt(targets)
        self._protect()

    def _follow_with(self, targets: Targets, *, passive: bool = False) -> None:
        has_changed = self._jobs.commit()
        self._caches.follow(targets, passive=passive and not has_changed)
        if self._jobs.roots is not self._protected:
            self._protect()

    def _protect(self) -> None:
        """Have the origins' backend remember every file that is planned, pinned, pushed or held."""
        if (targets := self._caches.targets) is None:
            return
        pins, self._protected = set(targets.saved.pins), self._jobs.roots

        def keeps(path: str) -> bool:
            if targets.is_planned(path) or is_pinned(path, pins) or self._jobs.covers(path):
                return True
            entry = self._library.entries.get(path)
            return entry is not None and self._caches.hold(entry)

        self._library.origins.protect(keeps, pins | self._jobs.roots)

    async def _take_in(self, changes: Changes, moves: Moves, targets: Targets) -> None:
        new = {path: e for path, e in changes.items() if e and targets.rank(path) is None}
        pins = set(targets.saved.pins)
        # Every miss at an origin adds a file. That must cost the sites no message and no review.
        misses = {path for path, e in new.items() if e.from_origin and not is_pinned(path, pins)}
        misses -= {path for path in misses if self._jobs.covers(path)}
        if others := [path for path in changes if path not in misses]:
            self._leases.invalidate(others)
            self._watch_sets(others)
        await self._jobs.follow(changes, moves)
        moved = {new for _, new in moves}
        added = [path for path, entry in new.items() if path not in moved and not entry.from_origin]
        saved = await self._renamed(targets.saved, moves)
        if len(changes) >= _MANY_CHANGES or saved.pins != targets.saved.pins:
            targets = await self._build(saved, targets.entries_after(changes))
        elif saved is not targets.saved:
            targets = await targets.revised(saved, changes)
        else:
            await targets.update(changes)
        self._caches.learned.forecast.rename(self._numbered(moves))
        self._caches.backoff.forget(changes)
        self._follow_with(targets, passive=not others)
        self._followed.notify()
        if added:
            log.info("new in the library, and taken in: %s", printable(abridged(sorted(added), 1)))

    def _watch_sets(self, changing: Iterable[str]) -> None:
        pins = set(self._caches.targets.saved.pins if self._caches.targets else ())
        if (pins or self._jobs.roots) and any(
            is_pinned(p, pins) or self._jobs.covers(p) for p in changing
        ):
            self._caches.set_changes.on_change(trio.current_time())

    async def _build(self, saved: SavedPlan, entries: dict[str, Entry] | None = None) -> Targets:
        targets = Targets(saved, self._caches.table)
        await targets.build(dict(self._library.entries) if entries is None else entries)
        return targets

    async def _renamed(self, saved: SavedPlan, moves: Moves) -> SavedPlan:
        if not moves:
            return saved
        index = self._library.index
        kept = {pin for pin in saved.pins if pin in index.entries or index.count(pin + "/")}
        new = await trio.to_thread.run_sync(renamed, saved, moves, kept.__contains__)
        if new == saved:
            return saved
        try:
            await trio.to_thread.run_sync(new.save, self._state)
        except OSError as error:
            log.warning("cannot save the plan with its new names: %s", describe(error))
        return new

    def _numbered(self, moves: Moves) -> list[tuple[int, int]]:
        digests = b"".join(name_digest(path) for move in moves for path in move)
        numbers = self._caches.table.add(digests).tolist()
        return list(zip(numbers[::2], numbers[1::2], strict=True))

    def _log_ending(self) -> None:
        if self._placing and self._caches.connected and self._caches.full:
            (began, before), self._placing = self._placing, None
            absent = len(self._registry.clients) - len(self._caches.connected)
            log.info(
                "placement has ended: %s sent in %.0f s%s",
                format_size(self._sent.wire - before),
                trio.current_time() - began,
                f"; {absent} offline clients are filled when they return" if absent else "",
            )
