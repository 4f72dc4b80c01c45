"""Placement: keep every connected client's cache in line with the plan, sending only the gaps."""

import logging
from collections.abc import Mapping
from functools import partial
from itertools import islice
from math import inf
from pathlib import Path

import trio

from codedcast_coding.plan import Plan
from codedcast_coding.shares import WHOLE, Share, covers
from codedcast_coding.stripes import CHUNK_BYTES, checksum
from codedcast_host.tasks import Signal
from codedcast_protocol.control.codec import ProtocolError
from codedcast_protocol.control.messages import (
    Audit,
    Fill,
    Holdings,
    Manifest,
    Parcel,
    Ready,
    Tidy,
    Trouble,
)
from codedcast_protocol.limits import MAX_HELD_STRIPES
from codedcast_protocol.repair.outgoing import Tally

from ..library.index import ChangedError, Entry, Library, Source
from ..link import Link, Shipment
from ..route import MULTICAST
from ..session import Session
from .cache import Cache
from .targets import ORPHANED, SavedPlan, Targets, Wishes, load_plan

log = logging.getLogger(__name__)

_STEP_BYTES = 2 * CHUNK_BYTES
_STEP_STRIPES = 256
_TIDY_ITEMS = 2000
_STORE_RETRY_SECONDS = 60.0
_READ_RETRY_SECONDS = 5.0


class Placement:
    def __init__(
        self, state: Path, library: Library, link: Link, sessions: Mapping[str, Session]
    ) -> None:
        self._library, self._link, self._sessions = library, link, sessions
        saved = load_plan(state)
        self.targets = Targets(saved, library) if saved else None
        self.caches: dict[Session, Cache] = {}
        self.total = Tally()
        self.changed = Signal()
        self._suspects: set[Entry] = set()
        self._obstacle, self._blocked_until = "", 0.0
        link.on_reset.append(self._forget)
        link.is_filled = lambda session: self.caches[session].full

    @property
    def plan(self) -> Plan | None:
        return self.targets.plan if self.targets else None

    def manifest(self, entry: Entry) -> Manifest:
        targets = self.targets
        return entry.manifest(targets.stripe_bytes(entry.path) if targets else CHUNK_BYTES)

    def start(self, path: str, offset: int = 0) -> int | None:
        """For HPF's bytes. Before any placement nothing has a rank, so its caches are empty too."""
        return self.targets.start(path, offset) if self.targets else None

    async def draw_up(self, saved: SavedPlan) -> Targets:
        return await trio.to_thread.run_sync(Targets, saved, self._library)

    def adopt(self, targets: Targets) -> None:
        if targets.orphaned:
            log.warning(ORPHANED)
        self.targets, self._blocked_until = targets, 0.0
        for session in self._sessions.values():
            self.caches[session].stale = True
        self.changed.notify()

    def suspect(self, entry: Entry) -> None:
        """A file's content is not what the index says, so hash it again."""
        self._suspects.add(entry)
        self.changed.notify()

    def attach(self, session: Session) -> None:
        self.caches[session] = Cache()

    def detach(self, session: Session) -> None:
        del self.caches[session]

    def audit(self) -> None:
        """Have every connected client check its cache."""
        for session, cache in self.caches.items():
            cache.store_trouble, cache.store_retry_at = None, 0
            cache.audits += 1
            session.send(Audit())

    def on_audited(self, session: Session) -> None:
        cache = self.caches[session]
        cache.audits = max(cache.audits - 1, 0)

    def on_ready(self, session: Session, ready: Ready) -> None:
        self.caches[session].catalog = set(ready.catalog)

    def on_holdings(self, session: Session, news: Holdings) -> None:
        cache = self.caches[session]
        for digest in news.lost:
            cache.holdings.pop(digest, None)
            cache.filling.discard(digest)
            cache.stale = True
        for share, digests in news.stored:
            cache.holdings.update(dict.fromkeys(digests, share))
            cache.stale |= not cache.filling.issuperset(digests)
            cache.filling.difference_update(digests)
        if len(cache.holdings) > MAX_HELD_STRIPES:
            raise ProtocolError(f"a cache is over the limit of {MAX_HELD_STRIPES:,} stripes")
        cache.cached_bytes = news.used
        if cache.full:
            cache.store_trouble = None
        self.changed.notify()

    def on_trouble(self, session: Session, trouble: Trouble) -> None:
        cache = self.caches[session]
        if cache.store_trouble is None:
            log.warning("%s cannot store its placement: %s", session.name, trouble.reason)
        cache.store_trouble = trouble.reason
        cache.store_retry_at = trio.current_time() + _STORE_RETRY_SECONDS
        self.changed.notify()

    async def run(self) -> None:
        while True:
            await self.changed.wait(0.5)
            while self._suspects:
                await self._examine(next(iter(self._suspects)))
            targets = self.targets
            if targets and targets.generation != self._library.generation:
                fresh = await self.draw_up(targets.saved)
                if self.targets is targets:
                    self.adopt(fresh)
            while session := next(filter(self._can_review, self._sessions.values()), None):
                await self._review(session)
                self.changed.notify()
                self._link.changed.notify()

    async def _examine(self, entry: Entry) -> None:
        refresh = partial(self._library.refresh, entry.path, distrust=entry)
        await trio.to_thread.run_sync(refresh, abandon_on_cancel=True)
        self._suspects.discard(entry)
        if self._library.entries.get(entry.path) == entry:  # So trying again now would spin.
            self._obstacle = f"{entry.path} cannot be read; is the library mounted?"
            self._blocked_until = trio.current_time() + _READ_RETRY_SECONDS

    @property
    def obstacle(self) -> str | None:
        return self._obstacle if trio.current_time() < self._blocked_until else None

    async def next_shipment(self, session: Session | None) -> Shipment | None:
        """For the group, or for one unicast client. None if nothing is ready."""
        receivers = self._receivers(session)
        # Waiting until all have been reviewed lets one transmission serve them all.
        if (
            self._suspects
            or self.obstacle
            or not receivers
            or any(self.caches[each].stale for each in receivers)
        ):
            return None
        batch = _next_batch({each: self.caches[each] for each in receivers})
        if not batch:
            return None
        keeps: dict[Session, list[Share]] = {}
        for source, _, audience in batch:
            for each in audience:
                keeps.setdefault(each, []).append(
                    self.caches[each].missing.pop(source.stripe.digest).share
                )
                self.caches[each].filling.add(source.stripe.digest)
        epochs = {each: each.route.epoch for each in keeps}
        try:
            payload, checksums = await trio.to_thread.run_sync(self._pack, batch)
        except ChangedError as error:
            self.suspect(error.entry)
            for each in keeps.keys() & self.caches.keys():
                self.caches[each].filling.difference_update(
                    source.stripe.digest for source, _, _ in batch
                )
                self.caches[each].stale = True
            return None
        told = {}
        for each in (each for each in keeps if each.route.epoch == epochs[each]):
            rows = zip(batch, keeps[each], checksums, strict=True)
            parcels = (Parcel(item[0].stripe, item[1], keep, check) for item, keep, check in rows)
            told[each] = (Fill(tuple(parcels)), 0)
        return Shipment(payload, told, inf, [self.total])

    def _pack(self, batch: "_Batch") -> tuple[bytes, list[bytes]]:
        parts = [sent.cut(source.stripe, self._library.read(source)) for source, sent, _ in batch]
        whole = (sent == WHOLE for _, sent, _ in batch)
        return b"".join(parts), [
            b"" if w else checksum(p) for p, w in zip(parts, whole, strict=True)
        ]

    def _receivers(self, session: Session | None) -> list[Session]:
        group = (each for each in self._sessions.values() if each.route.transport == MULTICAST)
        now, quiet = trio.current_time(), self._link.quiet()
        # A client that has gone quiet stays in step with the rest, until the link drops it.
        able = [s for s in ([session] if session else group) if not s.route.stalled]
        able = [
            s
            for s in able
            if now >= self.caches[s].store_retry_at
            and not (self.caches[s].stale and s.name in quiet)
        ]
        return able if any(self.caches[s].missing and s.name not in quiet for s in able) else []

    def _can_review(self, session: Session) -> bool:
        # Data on its way may belong to an older plan, so it must land first.
        return (
            self.caches[session].stale
            and bool(session.route.transport)
            and not self.caches[session].filling
        )

    async def _review(self, session: Session) -> None:
        targets, client = self.targets, session.client
        if targets is None or targets.orphaned:
            self.caches[session].stale, self.caches[session].missing = False, {}
            return
        wishes = await trio.to_thread.run_sync(targets.wishes, client.cache_size, client.number)
        if targets is self.targets and session in self.caches:
            self.caches[session].stale = False
            _tidy(session, self.caches[session], wishes)

    def _forget(self, session: Session) -> None:
        cache = self.caches[session]
        cache.stale |= bool(cache.filling)
        cache.filling.clear()
        self.changed.notify()


_Batch = list[tuple[Source, Share, list[Session]]]  # What is sent of each stripe, and to whom.


def _next_batch(receivers: Mapping[Session, Cache]) -> _Batch:
    """The next stripes that the neediest client lacks, as far as they have one audience."""
    leader = max(receivers, key=lambda each: len(receivers[each].missing))
    batch: _Batch = []
    size = 0
    for digest, (source, share) in islice(receivers[leader].missing.items(), _STEP_STRIPES):
        lacking = [each for each in receivers if digest in receivers[each].missing]
        shares = {receivers[each].missing[digest].share for each in lacking}
        if sum(each.size(source.stripe.size) for each in shares) >= source.stripe.size:
            share = WHOLE
        else:
            lacking = [each for each in lacking if receivers[each].missing[digest].share == share]
        if batch and lacking != batch[0][2]:
            continue
        batch.append((source, share, lacking))
        size += share.size(source.stripe.size)
        if size >= _STEP_BYTES:
            break
    return batch


def _tidy(session: Session, cache: Cache, wishes: Wishes) -> None:
    """Work out what a client lacks, and tell it what to drop or cut down."""
    drop, trim = [], []
    for digest, held in cache.holdings.items():
        wish = wishes.shares.get(digest)
        if wish is None or not covers(held, wish.share):
            drop.append(digest)
        elif held != wish.share:
            trim.append((wish.source.stripe, wish.share))
    for digest in drop:
        del cache.holdings[digest]
    cache.holdings.update((stripe.digest, share) for stripe, share in trim)
    cache.filling.update(stripe.digest for stripe, _ in trim)
    cache.missing = {d: wish for d, wish in wishes.shares.items() if d not in cache.holdings}
    cache.planned_bytes = sum(w.share.size(w.source.stripe.size) for w in wishes.shares.values())
    if not cache.missing:
        cache.store_trouble = None

    forget = list(cache.catalog - wishes.catalog.keys())
    learn = [manifest for key, manifest in wishes.catalog.items() if key not in cache.catalog]
    cache.catalog = set(wishes.catalog)
    for start in range(0, max(len(drop), len(trim), len(forget)), _TIDY_ITEMS):
        part = slice(start, start + _TIDY_ITEMS)
        session.send(Tidy(tuple(drop[part]), tuple(trim[part]), tuple(forget[part])))
    while learn:
        manifests, size = [], 0
        while learn and size < CHUNK_BYTES:
            manifests.append(learn.pop())
            size += len(manifests[-1].digests) + len(manifests[-1].path) + 50
        session.send(Tidy(learn=tuple(manifests)))
