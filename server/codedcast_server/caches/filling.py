"""Placement's steps: send the clients what their caches lack, once for all who lack it."""

from collections.abc import Mapping
from math import inf
from typing import NamedTuple

import trio
from pyroaring import BitMap

from codedcast_coding.codes.shares import WHOLE, Share
from codedcast_coding.holdings.inventory import Numbers, as_bitmap, as_numbers
from codedcast_coding.stripes import CHUNK_BYTES, checksum
from codedcast_protocol.control.messages import Fill, FillItem

from ..library import ChangedError, Library, Location
from ..link.multicast import Link, Transmission
from ..link.route import MULTICAST
from ..link.session import Session
from ..plan.targets import Targets
from .cache import Cache
from .coordinator import Placement

_STEP_BYTES = 2 * CHUNK_BYTES
_STEP_STRIPES = 256
_FRONT_STRIPES = 2048  # Finding the most popular of all that is missing is done this seldom.


class _Item(NamedTuple):
    number: int
    source: Location
    sent: Share
    keeps: dict[Session, Share]


class Filling:
    def __init__(self, placement: Placement, library: Library, link: Link) -> None:
        self._placement, self._library, self._link = placement, library, link
        self._caches = placement.caches

    async def next_shipment(self, session: Session | None) -> Transmission | None:
        """For the group, or for one unicast client. None if nothing is ready."""
        placement, receivers = self._placement, self._receivers(session)
        # Waiting until all have been reviewed lets one transmission serve them all.
        waiting = placement.suspects or any(cache.stale for cache in receivers.values())
        if waiting or placement.obstacle or not (receivers and placement.targets):
            return None
        batch = _next_batch(receivers, placement.targets)
        numbers = BitMap(item.number for item in batch)
        epochs = {each: each.route.epoch for each in batch[0].keeps}
        for each in epochs:
            receivers[each].missing.remove(numbers)
            receivers[each].filling |= numbers
        try:
            payload, checksums = await trio.to_thread.run_sync(self._pack, batch)
        except ChangedError as error:
            placement.suspect(error.entry)
            for each in epochs:
                receivers[each].filling -= numbers
                receivers[each].outdate()
            return None
        told = {}
        for each in (each for each, epoch in epochs.items() if each.route.epoch == epoch):
            rows = zip(batch, checksums, strict=True)
            items = (FillItem(i.source.stripe, i.sent, i.keeps[each], check) for i, check in rows)
            told[each] = (Fill(tuple(items)), 0)
        return Transmission(payload, told, inf, [placement.total])

    def _pack(self, batch: list[_Item]) -> tuple[bytes, list[bytes]]:
        parts = [i.sent.cut(i.source.stripe, self._library.reader.read(i.source)) for i in batch]
        pairs = zip(batch, parts, strict=True)
        return b"".join(parts), [b"" if i.sent == WHOLE else checksum(part) for i, part in pairs]

    def _receivers(self, session: Session | None) -> dict[Session, Cache]:
        caches = {session: self._caches[session]} if session else self._caches
        if not any(cache.missing.shares for cache in caches.values()):
            return {}
        now, quiet = trio.current_time(), self._link.quiet()
        # A client that has gone quiet stays in step with the rest, until the link drops it.
        able = {
            each: cache
            for each, cache in caches.items()
            if (session or each.route.transport == MULTICAST)
            and not each.route.stalled
            and now >= cache.store_retry_at
            and not (cache.stale and each.name in quiet)
        }
        return able if any(c.missing and s.name not in quiet for s, c in able.items()) else {}


def _next_batch(receivers: Mapping[Session, Cache], targets: Targets) -> list[_Item]:
    """The next stripes that the neediest client lacks, as far as they have one audience."""
    leader = max(receivers, key=lambda each: len(receivers[each].missing))
    batch: list[_Item] = []
    size = 0
    for number in _most_popular(receivers[leader], targets):
        found = ((each, cache.missing.share_of(number)) for each, cache in receivers.items())
        keeps, source = {each: share for each, share in found if share}, targets.source(number)
        sent = keeps[leader]
        if sum(each.size(source.stripe.size) for each in {*keeps.values()}) >= source.stripe.size:
            sent = WHOLE
        else:
            keeps = {each: share for each, share in keeps.items() if share == sent}
        if batch and keeps.keys() != batch[0].keeps.keys():
            continue
        batch.append(_Item(number, source, sent, keeps))
        size += sent.size(source.stripe.size)
        if size >= _STEP_BYTES:
            break
    return batch


def _most_popular(cache: Cache, targets: Targets) -> list[int]:
    def first(numbers: BitMap, count: int) -> Numbers:
        places = targets.ranked.places(listed := as_numbers(numbers))
        chosen = places.argpartition(min(count, len(places) - 1))[:count]
        return listed[chosen[places[chosen].argsort()]]

    missing = cache.missing.numbers()
    cache.front = cache.front & missing or as_bitmap(first(missing, _FRONT_STRIPES))
    return list(first(cache.front, _STEP_STRIPES).tolist())
