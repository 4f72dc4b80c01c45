"""The event loop's view of objects: recent ones stay in memory, and the disk is used in batches."""

import logging
from collections import OrderedDict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from math import inf
from typing import Generic, NamedTuple, Protocol, TypeVar
from weakref import WeakValueDictionary

import trio

from ..tasks import Signal, contained
from ..text import describe
from ..threads import QuickCalls
from .table import ObjectTable, Row, Tier, is_under, mark_of

log = logging.getLogger(__name__)

Value = TypeVar("Value")
_Result = TypeVar("_Result")

_MEMORY_BYTES = 32 << 20
_GROUP_BYTES, _OBJECT_BYTES = 700, 2500  # Python takes this much memory in addition to the content.
# Readers choose their own headers, so they could create any number of variants.
_MOST_VARIANTS = 32
_BATCH_BYTES, _MOST_UNWRITTEN_BYTES = 4 << 20, 24 << 20
_GATHERING_TURNS = 3
# Pending purges are limited, since every lookup on disk is compared with each of them.
_MOST_PURGES = 1000
# Each write syncs the disk, so changes gather for a moment before a write, and for longer between
# two writes.
_GATHERING_SECONDS, _RESTING_SECONDS = 0.02, 0.2
_LOOK_SECONDS, _RETRY_SECONDS, _MARKS_SECONDS = 1.0, 5.0, 600.0


class Format(Protocol[Value]):
    """Says how the server or a site stores its objects. `dumps` runs in a thread."""

    def dumps(self, value: Value) -> bytes: ...

    def content(self, value: Value) -> int | None:
        """Return the size of the content, if the status is 200."""

    def loads(self, data: bytes) -> tuple[str, Value] | None:
        """Return the object's name and value, or None if the row is unusable."""


class Slot(NamedTuple, Generic[Value]):
    value: Value
    tier: Tier
    size: int


@dataclass(eq=False)
class Group(Generic[Value]):
    """Holds all the objects of one URL by name, the oldest first.

    The cache keeps a group up to date for as long as anyone refers to it.
    """

    url: str
    slots: dict[str, Slot[Value]] = field(default_factory=dict)

    def get(self, name: str) -> Value | None:
        return slot.value if (slot := self.slots.get(name)) else None

    def values(self) -> list[Value]:
        return [slot.value for slot in self.slots.values()]

    @property
    def weight(self) -> int:
        sizes = [slot.size + _OBJECT_BYTES for slot in self.slots.values()]
        return _GROUP_BYTES + len(self.url) + sum(sizes)


class _Batch(NamedTuple, Generic[Value]):
    groups: dict[str, Group[Value]]
    loaded: trio.Event


class ObjectCache(Generic[Value]):
    """Caches objects in memory and on disk. `close` blocks.

    If the disk fails, the cache forgets objects, but no call fails.
    """

    def __init__(
        self,
        table: ObjectTable,
        form: Format[Value],
        room: Callable[[], int],
        on_loss: Callable[[], None],
    ) -> None:
        """`room` returns the bytes it may use now. `on_loss` is called if a removal is lost."""
        self._format, self._room, self._on_loss = form, room, on_loss
        self.table, self.trouble = table, ""
        self._groups: WeakValueDictionary[str, Group[Value]] = WeakValueDictionary()
        # This maps groups to their weights.
        self._recent: OrderedDict[Group[Value], int] = OrderedDict()
        self._unwritten: dict[Group[Value], int] = {}
        self._weight = self._unwritten_weight = 0
        self._purges: list[str] = []  # These purges have yet to reach the table.
        # The table's old rows of these groups must be deleted, even if new ones cannot be written.
        self._removals: set[Group[Value]] = set()
        self._batch: _Batch[Value] = _Batch({}, trio.Event())
        self._was_shared = False  # This is set if the last batch had several URLs.
        self._disk, self._changed, self._quickly = trio.Lock(), Signal(), QuickCalls()

    @property
    def used(self) -> int:
        return sum(self.table.totals.sizes)

    @property
    def count(self) -> int:
        return sum(self.table.totals.rows)

    def peek(self, url: str) -> Group[Value] | None:
        """Return a URL's objects if they are in memory."""
        if (group := self._groups.get(url)) is not None:
            if group in self._recent:
                self._recent.move_to_end(group)
            else:
                self._remember(group)
        return group

    async def open(self, url: str) -> Group[Value]:
        """Return a URL's objects. Calls made while the disk is busy share one read."""
        if group := self.peek(url):
            return group
        if not self.table.may_have(url):
            return self._adopt(Group(url))
        batch = self._batch
        is_first = not batch.groups
        batch.groups[url] = Group(url)
        if is_first:
            with trio.CancelScope(shield=True):
                await self._load(batch)
        else:
            await batch.loaded.wait()
        return batch.groups[url]

    def put(self, group: Group[Value], name: str, value: Value, size: int, tier: Tier) -> None:
        """Store an object of about `size` bytes, replacing any other of the same name."""
        if old := group.slots.pop(name, None):
            self._removals.add(group)
        group.slots[name] = Slot(value, max(tier, old.tier) if old and tier else tier, size)
        if len(group.slots) > _MOST_VARIANTS:
            del group.slots[next(iter(group.slots))]
        self._on_change(group)

    def refresh(self, group: Group[Value], name: str, value: Value) -> None:
        """Replace an object in memory only, when the change is not worth a write."""
        group.slots[name] = group.slots[name]._replace(value=value)

    def remove(self, group: Group[Value], name: str) -> None:
        if group.slots.pop(name, None):
            self._removals.add(group)
            self._on_change(group)

    def discard(self, url: str) -> None:
        """Remove all the objects of a URL, without looking for them first."""
        (group := self._adopt(Group(url))).slots.clear()
        self._removals.add(group)
        self._on_change(group)

    def on_hit(self, group: Group[Value], name: str) -> None:
        if (slot := group.slots.get(name)) and slot.tier == Tier.OVERHEARD:
            self.put(group, name, slot.value, slot.size, Tier.ASKED)
        if slot and slot.tier != Tier.ERROR:
            self.table.marks.add(mark_of(group.url))

    def purge(self, path: str) -> None:
        """Remove all objects under a path. Their rows are deleted in the background."""
        for group in list(self._groups.values()):
            if is_under(group.url, path):
                group.slots.clear()
        is_many = len(self._purges) + len(self.table.totals.purges) >= _MOST_PURGES
        self._purges.append("" if is_many else path)
        self._changed.notify()

    async def query(self, work: Callable[[ObjectTable], _Result], default: _Result) -> _Result:
        """Write all pending changes, and then run `work` on the table."""
        await self.flush()
        async with self._disk:
            with suppress(OSError):
                return await trio.to_thread.run_sync(work, self.table) if self.count else default
        return default

    async def run(self) -> None:
        marks_at, rested_at = trio.current_time() + _MARKS_SECONDS, -inf
        while True:
            if self.table.needs_survey:
                async with self._disk:
                    await trio.to_thread.run_sync(self.table.survey)
            if not (self._has_work or self.table.needs_survey):
                await self._changed.wait(_LOOK_SECONDS)
                await trio.sleep(_GATHERING_SECONDS)
            if self._has_work and (trio.current_time() > rested_at or not self.table.needs_survey):
                rested_at = trio.current_time() + _RESTING_SECONDS
                if not await self._write():
                    await trio.sleep(_RETRY_SECONDS)
                elif self._unwritten_weight < _BATCH_BYTES and not self.table.needs_survey:
                    is_behind = self.table.totals.purges or self.used > self._room()
                    await trio.sleep(_GATHERING_SECONDS if is_behind else _RESTING_SECONDS)
            if trio.current_time() > marks_at:
                marks_at = trio.current_time() + _MARKS_SECONDS
                await self.query(ObjectTable.save_marks, None)

    async def flush(self) -> bool:
        """Write the pending changes, and return whether they are on disk."""
        for _ in range(_MOST_UNWRITTEN_BYTES // _BATCH_BYTES + 1):
            is_last = self._unwritten_weight <= _BATCH_BYTES
            if not await self._write():
                return False
            if is_last:
                break
        return True

    def close(self) -> None:
        with suppress(OSError):
            if self._unwritten or self._purges:
                self._writing(list(self._unwritten), self._room())()
            self.table.save_marks()
        self.table.close()

    @property
    def _has_work(self) -> bool:
        is_pending = self._unwritten or self._purges or self.table.totals.purges
        return bool(is_pending) or self.used > self._room()

    async def _load(self, batch: _Batch[Value]) -> None:
        try:
            # Wait briefly, or readers one turn of the event loop apart would never share a read.
            for _ in range(_GATHERING_TURNS if self._was_shared else 0):
                await trio.lowlevel.checkpoint()
            async with self._disk:
                self._was_shared = len(batch.groups) > 1
                self._batch, rows = _Batch({}, trio.Event()), []
                with suppress(OSError):
                    rows = await self._quickly.run(partial(self.table.load, list(batch.groups)))
                for url, tier, data, _ in rows:
                    if self._purges and any(is_under(url, path) for path in self._purges):
                        continue
                    if url in batch.groups and (found := self._format.loads(data)):
                        batch.groups[url].slots[found[0]] = Slot(found[1], tier, len(data))
        finally:
            batch.groups.update({url: self._adopt(each) for url, each in batch.groups.items()})
            batch.loaded.set()

    async def _write(self) -> bool:
        async with self._disk:
            if not self._has_work:
                return True
            groups, weight, purges, room = [], 0, len(self._purges), self._room()
            for group, size in self._unwritten.items():
                groups.append(group)
                if (weight := weight + size) > _BATCH_BYTES:
                    break
            work, removals = self._writing(groups, room), self._removals.intersection(groups)
            for group in groups:
                self._unwritten_weight -= self._unwritten.pop(group)
            self._removals -= removals
            try:
                with trio.CancelScope(shield=True):
                    await trio.to_thread.run_sync(work)
            except OSError as error:
                self._on_failure(describe(error))
                self._removals |= removals
                for group in removals:  # Only removals are retried. Other changes may be lost.
                    self._on_change(group)
                return False
            del self._purges[:purges]
            self.trouble = ""
        return True

    def _writing(self, groups: list[Group[Value]], room: int) -> Callable[[], None]:
        """Take the changes as they are now, and return the blocking work that writes them."""

        def write(purges: list[str], slots: list[tuple[str, Slot[Value]]]) -> None:
            rows = []
            for url, slot in slots if room > 0 else ():
                with contained(f"saving {url}"):
                    form, value = self._format, slot.value
                    rows.append(Row(url, slot.tier, form.dumps(value), form.content(value)))
            if rows or self.count:
                self.table.write(purges, [group.url for group in groups], rows, room)

        slots = [(group.url, slot) for group in groups for slot in group.slots.values()]
        return partial(write, list(self._purges), slots)

    def _on_failure(self, reason: str) -> None:
        if not self.trouble:
            log.warning("cannot store small objects: %s", reason)
        self.trouble = f"small objects cannot be stored: {reason}"

    def _adopt(self, new: Group[Value]) -> Group[Value]:
        """Keep a group, unless its URL has one in memory, which is newer than the disk's."""
        self._remember(group := self._groups.setdefault(new.url, new))
        return group

    def _remember(self, group: Group[Value]) -> None:
        self._weight += (weight := group.weight) - self._recent.pop(group, 0)
        self._recent[group] = weight
        while self._weight > _MEMORY_BYTES:
            self._weight -= self._recent.popitem(last=False)[1]

    def _on_change(self, group: Group[Value]) -> None:
        self._remember(group)
        self._unwritten_weight += (weight := group.weight) - self._unwritten.get(group, 0)
        self._unwritten[group] = weight
        # The disk cannot keep up, so drop the oldest changes.
        while self._unwritten_weight > _MOST_UNWRITTEN_BYTES:
            (oldest,) = islice(self._unwritten, 1)
            self._unwritten_weight -= self._unwritten.pop(oldest)
            if oldest in self._removals:
                self._removals.remove(oldest)
                self._on_loss()
        self._changed.notify()
