"""The library's changes, kept until the caches are told of them.

A rename is recognised by content: one path disappears and another gets its content, in either
order. That also covers a copy followed by a deletion, and a rename while the server is down. If the
new name only adds to the old name, and the old name soon has a file again, then the rename made a
backup, and the journal reverses it.
"""

import time
from collections import OrderedDict
from collections.abc import Hashable, Mapping, Set
from dataclasses import dataclass
from itertools import takewhile
from operator import eq
from typing import Generic, TypeVar

from codedcast_protocol.limits import MAX_FILES

from .entry import Entry

Changes = dict[str, Entry | None]  # The value is None for a file that is gone.
# Each move is an old and a new path, in the order that they happened.
Moves = list[tuple[str, str]]
Value = TypeVar("Value", bound=Hashable)

_MOST_ARRIVALS = 50_000
_PAIRING_SECONDS, _BACKUP_SECONDS = 86_400.0, 3600.0


class _Recent(Generic[Value]):
    """Remembers a value for each of the most recently added paths."""

    def __init__(self, most: int, seconds: float) -> None:
        self._most, self._seconds = most, seconds
        self._values: OrderedDict[str, tuple[Value, float]] = OrderedDict()
        self._paths: dict[Value, dict[str, None]] = {}

    def add(self, path: str, value: Value) -> None:
        self.pop(path)
        self._values[path] = value, time.monotonic() + self._seconds
        self._paths.setdefault(value, {})[path] = None

    def pop(self, path: str) -> Value | None:
        if path not in self._values:
            return None
        value, _ = self._values.pop(path)
        del self._paths[value][path]
        if not self._paths[value]:
            del self._paths[value]
        return value

    def take(self, value: Value) -> str | None:
        """Remove and return the earliest path that has this value.

        Taking the earliest makes equal files in a renamed folder pair up in order.
        """
        if path := next(iter(self._paths.get(value, ())), None):
            self.pop(path)
        return path

    def expire(self) -> None:
        while self._values:
            path, (_, until) = next(iter(self._values.items()))
            if len(self._values) < self._most and time.monotonic() < until:
                return
            self.pop(path)


@dataclass(slots=True)
class _Deletion:
    size: int
    at: float
    candidates: Set[str] | None = None  # These files may turn out to be its new name.


class Journal:
    """Collects changes, and holds deletions back until it is clear that they were no renames."""

    def __init__(self) -> None:
        self._changes: Changes = {}
        self._moves: Moves = []
        self.held: dict[str, _Deletion] = {}  # These deletions are held back.
        self._gone = _Recent[bytes](MAX_FILES, _PAIRING_SECONDS)
        self._come = _Recent[bytes](_MOST_ARRIVALS, _PAIRING_SECONDS)
        self._moved = _Recent[str](MAX_FILES, _BACKUP_SECONDS)

    def __bool__(self) -> bool:
        return bool(self._changes or self._moves or self.held)

    def record(self, path: str, old: Entry | None, new: Entry | None) -> Moves:
        """Record a change, and return the renames that it completes."""
        self._changes.pop(path, None)
        self.held.pop(path, None)
        if new:
            self._changes[path] = new
        elif old:
            self.held[path] = _Deletion(old.size, time.monotonic())
        self._moves += (moves := self._pair(path, old, new))
        for source, _ in moves:
            self.held.pop(source, None)
        return moves

    def record_final(self, path: str, new: Entry | None) -> None:
        self.held.pop(path, None)
        self._changes[path] = new

    def release(self, before: float, awaited: Mapping[int, Set[str]]) -> list[str]:
        """Make the deletions up to the time `before` final, and return their paths.

        `awaited` gives the files that have yet to be indexed, by size. A deletion stays held for
        those of its size. It does not wait for later ones, which may keep coming for ever.
        """
        final = []
        for path, deletion in self.held.items():
            if deletion.at <= before:
                alike = awaited.get(deletion.size, frozenset())
                if deletion.candidates is None:
                    deletion.candidates = alike
                if deletion.candidates.isdisjoint(alike):
                    final.append(path)
        for path in final:
            self._changes[path] = None
            del self.held[path]
        return final

    def take(self, entries: dict[str, Entry]) -> tuple[Changes, Moves]:
        """Return the changes and renames since the last call.

        Both paths of a rename count as changed.
        """
        changes, self._changes, moves, self._moves = self._changes, {}, self._moves, []
        return changes | {path: entries.get(path) for move in moves for path in move}, moves

    def take_first(self) -> Moves:
        """Return the renames made while the server was down. Call this after the first scan."""
        # Two equal files that both existed at the start must not count as a rename later.
        self._come, self.held = _Recent(_MOST_ARRIVALS, _PAIRING_SECONDS), {}
        return self.take({})[1]

    def _pair(self, path: str, old: Entry | None, new: Entry | None) -> Moves:
        if old and new and old.version == new.version:
            return []
        for each in (self._gone, self._come, self._moved):
            each.expire()
        self._gone.pop(path)
        self._come.pop(path)
        backup, moves = self._moved.pop(path), Moves()
        if new is not None:
            if source := self._gone.take(new.version):
                moves.append((source, path))
            else:
                self._come.add(path, new.version)
        elif old is not None:
            if target := self._come.take(old.version):
                moves.append((path, target))
            else:
                self._gone.add(path, old.version)
        for source, target in moves:
            if _adds_to(source, target):
                self._moved.add(source, target)
        return [*moves, (backup, path)] if backup and (backup, path) not in moves else moves


def _adds_to(old: str, new: str) -> bool:
    """Return whether `new` only adds to `old`, as a.mp4.bak, a-old.mp4 or old/a.mp4 to a.mp4."""
    same = len(list(takewhile(bool, map(eq, old, new))))
    return len(new) > len(old) and new.endswith(old[same:])
