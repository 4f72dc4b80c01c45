"""All the jobs: adding and ending them, and keeping their files in line with the library."""

import logging
import time
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path

import trio
from pyroaring import BitMap

from codedcast_coding.errors import InputError
from codedcast_coding.formats.playlists import may_be_playlist
from codedcast_host.text import abridged, describe, printable

from ..caches.group import Caches
from ..caches.required import Assignment
from ..library import Changes, Library, Moves
from .job import Job, roots_over
from .paths import titles
from .saved import JobFiles, SavedJob

log = logging.getLogger(__name__)


class Jobs:
    """Holds all the jobs. The constructor blocks on the disk.

    Callers must make one change at a time, and never while the targets are being changed.
    """

    def __init__(self, state: Path, library: Library, caches: Caches) -> None:
        self._library, self._caches, self.files = library, caches, JobFiles(state)
        saved, receipts = self.files.load()
        self._jobs = {each.name: self.make(each) for each in saved}  # The oldest is first.
        for job in self:
            job.receipts.update(receipts.get(job.saved.serial, {}))
        self.roots: set[str] = set()  # These are the roots of all the jobs.
        self._changed: set[Job] = set()
        caches.requirements.jobs_of = self.assignments

    def __iter__(self) -> Iterator[Job]:
        return iter(list(self._jobs.values()))

    def __len__(self) -> int:
        return len(self._jobs)

    def get(self, name: str) -> Job | None:
        return self._jobs.get(name)

    def named(self, name: str) -> Job:
        if (job := self.get(name)) is None:
            raise InputError(
                f"no job is called {name!r}; the jobs are: {abridged(self._jobs) or 'none'}"
            )
        return job

    def make(self, saved: SavedJob) -> Job:
        return Job(saved, self._library.index, self._caches.table)

    def assignments(self, site: str) -> list[Assignment]:
        targets = self._caches.targets
        return [j.assignment(site, targets.ranked) for j in self if targets and j.is_for(site)]

    def covers(self, path: str) -> bool:
        return bool(self.roots) and not self.roots.isdisjoint(roots_over(path))

    def numbers(self) -> BitMap:
        """Return all the numbers in the digest table that the jobs refer to."""
        return BitMap().union(*chain.from_iterable(job.names for job in self))

    def expired(self) -> list[Job]:
        return [job for job in self if (job.saved.keep_until or float("inf")) <= time.time()]

    async def add(self, job: Job) -> None:
        """Add a job, in place of any job of the same name. An OSError leaves all unchanged."""
        with trio.CancelScope(shield=True):
            await trio.to_thread.run_sync(self.files.save, job.saved)
            self._jobs[job.name] = job
            self._on_change(job)

    async def remove(self, job: Job) -> None:
        with trio.CancelScope(shield=True):
            await trio.to_thread.run_sync(self.files.delete, job.saved)
            del self._jobs[job.name]
            self._on_change(job)

    async def gather(self, moves: Moves) -> None:
        """Find every job's files afresh. The caller must then call `commit`."""
        for job in self:
            await job.gather()
        self._changed.update(self)
        self._collect_roots()
        if self._jobs:
            await self._revise(self, moves, self.roots)

    async def follow(self, changes: Changes, moves: Moves) -> None:
        """Apply changes that the targets are about to get. The caller must then call `commit`."""
        if covered := list(filter(self.covers, changes)):
            touched = [job for job in self if job.follow(covered, changes)]
            self._changed.update(touched)
        if covered or moves:
            await self._revise([j for j in self if j in self._changed or moves], moves, covered)

    def commit(self) -> bool:
        """Finish the changes, now that the targets have them too.

        Return whether any job changed.
        """
        changed, self._changed = self._changed, set()
        for job in changed:
            job.invalidate()
        return bool(changed)

    async def _revise(self, jobs: Iterable[Job], moves: Moves, changed: Collection[str]) -> None:
        """Update the jobs' roots after renames and changes to playlists."""
        playlists = [path for path in changed if may_be_playlist(path)]
        for job in jobs:
            saved = job.renamed(moves)
            if saved != job.saved or any(r in job.roots for p in playlists for r in roots_over(p)):
                given = [*job.paths, *(new for _, new in saved.followed)]
                listed = dict(saved.listed)
                listed |= await titles(
                    self._library, given, lambda t: log.warning("%s", printable(t))
                )
                saved = replace(saved, listed=tuple(sorted(listed.items())))
            if saved != job.saved:
                job.saved = saved
                await job.gather()
                self._changed.add(job)
                self._collect_roots()
                try:
                    await trio.to_thread.run_sync(self.files.save, saved)
                except OSError as error:
                    log.warning("cannot save the job %s: %s", job.name, describe(error))

    def _collect_roots(self) -> None:
        self.roots = set().union(*(job.roots for job in self))

    def _on_change(self, job: Job) -> None:
        self._collect_roots()
        self._caches.requirements.invalidate()
        for session, cache in self._caches.connected.items():
            if job.is_for(session.name):
                cache.invalidate()
