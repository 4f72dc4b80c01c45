"""All the clients' caches: what each holds, and keeping that in line with what it should hold."""

import logging
from collections.abc import Callable
from dataclasses import replace

import trio
from pyroaring import BitMap

from codedcast_coding.holdings.digests import DigestTable, as_bitmap
from codedcast_coding.planning.plan import Plan
from codedcast_coding.policy.rules import CacheRules
from codedcast_coding.stripes import CHUNK_BYTES
from codedcast_protocol.control.messages import Manifest, Tidy
from codedcast_protocol.control.released import with_joined_headers
from codedcast_protocol.control.resources import Metadata
from codedcast_protocol.limits import KEEPING_LEVEL, ONE_REQUEST_LEVEL, ORIGINS_LEVEL

from ..library import Entry
from ..link.sending import Link
from ..link.session import Session
from ..plan.targets import ORPHANED, Targets
from ..registry import Enrolment, Registry
from .backoff import Backoff
from .cache import ClientCache, Contents, Phase, contents
from .changeover import Changeovers, SetChanges, Waiting
from .checkpoint import Checkpoint, Restored, take_checkpoint
from .desired import DesiredStates
from .required import PINS, Assignment, Requirements, SiteSets

log = logging.getLogger(__name__)

_SPARE_DIGESTS = 100_000  # The table is swept when it has doubled, and grown by this many.


class Caches:
    """Holds the connected clients' caches, the others' last known contents, and their targets."""

    def __init__(
        self,
        registry: Registry,
        link: Link,
        rules: CacheRules,
        metadata_of: Callable[[str], Metadata | None],
    ) -> None:
        """`metadata_of` returns the metadata for a path, if the path is an origin's."""
        self._metadata_of = metadata_of
        self._registry, self._link, self._rules = registry, link, rules
        self.table, self.backoff = DigestTable(), Backoff()
        self.requirements, self.set_changes = Requirements(), SetChanges()
        self.connected: dict[Session, ClientCache] = {}
        self.desired: DesiredStates | None = None  # This is None while the saved plan is damaged.
        self.learned: Restored
        # These are the caches of the clients that have left.
        self._absent: dict[str, Contents] = {}
        self._changeovers: dict[str, Changeovers] = {}
        self._swept = 0

    @property
    def targets(self) -> Targets | None:
        return self.desired.targets if self.desired else None

    @property
    def plan(self) -> Plan | None:
        return self.targets.plan if self.targets else None

    @property
    def full(self) -> bool:
        return all(cache.phase == Phase.FULL for cache in self.connected.values())

    def sets(self, session: Session) -> SiteSets:
        """Return the sets that a client must hold whole.

        A client of the first release gets no jobs, because it cannot keep anything from a step.
        """
        sets = self.requirements.of(session.client)
        is_too_old = sets.jobs and session.level < KEEPING_LEVEL
        return self.requirements.fit((), session.client.cache_size) if is_too_old else sets

    def next_job(self, session: Session) -> Assignment | None:
        """Return the most urgent job that has stripes which may be sent to this client now."""
        jobs, cache = self.sets(session).jobs, self.connected[session]
        if not jobs or session.route.stalled or not cache.writable(trio.current_time()):
            return None
        allowed = jobs if self._link.schedule.may_fill else (job for job in jobs if job.any_hour)
        return next((job for job in allowed if self.unsent(job.files.stripes, cache)), None)

    def unsent(self, stripes: BitMap, cache: ClientCache) -> BitMap:
        """Return the stripes that a cache lacks whole, except those in flight or unreadable."""
        return stripes.difference(cache.whole, cache.in_flight, self.backoff.stripes)

    def may_fill(self, cache: ClientCache) -> bool:
        return cache.any_hour or self._link.schedule.may_fill

    def knows(self, entry: Entry) -> bool:
        """Return whether the targets have this version, or there are no targets to wait for."""
        return self.targets is None or self.targets.file(entry) is not None

    def hold(self, entry: Entry) -> bool:
        """Return whether any cache has part of a file, as far as the server knows."""
        if not (self.targets and (file := self.targets.file(entry))):
            return False
        held = [*(c.contents() for c in self.connected.values()), *self._restore_absent().values()]
        return any(each.intersect(file.stripes) for shares in held for each in shares.values())

    def manifest(self, entry: Entry) -> Manifest:
        targets = self.targets
        return entry.manifest(targets.stripe_bytes(entry.path) if targets else CHUNK_BYTES)

    def start(self, path: str, offset: int = 0) -> int | None:
        """Return how many bytes rank ahead of this byte, for HPF, or None before any placement."""
        targets = self.targets
        return targets.start(path, offset) if targets and targets.saved.placed else None

    def restore(self, learned: Restored) -> None:
        self.learned, self._swept = learned, len(self.table)

    def adopt(self, targets: Targets) -> None:
        """Switch to a new plan, and drop the desired states of the old one."""
        if self.targets and self.targets.saved.pins != targets.saved.pins:
            # A different set of pins is not a new version of the old set.
            for changeovers in self._changeovers.values():
                changeovers.forget(PINS)
        self.requirements.follow(targets)
        self.desired = DesiredStates(self._registry, targets, self.learned, self._rules)
        self.backoff.forget()
        self.invalidate()

    def follow(self, targets: Targets, *, passive: bool = False) -> None:
        """Follow a change of the library or of the array, under the same plan.

        A `passive` change only adds files that may be kept as they pass, so no cache has to change.
        """
        assert self.desired is not None
        self.desired.follow(targets, passive=passive)
        if not passive:
            self.requirements.follow(targets)
            self.invalidate()

    def tell(self, session: Session, tidy: Tidy) -> None:
        """Send a Tidy, with the metadata that a site needs to serve origins' files by itself."""
        paths = (file.path for file in tidy.learn if session.level >= ORIGINS_LEVEL)
        found = [(path, metadata) for path in paths if (metadata := self._metadata_of(path))]
        if session.level < ONE_REQUEST_LEVEL:
            found = [(path, with_joined_headers(metadata)) for path, metadata in found]
        session.send(replace(tidy, metadata=tuple(found)))

    def tell_again(self, entry: Entry) -> None:
        """Send the current metadata of an origin's file to the sites whose catalogs list it."""
        if self.targets and (file := self.targets.file(entry)):
            for session, cache in self.connected.items():
                if file.key in cache.catalog and cache.phase != Phase.JOINING:
                    self.tell(session, Tidy(learn=(self.targets.manifest(file.rank),)))

    def invalidate(self) -> None:
        if self.targets and self.targets.orphaned:
            log.warning(ORPHANED)
        for cache in self.connected.values():
            cache.invalidate()

    def attach(self, session: Session) -> None:
        self.connected[session] = ClientCache(self.table, self.contents(session.client))
        if self.desired:  # The desired state is made anew from what the client turns out to hold.
            self.desired.policy.remove(session.name)

    def detach(self, session: Session) -> None:
        cache = self.connected.pop(session)
        if not self.is_enrolled(session):
            self.forget(session.name)  # Its last messages may have been handled after its removal.
        elif cache.phase != Phase.JOINING:
            self._absent[session.name] = cache.contents()

    def is_enrolled(self, session: Session) -> bool:
        """Return whether a session's client is still enrolled.

        A removed client stays connected for a moment, while a step is being encoded.
        """
        return self._registry.clients.get(session.name) is session.client

    def forget(self, name: str) -> None:
        self._absent.pop(name, None)
        self._changeovers.pop(name, None)
        self.requirements.invalidate(name)
        self.learned.forecast.sites.pop(name, None)
        if self.desired:
            self.desired.policy.remove(name)

    def contents(self, client: Enrolment) -> Contents:
        """Return what a client holds or, if it is not connected, what it probably holds."""
        session = self._link.sessions.get(client.name)
        if session and session.route.peer:
            return self.connected[session].contents()
        if saved := self.learned.take_contents(client.name):
            self._absent[client.name] = saved
        if client.name in self._absent or self.targets is None:
            return self._absent.get(client.name, {})
        planned = self.targets.target_set(client.cache_size, client.number)
        return contents(planned.shares, planned.catalog)

    async def reconcile(self, session: Session) -> None:
        """Review one client's cache whenever it is stale, as fast as its connection drains."""
        cache = self.connected[session]
        while True:
            while not (cache.reviewable and session.route.transport):
                await cache.changed.wait()
            self._absent.pop(session.name, None)
            if tidy := self._review(session, cache):
                self.tell(session, tidy)
                await session.connection.flush()
            if cache.phase != Phase.STALE:
                self._link.changed.notify()

    def end_changeovers(self) -> None:
        """Review the caches that have all of a new set, once that has stopped changing."""
        waiting = self._waiting()
        for session, cache in self.connected.items():
            if cache.retained.sets and cache.phase != Phase.STALE:
                sets = (s for s in self.sets(session).all if s.name in cache.retained.sets)
                if any(waiting.is_over(each.files, cache.whole) for each in sets):
                    cache.invalidate()

    def _waiting(self) -> Waiting:
        now, changes = trio.current_time(), self.set_changes
        return Waiting(
            changes.going_on(now), BitMap() if changes.recent(now) else self.backoff.stripes
        )

    def _review(self, session: Session, cache: ClientCache) -> Tidy | None:
        states, client = self.desired, session.client
        if states is None or states.targets.orphaned:
            cache.leave_as_is()
            return None
        sets, ranked = self.sets(session), states.targets.ranked
        changeovers = self._changeovers.setdefault(client.name, Changeovers())
        held = cache.holding(ranked, measured=changeovers.is_new and bool(sets.all or sets.refused))
        retained = changeovers.review(sets, held, ranked, self._waiting(), client.cache_size)
        if wanted := states.target_set(client, cache, sets, retained):
            return cache.review(wanted, states.targets, self.backoff.stripes, retained)
        cache.leave_as_is()
        return None

    def checkpoint(self) -> Checkpoint | None:
        """Return a checkpoint, or None if there has been no traffic to learn from."""
        learned = self.learned
        if not (self.desired and learned.forecast.counts.clock):
            return None
        known = self._restore_absent().keys() | self._link.sessions.keys()
        clients = (c for c in self._registry.clients.values() if c.adapted and c.name in known)
        held = {client.name: self.contents(client) for client in clients}
        return take_checkpoint(self.table, learned.forecast, learned.concurrency, held)

    def sweep(self, more: Callable[[], BitMap]) -> None:
        """Now and then, free the numbers of content that has left the library and the caches."""
        if len(self.table) <= 2 * self._swept + _SPARE_DIGESTS:
            return
        sets = [each for held in self._restore_absent().values() for each in held.values()]
        sets += (cache.numbers() for cache in self.connected.values())
        if self.targets:
            files = self.targets.ranked.files
            sets += self.targets.pinned, *map(as_bitmap, (files.stripes, files.keys, files.names))
            self.learned.forecast.retain(sets[-1])
        self.table.retain(more().union(*sets))
        self._swept = len(self.table)

    def _restore_absent(self) -> dict[str, Contents]:
        for name in self.learned.absent:
            self._absent[name] = self.learned.take_contents(name) or {}
        return self._absent
