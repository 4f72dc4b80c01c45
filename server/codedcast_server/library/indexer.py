"""Keeping the index in step with a source."""

import logging
import time
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence, Set
from dataclasses import replace
from itertools import chain
from math import inf
from typing import NamedTuple

import trio

from codedcast_coding.errors import CodedcastError
from codedcast_coding.formats.playlists import may_be_playlist
from codedcast_host.tasks import keep_running
from codedcast_protocol.caching.decision import CacheRequest
from codedcast_protocol.limits import MAX_FILES, folders_of

from .backend import Failed, NotFound, Part, Resolution, Stored, Waiting
from .entry import Entry
from .hashing import Hasher, HashJob
from .index import Index, RequestCounts
from .live import RECENT_SECONDS, LiveChannels
from .source import Content, Result, Source, Span, Stamp, UnavailableError, UnsettledError

log = logging.getLogger(__name__)

Progress = Callable[[int, int], None]  # The arguments are the bytes hashed, and the total to hash.

_TICK_SECONDS = 0.1
_BURST_SECONDS = 0.3  # Changes come in bursts, and a file that is replaced is first deleted.
# These are the times between scans, without change events and with them. Even a watched source is
# scanned, because inotify misses writes through mmap.
_SCAN_SECONDS, _WATCHED_SCAN_SECONDS = 15.0, 3600.0
_SCANNING_SHARE = 0.01  # Scanning takes at most this share of the time.
# After an error, a file is retried after this pause. The pause grows by a second for every
# `_RETRY_RATE` bytes that were hashed in vain.
_RETRY_SECONDS, _RETRY_RATE = 5.0, 1e6
_SCAN_PATIENCE = 4.0  # A scan waits up to this many seconds for files that were just written.
_PRESENCE_PATIENCE = 0.25  # `status` must answer even if the source hangs.
_BATCH_FILES = 500  # This many files are handled between two turns of the event loop.


class _Postponed(NamedTuple):
    until: float
    # This is set for a file that is closed, and only has to stay unchanged.
    size: int | None = None
    written: bool = False  # The file is being written if this is true, and unreadable otherwise.


class Indexer:
    """The folder's backend. It follows changes, and checks a file again when a reader asks for it.

    Every wait for the source happens in a task for one volume, so it delays no other volume.
    """

    def __init__(
        self,
        source: Source,
        index: Index,
        requests: RequestCounts,
        live: LiveChannels,
        hidden: Iterable[str],
    ) -> None:
        """The index leaves out the files of `live` channels and of the `hidden` folders."""
        self.source, self.index, self.requests, self.live = source, index, requests, live
        self.entries, self.hasher = index.entries, Hasher(source, index)
        self._hidden = tuple(hidden)
        self.present = True  # This is the result of the last check.
        # This channel carries the paths that may have changed.
        self._tell, self.news = trio.open_memory_channel[list[str]](inf)
        self._pending: dict[str, float] = {}  # Each path has the time of its first change event.
        self._postponed: dict[str, _Postponed] = {}
        self._updates, self._scan_at, self._overfull = 0, inf, False
        self._nursery: trio.Nursery

    @property
    def settled(self) -> bool:
        """Whether every change that was noticed has been indexed, and taken from the journal."""
        busy = self._pending or self._updates or self.hasher.jobs or self.index.journal
        postponed = self._postponed.items()
        return not (busy or any(e.size is not None and p in self.entries for p, e in postponed))

    def changing(self) -> Iterator[str]:
        """Return the files and folders whose changes have been noticed but not yet indexed."""
        written = (path for path, each in self._postponed.items() if each.written)
        return chain(self._pending, self.hasher.jobs, self.index.journal.held, written)

    def is_away(self, folder: str) -> bool:
        """Return whether a folder cannot be read, so that the index may be wrong about it."""
        return not self.present or not self._postponed.keys().isdisjoint(folders_of(folder + "x"))

    async def run(self, progress: Progress, task_status: trio.TaskStatus[None]) -> None:
        """Follow the source's changes. The task counts as started once the first scan is done."""
        async with trio.open_nursery() as self._nursery:
            self._nursery.start_soon(keep_running, "watching the library", self._listen)
            self._nursery.start_soon(self._take_over)
            self._nursery.start_soon(keep_running, "following the library", self._follow)
            await self.scan(progress)
            self._scan_at = time.monotonic()
            self.requests.forget_old(self.entries)
            task_status.started()

    async def scan(
        self, progress: Progress = lambda done, total: None, paths: Set[str] = frozenset([""])
    ) -> None:
        """Index these files and folders now, hashing only the files whose stamps have changed."""

        def is_meant(path: str) -> bool:
            return "" in paths or path in paths or not paths.isdisjoint(folders_of(path))

        self._overfull, start = False, self.hasher.hashed_bytes
        await self._update(paths)
        if self._overfull:
            raise CodedcastError(f"the library is over the limit of {MAX_FILES:,} files")
        closed = ((p, each) for p, each in self._postponed.items() if each.size is not None)
        if fresh := {path: each.until for path, each in closed if is_meant(path)}:
            await trio.sleep(min(max(max(fresh.values()) - time.monotonic(), 0), _SCAN_PATIENCE))
            await self._update(fresh)
        jobs = [job for path, job in self.hasher.jobs.items() if is_meant(path)]
        total = self.hasher.hashed_bytes - start + sum(job.stamp.size - job.done for job in jobs)
        for job in jobs:
            while self.hasher.is_open(job):
                progress(min(self.hasher.hashed_bytes - start, total), total)
                await self.hasher.progressed.wait()
        await self.index.table.save()

    def hide(self, folders: Iterable[str]) -> None:
        """Leave out these folders from now on, in place of the earlier ones."""
        self._hidden = tuple(folders)
        for path in chain.from_iterable(map(self.index.listing, self._hidden)):
            self._remove(path)
        self._on_news([""])

    async def check_presence(self) -> bool:
        with trio.move_on_after(_PRESENCE_PATIENCE):
            self.present = await self.source.present()
        return self.present

    def has(self, path: str) -> bool:
        """Return whether the source is known to have this file, even if it is not indexed yet."""
        entry = self.entries.get(path)
        return (
            bool(entry and not entry.from_origin)
            or path in self.hasher.jobs
            or path in self._postponed
        )

    async def notice(self, path: str) -> None:
        """Look for a file that may have just appeared, without waiting for it to be hashed."""
        await self._look([path], asked=True)

    async def resolve(self, request: CacheRequest, waiting: Waiting) -> Resolution:
        answer = await self.get(request.file, waiting) if request.file else None
        if isinstance(answer, UnavailableError):
            return Failed(answer)
        return Stored(answer) if answer else NotFound()

    def volume(self, entry: Entry) -> str:
        return self.source.volume(entry.path)

    async def read(self, parts: Sequence[Part]) -> Sequence[Result[Content]]:
        return await self.source.read([Span(part.entry.path, *part[1:]) for part in parts])

    async def get(self, path: str, waiting: Waiting, invalid: Entry | None = None) -> Result[Entry]:
        """Return the file as it is now. An `invalid` entry is hashed again."""
        deadline, notified = time.monotonic() + waiting.timeout, False
        while True:
            (answer,) = await self._look([path], asked=True, invalid=invalid)
            if not notified and (notified := isinstance(answer, HashJob | UnsettledError)):
                waiting.notify()
            if isinstance(answer, HashJob):
                while self.hasher.is_open(answer):
                    await self.hasher.progressed.wait()
                answer = answer.error or self.entries.get(path)
            if not isinstance(answer, UnsettledError) or time.monotonic() >= deadline:
                return answer
            await trio.sleep(_TICK_SECONDS)

    async def get_each(
        self, paths: Iterable[str], timeout: float, tell: Callable[[str, Result[Entry]], None]
    ) -> None:
        """Get many files as `get` does, and pass each result to `tell` as soon as it is known."""

        async def wait_for(path: str) -> None:
            tell(path, await self.get(path, Waiting(timeout)))

        async def look(some: list[str]) -> None:
            for start in range(0, len(some), _BATCH_FILES):
                batch = some[start : start + _BATCH_FILES]
                for path, answer in zip(batch, await self._look(batch, asked=True), strict=True):
                    if isinstance(answer, HashJob | UnsettledError):
                        nursery.start_soon(wait_for, path)
                    else:
                        tell(path, answer)

        async with trio.open_nursery() as nursery:
            for some in self._by_volume(paths).values():
                nursery.start_soon(look, some)

    async def look_at(self, paths: Iterable[str]) -> dict[str, Entry]:
        """Return the entries of those files that are indexed and unchanged. Wait for no hashing."""
        found: dict[str, Entry] = {}
        for some in self._by_volume(filter(self.has, paths)).values():
            answers = zip(some, await self._look(some, asked=True), strict=True)
            found |= {path: answer for path, answer in answers if isinstance(answer, Entry)}
        return found

    async def _listen(self) -> None:
        while True:
            # Ignore changes to a live channel's files, unless the index has a file of that name.
            changes = await self.source.changes()
            self._on_news([p for p in changes if not self.live.on_news(p) or p in self.entries])

    async def _take_over(self) -> None:
        """Index the files that an ended live channel leaves behind as ordinary files."""
        async for paths in self.live.ended:
            self._on_news(paths)

    def _on_news(self, paths: list[str]) -> None:
        if paths:
            self._tell.send_nowait(paths)
        for path in paths:
            self._pending.setdefault(path, time.monotonic())

    async def _follow(self) -> None:
        while True:
            await trio.sleep(_TICK_SECONDS)
            now, watched = time.monotonic(), self.source.watched
            while self.hasher.failed:
                job = self.hasher.failed.pop()
                self._postpone(job.path, job.error, job.done)
            paths = [path for path, each in self._postponed.items() if each.until <= now]
            for path in paths:
                self._postponed[path] = self._postponed[path]._replace(until=inf)
            if next(iter(self._pending.values()), inf) < now - _BURST_SECONDS:
                paths += self._pending
            if paths:
                self._nursery.start_soon(self._catch_up, paths)
            elif watched and not (self._pending or self._updates):
                self._release(now - _BURST_SECONDS)
            if now > self._scan_at + (_WATCHED_SCAN_SECONDS if watched else _SCAN_SECONDS):
                self._scan_at = inf
                self._nursery.start_soon(self._scan_again)
            await self.index.table.save()

    async def _catch_up(self, paths: list[str]) -> None:
        """Update the pending paths.

        They stay pending until this task runs, since the library would otherwise seem settled in
        between.
        """
        for path in paths:
            self._pending.pop(path, None)
        await self._update(paths)

    async def _scan_again(self) -> None:
        began = time.monotonic()
        await self._update([""])
        self._release(now := time.monotonic())
        # A scan takes long if a volume hangs, but that says nothing about the library's size.
        rest = 0 if self.source.troubles() else (now - began) / _SCANNING_SHARE
        self._scan_at = now + max(rest - _SCAN_SECONDS, 0)

    def _release(self, before: float) -> None:
        """Make deletions final, unless a file that is yet to be indexed may be their new name."""
        if self.index.journal.held:
            awaited: dict[int, set[str]] = defaultdict(set)
            closed = ((path, each.size) for path, each in self._postponed.items())
            hashing = ((path, job.stamp.size) for path, job in self.hasher.jobs.items())
            for path, size in chain(closed, hashing):
                if size:
                    awaited[size].add(path)
            self.requests.forget(self.index.journal.release(before, awaited))

    async def _update(self, paths: Iterable[str]) -> None:
        """Check these files and folders again. Hashing goes on after this returns."""
        self._updates += 1
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self.check_presence)
                for volume, some in self._by_volume(set(paths)).items():
                    nursery.start_soon(self._walk, volume, some, nursery)
        finally:
            self._updates -= 1

    async def _walk(self, volume: str, paths: list[str], nursery: trio.Nursery) -> None:
        """Look at one volume's paths, in sorted order so that equal files pair up in a rename."""
        stack, files, others = sorted(paths, reverse=True), [], []
        while stack:
            if self.source.volume(path := stack.pop()) != volume:
                others.append(path)
            elif path[-1:] in ("", "/"):
                stack += reversed(await self._list(path))
            else:
                files.append(path)
            if len(files) >= _BATCH_FILES or (files and not stack):
                await self._look(files, asked=False)
                files = []
        for other, some in self._by_volume(others).items():
            nursery.start_soon(self._walk, other, some, nursery)

    async def _list(self, folder: str) -> list[str]:
        """List a folder, and remove from the index whatever the folder no longer has."""
        known, names = self.index.children(folder), await self.source.names(folder)
        self._postponed.pop(folder, None)
        if isinstance(names, UnavailableError):
            self._postpone(folder, names)
            return []
        for child in sorted(set(known).difference(names or (), self._hidden)):
            gone = self.index.listing(child) if child.endswith("/") else [child]
            for count, path in enumerate(gone):
                self._remove(path)
                if count % _BATCH_FILES == 0:
                    await trio.lowlevel.checkpoint()
        return [name for name in names or () if name not in self._hidden]

    def _remove(self, path: str) -> None:
        if (entry := self.entries.get(path)) and not entry.from_origin:
            self.index.put(path, None)

    async def _look(
        self, paths: Collection[str], *, asked: bool, invalid: Entry | None = None
    ) -> list[Result[Entry] | HashJob]:
        """Check some files of one volume.

        Missing files leave the index, and changed files are queued for hashing.
        """
        latest = {path: self.hasher.jobs.get(path, self.entries.get(path)) for path in paths}
        stamps = await self.source.stat({p: e.stamp if e else None for p, e in latest.items()})
        answers: list[Result[Entry] | HashJob] = []
        for path, stamp in zip(latest, stamps, strict=True):
            was_postponed, entry = self._postponed.pop(path, None), self.entries.get(path)
            touched = stamp.touched if isinstance(stamp, UnsettledError) else None
            if path.startswith(self._hidden):
                answers.append(None)
            elif self._is_live(path, entry, stamp) and not asked:
                self.hasher.cancel(path)
                self._remove(path)
                answers.append(None)
            elif (
                entry
                and touched
                and (job := self.hasher.confirm(entry, touched, self._nursery, asked=asked))
            ):
                answers.append(job)
            elif stamp is None:
                if self.hasher.jobs.get(path, entry) is latest[path]:
                    self.hasher.cancel(path)
                    self._remove(path)
                else:  # The file was seen or hashed meanwhile, so this answer may be out of date.
                    self._postpone(path, UnsettledError())
                answers.append(None)
            elif isinstance(stamp, UnavailableError):
                # Readers can ask for any name, and must not make us remember them all.
                if entry or was_postponed or not asked or isinstance(stamp, UnsettledError):
                    self._postpone(path, stamp)
                answers.append(stamp)
            elif entry and stamp.confirms(entry.stamp) and entry is not invalid:
                if entry.stamp != stamp:  # An earlier release saved the stamp without its identity.
                    self.index.put(path, entry := replace(entry, stamp=stamp))
                answers.append(entry)
            elif latest[path] or len(self.entries) + len(self.hasher.jobs) < MAX_FILES:
                answers.append(self.hasher.add(path, stamp, self._nursery, asked=asked))
            else:
                full = UnavailableError(f"the library is at its limit of {MAX_FILES:,} files")
                answers.append(full)
                if not self._overfull:
                    log.warning("skipping new files: %s", full)
                self._overfull = True
        return answers

    def _is_live(self, path: str, entry: Entry | None, stamp: Result[Stamp]) -> bool:
        """Return whether a new or changed file belongs to a live channel.

        A playlist is also reported to `live`, since it may turn out to be a live one.
        """
        is_same = entry and isinstance(stamp, Stamp) and stamp.confirms(entry.stamp)
        if is_same or not isinstance(stamp, Stamp | UnsettledError):
            return False
        if may_be_playlist(path):
            is_old = (
                isinstance(stamp, Stamp) and stamp.modified / 1e9 < time.time() - RECENT_SECONDS
            )
            if entry or not is_old:
                self.live.suspect(path)
        return self.live.covering(path) is not None

    def _postpone(self, path: str, error: UnavailableError | None, wasted_bytes: int = 0) -> None:
        pause, size = _RETRY_SECONDS + wasted_bytes / _RETRY_RATE, None
        written = isinstance(error, UnsettledError)
        if isinstance(error, UnsettledError):
            pause, size = error.retry_seconds, error.size
        self._postponed[path] = _Postponed(time.monotonic() + pause, size, written)

    def _by_volume(self, paths: Iterable[str]) -> dict[str, list[str]]:
        groups = defaultdict(list)
        for path in paths:
            groups[self.source.volume(path)].append(path)
        return groups
