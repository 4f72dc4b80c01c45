"""Sends each small object once for all the sites that ask together, and ahead of downloads."""

from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import trio
from cachetools import TTLCache

from codedcast_coding.policy.rules import CacheRules
from codedcast_coding.scheduler import SchedulerRules
from codedcast_coding.stripes import checksum
from codedcast_host.tasks import Signal, contained
from codedcast_protocol.compression import is_compressible
from codedcast_protocol.control.objects import OBJECTS, ObjectStep
from codedcast_protocol.control.resources import Metadata
from codedcast_protocol.limits import OBJECTS_LEVEL
from codedcast_protocol.repair.outgoing import Tally

from ..caches.traffic import bystanders
from ..link.channels import Channel, Transmission
from ..link.compressing import compressed
from ..link.session import MULTICAST, Session
from .loop import POLL_SECONDS

_TURN_BYTES = 256 << 10
_TURN_SECONDS = 0.05  # A slow link takes shorter turns, since an object waits for its whole step.
_INLINE_BYTES = 1000  # Announcing a step would cost about as much as this content.
# The server remembers for _SENT_SECONDS which sites were sent an object. A site keeps the object in
# memory for longer than that.
_MOST_SENT, _SENT_SECONDS = 8192, 10.0
_CHECKSUM_BYTES = 16


@dataclass(eq=False)
class _Asked:
    session: Session
    metadata: Metadata
    is_repeated: bool  # Whether somebody has asked for the object before.
    purge_mark: int
    at: float
    done: trio.Event = field(default_factory=trio.Event)
    is_sent: bool = False


class ObjectDelivery:
    """Sends small objects, and lets the sites take turns.

    The queues need no limit of their own, because each entry has a waiting caller, and the number
    of callers is limited.
    """

    def __init__(
        self, channel: Channel, total: Tally, rules: SchedulerRules, purge_mark: Callable[[], int]
    ) -> None:
        self._channel, self._total, self._purge_mark = channel, total, purge_mark
        self._rules, self._cache_rules = rules, CacheRules()
        self._queues: dict[Session, deque[_Asked]] = {}
        # This maps each object's tag to the sites that were sent it lately.
        self._sent: TTLCache[bytes, set[str]] = TTLCache(_MOST_SENT, _SENT_SECONDS)
        self._queued = Signal()
        self._plain_bytes = self._compressed_bytes = 0
        self.unshared_bytes = 0  # Ordinary caches would have been sent this much.

    @property
    def compression(self) -> float:
        """Return the share of all objects' bytes that compression has left so far."""
        return self._compressed_bytes / self._plain_bytes if self._plain_bytes else 1

    async def send(
        self, session: Session, metadata: Metadata, *, is_repeated: bool, inline: bool
    ) -> Metadata:
        """Return the metadata for the Response.

        It includes the content, unless that has been sent separately.
        """
        link, size = self._channel.link, metadata.size
        if not inline and size >= _INLINE_BYTES:
            if self._has(session, metadata):
                return replace(metadata, body=b"")
            if session.route.transport == MULTICAST:
                it = _Asked(session, metadata, is_repeated, self._purge_mark(), trio.current_time())
                self._queues.setdefault(session, deque()).append(it)
                self._queued.notify()
                try:
                    await it.done.wait()
                finally:
                    it.done.set()  # If the reader has left, this keeps the object from being sent.
                if it.is_sent:
                    return replace(metadata, body=b"")
        if size >= _INLINE_BYTES:
            await session.connection.flush()
            if not inline and self._has(session, metadata):
                return replace(metadata, body=b"")
            await trio.sleep_until(link.schedule.reserve(size))
            self._sent.setdefault(metadata.tag, set()).add(session.name)
        self._total.payload, self._total.wire = self._total.payload + size, self._total.wire + size
        self.unshared_bytes += size
        return metadata

    async def run(self) -> None:
        channel, rules, ahead = self._channel, self._rules, 0
        while True:
            while not self._queues:
                ahead = 0
                await self._queued.wait()
            # A flood of objects must not starve the downloads, so objects sometimes give up their
            # head start.
            yields = ahead >= rules.starved_bytes
            due = trio.current_time() + (
                rules.most_lead_seconds if yields else -rules.tiny_head_start
            )
            if not channel.has_room(due):
                await channel.wait(POLL_SECONDS)
                continue
            async with channel.lock:
                turn = self._take_turn()
                with contained("sending objects"):
                    for objects in self._by_audience(turn):
                        await self._send_step(objects, due)
            for it in turn:
                it.done.set()
            ahead = 0 if yields else ahead + sum(it.metadata.size for it in turn)

    def _has(self, session: Session, metadata: Metadata) -> bool:
        return session.name in self._sent.get(metadata.tag, ())

    def _take_turn(self) -> list[_Asked]:
        turn, room = [], min(self._channel.link.sender.pacer.allowed * _TURN_SECONDS, _TURN_BYTES)
        while self._queues and room > 0:
            queue = self._queues.pop(session := next(iter(self._queues)))
            if not (it := queue.popleft()).done.is_set():
                turn.append(it)
                room -= it.metadata.size
            if queue:
                self._queues[session] = queue
        return turn

    def _by_audience(self, turn: list[_Asked]) -> list[list[list[_Asked]]]:
        """Group the requests by content, and then group the contents by their receivers.

        Each outer group becomes one step, so a site has to repair only the objects that are meant
        for it.
        """
        by_tag: dict[bytes, list[_Asked]] = defaultdict(list)
        for it in turn:
            if self._has(it.session, it.metadata):
                it.is_sent = True
                self.unshared_bytes += it.metadata.size
                size = it.metadata.size * self.compression
                self._channel.link.accounts.charge_read(it.session, size)
            elif it.session.route.transport == MULTICAST:
                by_tag[it.metadata.tag].append(it)
        steps: dict[frozenset[Session] | None, list[list[_Asked]]] = defaultdict(list)
        for alike in by_tag.values():
            askers = frozenset(it.session for it in alike)
            steps[None if self._is_for_all(alike[-1]) else askers].append(alike)
        return list(steps.values())

    def _is_for_all(self, it: _Asked) -> bool:
        """Return whether all sites should overhear an object.

        Announcing it to them uses the link too, so a very small object qualifies only when it is
        requested again.
        """
        rules, sites = self._cache_rules, len(self._channel.link.sessions)
        is_worth = it.is_repeated or it.metadata.size >= rules.notice_bytes * sites
        return sites > 1 and is_worth and it.purge_mark == self._purge_mark()

    async def _send_step(self, objects: list[list[_Asked]], due: float) -> None:
        channel, now, for_all = self._channel, trio.current_time(), self._is_for_all(objects[0][-1])
        others = bystanders(channel) if for_all else ()
        hearers = [s for s in others if s.level >= OBJECTS_LEVEL and s.client.cache_size]
        latest = [alike[-1] for alike in objects]
        payload, coding = OBJECTS.dumps(tuple(_packed(it, now, bool(hearers)) for it in latest)), ""
        plain_size = len(payload)
        if any(is_compressible(it.metadata.body) for it in latest):
            smaller, coding = compressed(payload, channel.coding)
            payload = bytes(smaller)
        askers, digest = [{it.session for it in alike} for alike in objects], checksum(payload)
        wanting, compression = set().union(*askers), len(payload) / plain_size
        self._plain_bytes += plain_size
        self._compressed_bytes += len(payload)
        told = dict.fromkeys(wanting, (ObjectStep(digest[:_CHECKSUM_BYTES]), 0))
        for session in hearers:
            if places := tuple(n for n, some in enumerate(askers) if session not in some):
                told[session] = ObjectStep(digest[:_CHECKSUM_BYTES], places), 0
        about = payload, told, due, [self._total]
        await channel.send(Transmission(*about, coding=coding, wanted_by=wanting))
        for alike, some in zip(objects, askers, strict=True):
            self._sent.setdefault(alike[0].metadata.tag, set()).update(each.name for each in told)
            self.unshared_bytes += alike[0].metadata.size * len(some)
            for session in some:
                channel.link.accounts.charge_read(session, alike[0].metadata.size * compression)
            for it in alike:
                it.is_sent = True


def _packed(it: _Asked, now: float, is_overheard: bool) -> Metadata:
    metadata = it.metadata
    if is_overheard:
        return replace(metadata, age=metadata.age + now - it.at)
    return Metadata("", 200, (), tag=metadata.tag, body=metadata.body)
