"""Placement's steps: send the clients what their caches lack, once for all who lack it."""

from collections.abc import Mapping
from functools import partial
from math import inf
from typing import NamedTuple

import trio
from pyroaring import BitMap

from codedcast_coding.codes.shares import WHOLE, Share
from codedcast_coding.stripes import CHUNK_BYTES, Data, checksum
from codedcast_protocol.control.messages import Fill, FillItem
from codedcast_protocol.repair.outgoing import Tally

from ..library import ChangedError, Entry, Library, Location, UnavailableError
from ..link.channels import Channel, Transmission
from ..link.compressing import Compressor, compressed
from ..link.session import Session
from ..plan.targets import Targets
from .cache import ClientCache, Phase
from .group import Caches

_STEP_BYTES = 2 * CHUNK_BYTES
_STEP_STRIPES = 256
# These threads are separate from trio's own, since a volume that hangs can block them.
_THREADS = 40
_TICK_SECONDS = 0.2
_AWAY_SECONDS = 5.0  # This is the pause between tries while the whole library is missing.


class _Item(NamedTuple):
    number: int
    location: Location
    sent: Share
    keeps: dict[Session, Share]


class Filling:
    """Fills the caches, and goes on without the files that cannot be read just now."""

    def __init__(self, caches: Caches, library: Library) -> None:
        self._caches, self._library = caches, library
        self.total = Tally()
        self.suspects: set[Entry] = set()  # These are being examined.
        self._obstacle, self._blocked_until = "", 0.0
        self._threads = trio.CapacityLimiter(_THREADS)
        self._nursery: trio.Nursery

    @property
    def obstacle(self) -> str | None:
        """The reason why nothing at all can be placed, if there is one."""
        blocked = not self._library.indexer.present and trio.current_time() < self._blocked_until
        return self._obstacle if blocked else None

    async def run(self, task_status: trio.TaskStatus[None]) -> None:
        async with trio.open_nursery() as self._nursery:
            task_status.started()
            while True:
                await trio.sleep(_TICK_SECONDS)
                if self._caches.backoff.expire(trio.current_time()):
                    self._caches.invalidate()

    def suspect(self, entry: Entry) -> None:
        """Leave a file out while it is hashed again, because it did not match the index."""
        if self._caches.targets and (file := self._caches.targets.file(entry)):
            self._caches.backoff.hold(entry.path, file.stripes)
            self._caches.invalidate()
        if entry not in self.suspects:
            self.suspects.add(entry)
            self._nursery.start_soon(self._examine, entry)

    def receivers(self, channel: Channel) -> dict[Session, ClientCache]:
        """Return the clients that a step can go to now, or nobody if none lacks anything."""
        caches = self._caches.connected
        if self.obstacle or not any(cache.missing.shares for cache in caches.values()):
            return {}
        now, quiet = trio.current_time(), channel.link.quiet()
        able = {s: caches[s] for s in channel.receivers() if not s.route.stalled}
        able = {
            each: cache
            for each, cache in able.items()
            if cache.writable(now) and self._caches.may_fill(cache)
        }
        # A client that has gone quiet stays in step with the rest, but is not waited for.
        heard = [cache for each, cache in able.items() if each.name not in quiet]
        # Waiting until all have been reviewed lets one transmission serve them all.
        if any(c.phase == Phase.STALE for c in heard) or not any(c.missing for c in heard):
            return {}
        return {each: cache for each, cache in able.items() if cache.phase != Phase.STALE}

    def is_urgent(self, receivers: Mapping[Session, ClientCache]) -> bool:
        """Return whether filling goes before jobs, as it does for pins and a placement by hand.

        Any other refill goes after jobs.
        """
        pinned = self._caches.requirements.pinned
        return any(_urgency(cache, pinned) for cache in receivers.values())

    async def send(self, channel: Channel, receivers: Mapping[Session, ClientCache]) -> None:
        """Send one step of placement."""
        assert self._caches.targets is not None
        batch = _next_batch(receivers, self._caches.targets, self._caches.requirements.pinned)
        numbers = BitMap(item.number for item in batch)
        epochs = {each: each.route.epoch for each in batch[0].keeps}
        for each in epochs:
            receivers[each].begin_fill(numbers)
        try:
            payload, coding, checks = await trio.to_thread.run_sync(
                self._pack,
                batch,
                channel.coding,
                channel.link.compressor,
                abandon_on_cancel=True,
                limiter=self._threads,
            )
        except ChangedError as error:
            self.suspect(error.entry)
            for each in epochs:
                receivers[each].invalidate(unsent=numbers)
            return
        async with channel.lock:
            told = {}
            for each in (each for each, epoch in epochs.items() if each.route.epoch == epoch):
                rows = zip(batch, checks, strict=True)
                items = (FillItem(i.location.stripe, i.sent, i.keeps[each], c) for i, c in rows)
                told[each] = (Fill(tuple(items)), 0)
            # Ordinary caches are taken to hold a placed plan's top files, so they pay for it too.
            for each in told if self._caches.targets.saved.placed else ():
                channel.link.accounts.charge_ordinary(each, len(payload) / len(told))
            deferrable = not any(receivers[each].any_hour for each in told)
            await channel.send(
                Transmission(payload, told, inf, [self.total], coding=coding, deferrable=deferrable)
            )

    def _pack(
        self, batch: list[_Item], coding: str, compressor: Compressor
    ) -> tuple[Data, str, list[bytes]]:
        read = self._library.reader(item.location for item in batch).checked
        parts = [i.sent.cut(i.location.stripe, read(i.location.stripe)) for i in batch]
        pairs = list(zip(batch, parts, strict=True))
        is_text = any(
            compressor.is_text(i.location.entry.version, partial(bytes, p)) for i, p in pairs
        )
        checks = [b"" if i.sent == WHOLE else checksum(part) for i, part in pairs]
        return *compressed(b"".join(parts), coding * is_text), checks

    async def _examine(self, entry: Entry) -> None:
        """Check a suspect file, and set the time of its next try.

        A new version ends the backoff. Without one, trying again at once would be a busy loop.
        """
        answer = await self._library.check(entry)
        if await self._library.indexer.check_presence():
            reason = str(answer) if isinstance(answer, UnavailableError) else None
            now = trio.current_time()
            self._caches.backoff.on_failure(entry.path, reason, now, is_deleted=answer is None)
        else:
            self._obstacle = f"{entry.path} cannot be read; is the library mounted?"
            self._blocked_until = trio.current_time() + _AWAY_SECONDS
            self._caches.backoff.forget([entry.path])
            self._caches.invalidate()
        self.suspects.remove(entry)


def _urgency(cache: ClientCache, pinned: BitMap) -> int:
    return 2 if cache.lacks_any(pinned) else int(cache.any_hour and bool(cache.missing.shares))


def _next_batch(
    receivers: Mapping[Session, ClientCache], targets: Targets, pinned: BitMap
) -> list[_Item]:
    """Return the next stripes that the neediest client lacks and that share their receivers."""
    leader = max(
        receivers, key=lambda s: (_urgency(receivers[s], pinned), len(receivers[s].missing))
    )
    batch: list[_Item] = []
    size = 0
    for number in receivers[leader].most_wanted(targets, _STEP_STRIPES, pinned):
        found = ((each, cache.missing.share_of(number)) for each, cache in receivers.items())
        keeps, location = {each: share for each, share in found if share}, targets.location(number)
        sent, whole = keeps[leader], location.stripe.size
        if sum(each.size(whole) for each in {*keeps.values()}) >= whole:
            sent = WHOLE
        else:
            keeps = {each: share for each, share in keeps.items() if share == sent}
        if batch and keeps.keys() != batch[0].keeps.keys():
            continue
        batch.append(_Item(number, location, sent, keeps))
        if (size := size + sent.size(whole)) >= _STEP_BYTES:
            break
    return batch
