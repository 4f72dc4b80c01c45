"""Placement: keep every connected client's cache in line with the plan, sending only the gaps."""

import logging
from collections.abc import Mapping
from functools import partial
from itertools import islice
from pathlib import Path

import trio

from codedcast_coding.plan import Plan
from codedcast_coding.shares import WHOLE, Share, covers
from codedcast_coding.stripes import CHUNK_BYTES, checksum
from codedcast_protocol.codec import ProtocolError
from codedcast_protocol.connection import Signal
from codedcast_protocol.limits import MAX_HELD_STRIPES
from codedcast_protocol.messages import Fill, Holdings, Manifest, Parcel, Tidy, Trouble
from codedcast_protocol.outgoing import Tally

from .blueprint import ORPHANED, Blueprint, SavedPlan, Wishes, load_plan
from .library import ChangedError, Entry, Library, Source
from .link import Link, Shipment
from .session import MULTICAST, Session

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
        self.blueprint = Blueprint(saved, library) if saved else None
        self.total = Tally()
        self.changed = Signal()
        self._suspects: set[Entry] = set()
        self._obstacle, self._blocked_until = "", 0.0
        link.on_reset.append(self._forget)

    @property
    def plan(self) -> Plan | None:
        return self.blueprint.plan if self.blueprint else None

    def manifest(self, entry: Entry) -> Manifest:
        blueprint = self.blueprint
        return entry.manifest(blueprint.stripe_bytes(entry.path) if blueprint else CHUNK_BYTES)

    def hpf_prefix(self, path: str, cache_size: int) -> int:
        """Before any placement, HPF's caches are empty too."""
        return self.blueprint.hpf_prefix(path, cache_size) if self.blueprint else 0

    async def draw_up(self, saved: SavedPlan) -> Blueprint:
        return await trio.to_thread.run_sync(Blueprint, saved, self._library)

    def adopt(self, blueprint: Blueprint) -> None:
        if blueprint.orphaned:
            log.warning(ORPHANED)
        self.blueprint, self._blocked_until = blueprint, 0.0
        for session in self._sessions.values():
            session.stale = True
        self.changed.notify()

    def suspect(self, entry: Entry) -> None:
        """A file's content is not what the index says, so hash it again."""
        self._suspects.add(entry)
        self.changed.notify()

    def on_holdings(self, session: Session, news: Holdings) -> None:
        for digest in news.lost:
            session.holdings.pop(digest, None)
            session.filling.discard(digest)
            session.stale = True
        for share, digests in news.stored:
            session.holdings.update(dict.fromkeys(digests, share))
            session.stale |= not session.filling.issuperset(digests)
            session.filling.difference_update(digests)
        if len(session.holdings) > MAX_HELD_STRIPES:
            raise ProtocolError(f"a cache is over the limit of {MAX_HELD_STRIPES:,} stripes")
        session.cached_bytes = news.used
        if session.full:
            session.store_trouble = None
        self.changed.notify()

    def on_trouble(self, session: Session, trouble: Trouble) -> None:
        if session.store_trouble is None:
            log.warning("%s cannot store its placement: %s", session.name, trouble.reason)
        session.store_trouble = trouble.reason
        session.store_retry_at = trio.current_time() + _STORE_RETRY_SECONDS
        self.changed.notify()

    async def run(self) -> None:
        while True:
            await self.changed.wait(0.5)
            while self._suspects:
                await self._examine(next(iter(self._suspects)))
            blueprint = self.blueprint
            if blueprint and blueprint.generation != self._library.generation:
                fresh = await self.draw_up(blueprint.saved)
                if self.blueprint is blueprint:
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
            or any(each.stale for each in receivers)
        ):
            return None
        batch = _next_batch(receivers)
        if not batch:
            return None
        keeps: dict[Session, list[Share]] = {}
        for source, _, audience in batch:
            for each in audience:
                keeps.setdefault(each, []).append(each.missing.pop(source.stripe.digest).share)
                each.filling.add(source.stripe.digest)
        epochs = {each: each.epoch for each in keeps}
        try:
            payload, checksums = await trio.to_thread.run_sync(self._pack, batch)
        except ChangedError as error:
            self.suspect(error.entry)
            for each in keeps:
                each.filling.difference_update(source.stripe.digest for source, _, _ in batch)
                each.stale = True
            return None
        told = {}
        for each in (each for each in keeps if each.epoch == epochs[each]):
            rows = zip(batch, keeps[each], checksums, strict=True)
            parcels = (Parcel(item[0].stripe, item[1], keep, check) for item, keep, check in rows)
            told[each] = (Fill(tuple(parcels)), 0)
        return Shipment(payload, told, False, [self.total])

    def _pack(self, batch: "_Batch") -> tuple[bytes, list[bytes]]:
        parts = [sent.cut(source.stripe, self._library.read(source)) for source, sent, _ in batch]
        whole = (sent == WHOLE for _, sent, _ in batch)
        return b"".join(parts), [
            b"" if w else checksum(p) for p, w in zip(parts, whole, strict=True)
        ]

    def _receivers(self, session: Session | None) -> list[Session]:
        group = (each for each in self._sessions.values() if each.transport == MULTICAST)
        now, quiet = trio.current_time(), self._link.quiet()
        # A client that has gone quiet stays in step with the rest, until the link drops it.
        able = [s for s in ([session] if session else group) if not s.stalled]
        able = [s for s in able if now >= s.store_retry_at and not (s.stale and s.name in quiet)]
        return able if any(s.missing and s.name not in quiet for s in able) else []

    def _can_review(self, session: Session) -> bool:
        # Data on its way may belong to an older plan, so it must land first.
        return session.stale and bool(session.transport) and not session.filling

    async def _review(self, session: Session) -> None:
        blueprint, client = self.blueprint, session.client
        if blueprint is None or blueprint.orphaned:
            session.stale, session.missing = False, {}
            return
        wishes = await trio.to_thread.run_sync(blueprint.wishes, client.cache_size, client.number)
        if blueprint is self.blueprint:
            session.stale = False
            _tidy(session, wishes)

    def _forget(self, session: Session) -> None:
        session.stale |= bool(session.filling)
        session.filling.clear()
        self.changed.notify()


_Batch = list[tuple[Source, Share, list[Session]]]  # What is sent of each stripe, and to whom.


def _next_batch(receivers: list[Session]) -> _Batch:
    """The next stripes that the neediest client lacks, as far as they have one audience."""
    leader = max(receivers, key=lambda each: len(each.missing))
    batch: _Batch = []
    size = 0
    for digest, (source, share) in islice(leader.missing.items(), _STEP_STRIPES):
        lacking = [each for each in receivers if digest in each.missing]
        shares = {each.missing[digest].share for each in lacking}
        if sum(each.size(source.stripe.size) for each in shares) >= source.stripe.size:
            share = WHOLE
        else:
            lacking = [each for each in lacking if each.missing[digest].share == share]
        if batch and lacking != batch[0][2]:
            continue
        batch.append((source, share, lacking))
        size += share.size(source.stripe.size)
        if size >= _STEP_BYTES:
            break
    return batch


def _tidy(session: Session, wishes: Wishes) -> None:
    """Work out what a client lacks, and tell it what to drop or cut down."""
    drop, trim = [], []
    for digest, held in session.holdings.items():
        wish = wishes.shares.get(digest)
        if wish is None or not covers(held, wish.share):
            drop.append(digest)
        elif held != wish.share:
            trim.append((wish.source.stripe, wish.share))
    for digest in drop:
        del session.holdings[digest]
    session.holdings.update((stripe.digest, share) for stripe, share in trim)
    session.filling.update(stripe.digest for stripe, _ in trim)
    session.missing = {d: wish for d, wish in wishes.shares.items() if d not in session.holdings}
    session.planned_bytes = sum(w.share.size(w.source.stripe.size) for w in wishes.shares.values())
    if not session.missing:
        session.store_trouble = None

    forget = list(session.catalog - wishes.catalog.keys())
    learn = [manifest for key, manifest in wishes.catalog.items() if key not in session.catalog]
    session.catalog = set(wishes.catalog)
    for start in range(0, max(len(drop), len(trim), len(forget)), _TIDY_ITEMS):
        part = slice(start, start + _TIDY_ITEMS)
        session.send(Tidy(tuple(drop[part]), tuple(trim[part]), tuple(forget[part])))
    while learn:
        manifests, size = [], 0
        while learn and size < CHUNK_BYTES:
            manifests.append(learn.pop())
            size += len(manifests[-1].digests) + len(manifests[-1].path) + 50
        session.send(Tidy(learn=tuple(manifests)))
