"""The plan in force, applied to the library as it is now."""

import os
from collections.abc import Mapping, Sequence
from copy import copy
from itertools import chain

import numpy as np
import trio
from pyroaring import BitMap
from sortedcontainers import SortedList

from codedcast_coding.holdings.digests import DigestTable, as_bitmap
from codedcast_coding.holdings.ranked import File, FileTable, Ranked, TargetSet
from codedcast_coding.stripes import DIGEST_BYTES, checksum
from codedcast_protocol.control.messages import Manifest

from ..library import Entry, Location
from .saved import SavedPlan, is_pinned

ORPHANED = "Most of the plan's files are gone from the library; caches stay until the next `place`."

_SLICE_DIGESTS = 20_000  # This many are numbered at a time, so the link is not kept waiting.
_NOTHING = TargetSet({}, BitMap(), 0)


def padded(key: bytes) -> bytes:
    """Pad a manifest's key to the form that it has in the digest table."""
    return key.ljust(DIGEST_BYTES, b"\0")


def name_digest(path: str) -> bytes:
    """Return the digest that stands for a file's name in the digest table."""
    return checksum(b"\0path\0" + os.fsencode(path))


class Targets:
    """Numbers the library's stripes in the plan's order, and says what the plan gives each cache.

    Files that the plan does not know rank last. Files that are gone count as empty.
    """

    def __init__(self, saved: SavedPlan, table: DigestTable) -> None:
        self.saved, self.plan, self._table = saved, saved.plan, table
        self._ranks = {path: rank for rank, path in enumerate(saved.paths)}
        self._others = SortedList()
        self._entries: dict[str, Entry] = {}
        self.ranked: Ranked
        self.pinned = BitMap()  # These are the numbers of the pinned files' names.

    async def build(self, entries: dict[str, Entry]) -> None:
        self._entries, self._others = entries, SortedList(entries.keys() - self._ranks.keys())
        paths = list(chain(self.saved.paths, self._others))
        self.ranked = Ranked(self.plan, await self._number(paths, entries))

    async def update(self, changes: Mapping[str, Entry | None]) -> None:
        """Apply changes. Only the changed files are read; the rest is copied in a few long runs."""
        present = {path: entry for path, entry in changes.items() if entry}
        paths = sorted(changes, key=lambda path: (self._rank_for(path), path))
        fresh, old = await self._number(paths, present), self.ranked.files
        parts, copied = [], 0
        for index, path in enumerate(paths):
            rank = self._rank_for(path)
            parts.append(old.part(copied, rank))
            if path in present or path in self._ranks:
                parts.append(fresh.part(index, index + 1))
            copied = rank + (self.rank(path) is not None)
        for path in paths:
            self._entries.pop(path, None)
            self._others.discard(path)
        self._entries.update(present)
        self._others.update(path for path in present if path not in self._ranks)
        self.ranked = Ranked(self.plan, FileTable.join([*parts, old.part(copied, len(old.sizes))]))

    async def revised(self, saved: SavedPlan, changes: Mapping[str, Entry | None]) -> "Targets":
        """Return a copy with these changes, under a plan that only renames some changed files."""
        twin = copy(self)
        twin._entries, twin._others = dict(self._entries), self._others.copy()
        if leaving := [path for path in saved.paths if path in changes and path in self._others]:
            await twin.update(dict.fromkeys(leaving))
        twin.saved, twin._ranks = saved, {path: rank for rank, path in enumerate(saved.paths)}
        for path in changes.keys() & self._ranks.keys():
            twin._entries.pop(path, None)
        await twin.update(changes)
        return twin

    def entries_after(self, changes: Mapping[str, Entry | None]) -> dict[str, Entry]:
        return {path: entry for path, entry in {**self._entries, **changes}.items() if entry}

    def replan(self, saved: SavedPlan) -> None:
        """Switch to a plan that has the same order of files and the same stripes."""
        self.saved, self.plan = saved, saved.plan
        self.ranked = Ranked(self.plan, self.ranked.files)

    def target_set(self, cache_size: int, member: int | None) -> TargetSet:
        return self.ranked.target_set(cache_size, member) if self.saved.placed else _NOTHING

    def file(self, entry: Entry) -> File | None:
        """Return an entry's file, or None if the targets do not have this version."""
        known = self._entries.get(entry.path) is entry
        return self.ranked.file(self._rank_for(entry.path)) if known else None

    @property
    def unplanned(self) -> int:
        return len(self._others)

    @property
    def orphaned(self) -> bool:
        """Whether most of the plan's files are gone from the library.

        That more likely means a wrong folder than a wish to empty every cache.
        """
        return 2 * (len(self._entries) - len(self._others)) < len(self.saved.paths)

    def is_planned(self, path: str) -> bool:
        return path in self._ranks

    def rank(self, path: str) -> int | None:
        return self._rank_for(path) if path in self._ranks or path in self._entries else None

    def stripe_bytes(self, path: str) -> int:
        return self.plan.stripe_bytes(self._ranks.get(path, len(self._ranks)))

    def start(self, path: str, offset: int) -> int | None:
        """Return the position of a file's byte, with the library laid out by rank."""
        rank = self.rank(path)
        return None if rank is None else self.ranked.start(rank) + offset

    def location(self, number: int) -> Location:
        """Return the location of a stripe, which must be in the library."""
        found = self.ranked.locate(number)
        assert found is not None
        entry = self._entry(found[0])
        return entry.locate(found[1], self.stripe_bytes(entry.path))

    def manifest(self, rank: int) -> Manifest:
        entry = self._entry(rank)
        return entry.manifest(self.stripe_bytes(entry.path))

    def _entry(self, rank: int) -> Entry:
        paths = self.saved.paths
        return self._entries[paths[rank] if rank < len(paths) else self._others[rank - len(paths)]]

    def _rank_for(self, path: str) -> int:
        """Return the rank that a file has, or would be given."""
        rank = self._ranks.get(path)
        return len(self._ranks) + int(self._others.bisect_left(path)) if rank is None else rank

    async def _number(self, paths: Sequence[str], entries: Mapping[str, Entry]) -> FileTable:
        parts: list[FileTable] = []
        done = 0
        while done < len(paths) or not parts:
            rows, *digests = await trio.to_thread.run_sync(self._read, paths, done, entries)
            sizes, strides, lengths = np.array(rows, np.int64).reshape(-1, 3).T
            parts.append(part := FileTable(sizes, strides, lengths, *map(self._table.add, digests)))
            if pins := set(self.saved.pins):
                some = paths[done : done + len(rows)]
                pinned = np.array([is_pinned(path, pins) for path in some], bool)
                self.pinned = self.pinned | as_bitmap(part.names[pinned])
            done += len(rows)
        return FileTable.join(parts)

    def _read(
        self, paths: Sequence[str], start: int, entries: Mapping[str, Entry]
    ) -> tuple[list[tuple[int, int, int]], bytes, bytes, bytes]:
        """Describe the next batch of files.

        Return a row of size, stripe size and path length for each, and then their joined keys,
        stripe digests and name digests.
        """
        rows, keys, digests = [], bytearray(), bytearray()
        for path in paths[start : start + _SLICE_DIGESTS]:
            entry, stride = entries.get(path), self.stripe_bytes(path)
            manifest = entry and entry.manifest(stride)
            rows.append((manifest.size, stride, len(path)) if manifest else (0, stride, 0))
            keys += padded(manifest.key if manifest else b"")
            digests += manifest.digests if manifest else b""
            if len(digests) > _SLICE_DIGESTS * DIGEST_BYTES:
                break
        names = b"".join(map(name_digest, paths[start : start + len(rows)]))
        return rows, bytes(keys), bytes(digests), names
