"""One job: which files it has now, and which of them each site gets."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from fnmatch import fnmatchcase
from functools import cached_property
from itertools import islice
from math import inf
from typing import NamedTuple

import numpy as np
import trio
from pyroaring import BitMap

from codedcast_coding.holdings.digests import DigestTable, as_numbers
from codedcast_coding.holdings.ranked import Ranked
from codedcast_coding.holdings.required import FileSet

from ..caches.required import Assignment
from ..library import Moves
from ..library.index import Index
from ..plan.targets import name_digest
from .saved import Receipt, SavedJob

_BATCH_FILES = 5000  # The event loop gets a turn after this many files.
_SAMPLED_FILES = 200  # An origin sends most files with the same rules, so a sample shows those.
_MOST_RENAMES = 100_000
_VARIANT = re.compile(r"#[0-9a-f]{24}$")
_WILDCARD = re.compile(r"[*?[]")


class _Selection(NamedTuple):
    files: FileSet
    folders: tuple[str, ...]
    content: int  # This differs whenever any of the files does.


def roots_over(path: str) -> Iterator[str]:
    """Yield the paths that cover a file: its own, its URL if it is a variant, and its folders."""
    yield path
    if "#" in path and (variant := _VARIANT.search(path)):
        yield path[: variant.start()]
    while path:
        yield (path := path.rpartition("/")[0])


def files_under(index: Index, root: str, most: int | None = None) -> list[str]:
    entry = index.entries.get(root)
    if entry and not entry.from_origin:
        return [root]
    variants = filter(_VARIANT.search, index.listing(root + "#")) if root else ()
    return [*[root] * bool(entry), *variants, *index.listing(root and root + "/", "", most)]


def matches(site: str, pattern: str) -> bool:
    return site == pattern or bool(_WILDCARD.search(pattern) and fnmatchcase(site, pattern))


class Job:
    """One job. A *root* is a path that the job covers, together with everything under it."""

    def __init__(self, saved: SavedJob, index: Index, table: DigestTable) -> None:
        self.saved, self.name, self._index, self._table = saved, saved.name, index, table
        self.receipts: dict[str, Receipt] = {}
        self.predicted_end: float | None = None
        self.is_doomed = False  # This is true if the job's deadline cannot be met.
        # Each root has the numbers of the parts that cover it.
        self.roots: dict[str, list[int]] = {}
        self.names = [BitMap() for _ in saved.parts]  # These are each part's files.
        self._parts: dict[str, tuple[int, ...]] = {}  # This holds the numbers of each site's parts.
        self._selections: dict[tuple[int, ...], _Selection] = {}
        self._renames = Counter[tuple[str, str]]()

    async def gather(self) -> None:
        """Find all the job's files afresh."""
        listed, followed = dict(self.saved.listed), dict(self.saved.followed)
        roots, names = defaultdict[str, list[int]](list), [BitMap() for _ in self.saved.parts]
        for number, part in enumerate(self.saved.parts):
            given = [*part.paths, *(followed[p] for p in part.paths if p in followed)]
            own = {*given, *(path for each in given if each in listed for path in listed[each])}
            for root in own:
                roots[root].append(number)
            paths = (path for root in own for path in files_under(self._index, root))
            while batch := list(islice(paths, _BATCH_FILES)):
                names[number].update(self._number(batch))
                await trio.lowlevel.checkpoint()
        self.roots, self.names = dict(roots), names

    def inherit(self, earlier: "Job", ranked: Ranked) -> None:
        """Take over an earlier job's receipts.

        The new job's times apply in full to each site that lacks files.
        """
        for site, receipt in earlier.receipts.items():
            is_current = receipt.content == self.content(site, ranked)
            self.receipts[site] = receipt if is_current else Receipt(receipt.bytes)

    def follow(self, paths: Iterable[str], present: Mapping[str, object]) -> bool:
        """Record that these files have changed or gone. Return whether any is this job's."""
        found = {p: {n for r in roots_over(p) for n in self.roots.get(r, ())} for p in paths}
        found = {path: parts for path, parts in found.items() if parts}
        for (path, parts), name in zip(found.items(), self._number(found), strict=True):
            for part in parts:
                (self.names[part].add if present[path] else self.names[part].discard)(name)
        return bool(found)

    def renamed(self, moves: Moves) -> SavedJob:
        """Return the saved job with these renames applied.

        A path that has become empty then stands for the place to which its files were moved.
        """
        followed = {old: new for old, new in self.saved.followed if not self._has(old)}
        given = {new: old for old, new in self.saved.followed}
        for old, new in moves:
            for root in filter(self.roots.__contains__, roots_over(old)):
                if root and new.endswith(rest := old[len(root) :]):
                    self._renames[root, new.removesuffix(rest)] += 1
        for (old, new), count in list(self._renames.items()):
            if not self._has(old):  # The new place must not be a folder of other files.
                if 2 * count > len(files_under(self._index, new, 2 * count)) > 0:
                    followed[given.get(old, old)] = new
                elif self._has(new):
                    continue
                del self._renames[old, new]
        if len(self._renames) > _MOST_RENAMES:
            self._renames.clear()
        return replace(self.saved, followed=tuple(sorted(followed.items())))

    def invalidate(self) -> None:
        """Drop the cached results, since the targets now have the job's latest files."""
        self._selections = {}
        vars(self).pop("missing", None)
        vars(self).pop("origin_paths", None)

    @cached_property
    def missing(self) -> list[str]:
        """The job's paths at which the library has nothing."""
        followed = dict(self.saved.followed)
        return sorted(root for root in self.roots if not (self._has(root) or root in followed))

    @cached_property
    def origin_paths(self) -> list[str]:
        """A sample of the job's files that come from origins."""
        roots = islice(self.roots, _SAMPLED_FILES)
        paths = (path for root in roots for path in files_under(self._index, root, _SAMPLED_FILES))
        return list(
            islice((p for p in paths if self._index.entries[p].from_origin), _SAMPLED_FILES)
        )

    @property
    def paths(self) -> Iterator[str]:
        return (path for part in self.saved.parts for path in part.paths)

    def is_for(self, site: str) -> bool:
        return bool(self._parts_for(site))

    def assignment(self, site: str, ranked: Ranked) -> Assignment:
        """Return the job's set for one site. `--now` applies until the site first completes it."""
        files, folders, _ = self._select(self._parts_for(site), ranked)
        any_hour = self.saved.now and self.receipts.get(site, Receipt()).completed_at is None
        priority = not any_hour, self.saved.by or inf
        return Assignment(self.name, files, folders, priority, any_hour)

    def content(self, site: str, ranked: Ranked) -> int:
        return self._select(self._parts_for(site), ranked).content

    def everything(self, ranked: Ranked) -> FileSet:
        return self._select(tuple(range(len(self.names))), ranked).files

    def _select(self, parts: tuple[int, ...], ranked: Ranked) -> _Selection:
        if parts not in self._selections:
            files = FileSet(ranked, BitMap().union(*(self.names[part] for part in parts)))
            paths = (path for part in parts for path in self.saved.parts[part].paths)
            folders = tuple(path for path in paths if path not in self._index.entries)
            content = int(np.bitwise_xor.reduce(self._table.heads(as_numbers(files.keys)))) >> 2
            self._selections[parts] = _Selection(files, folders, content)
        return self._selections[parts]

    def _parts_for(self, site: str) -> tuple[int, ...]:
        if site not in self._parts:
            parts = enumerate(self.saved.parts)
            found = (n for n, part in parts if any(matches(site, each) for each in part.sites))
            self._parts[site] = tuple(found)
        return self._parts[site]

    def _has(self, root: str) -> bool:
        return bool(files_under(self._index, root, 1))

    def _number(self, paths: Iterable[str]) -> list[int]:
        return list(self._table.add(b"".join(map(name_digest, paths))).tolist())
