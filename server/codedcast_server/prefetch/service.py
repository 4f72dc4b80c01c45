"""Learning from the sites' requests, and keeping each site's choice of titles current."""

from collections import deque
from collections.abc import Iterable
from pathlib import Path

import trio
from cachetools import LRUCache
from pyroaring import BitMap

from codedcast_coding.holdings.desired import DesiredState
from codedcast_coding.holdings.ranked import Ranked
from codedcast_coding.prefetch.foresight import Foresight
from codedcast_coding.prefetch.lanes import Held
from codedcast_coding.prefetch.prefetcher import Contents, Prefetcher
from codedcast_coding.prefetch.rules import PrefetchRules
from codedcast_host.tasks import Signal, contained, keep_running
from codedcast_protocol.repair.outgoing import Tally

from ..caches.group import Caches
from ..caches.traffic import Traffic
from ..library import Entry, Library
from ..link.sending import Link
from ..link.session import Session
from ..registry import Registry
from . import saved
from .titles import Titles

_RULES = PrefetchRules()
_TICK_SECONDS = 0.25
# What was learned is saved once per bin of the level (ten minutes), but no more often than this.
_LEAST_SAVE_SECONDS = 5.0
_MOST_REQUESTS, _MOST_QUEUED, _MOST_TRIED = 10_000, 1000, 100_000
_READING_SECONDS = 10.0  # Later requests wait this long at most for a playlist to be read.
_RETRY_DAYS = 1 / 4  # A title or a guess that could not be found is tried again after this time.
_TAKING_IN_SECONDS = 2.0
_LOOK_UP_SECONDS = 1800.0  # An origin must send one title within this time.


class Prefetch:
    """Runs prefetching, but only while `is_on` is true. The constructor blocks on the disk."""

    def __init__(
        self, state: Path, library: Library, registry: Registry, caches: Caches, link: Link
    ) -> None:
        self._state, self._registry, self._caches, self._link = state, registry, caches, link
        self.titles = Titles(library, caches, _RULES.least_bytes)
        self.foresight, self.is_on = Foresight(self.titles.listing, _RULES), False
        self._learned = saved.load(state)
        self._epoch, self._is_reading = 0.0, False
        self._prefetcher: Prefetcher | None = None
        # Each site's choice of titles is part of its desired state here.
        self._reviewed: dict[str, DesiredState] = {}
        self._ranked: Ranked | None = None
        self._requests: deque[tuple[str, Entry]] = deque(maxlen=_MOST_REQUESTS)
        self._unknown: dict[tuple[str, str], None] = {}  # These titles are looked up for a site.
        # The title that follows each of these is to be guessed, for the given site.
        self._dead_ends: dict[str, str] = {}
        self._tried: LRUCache[tuple[str, str | None], float] = LRUCache(_MOST_TRIED)
        self._requested, self._asked, self._is_unsaved = Signal(), Signal(), False

    @property
    def now(self) -> float:
        """The time by prefetch's own clock.

        Neither a change of the wall clock nor the server's downtime can age the trails.
        """
        return trio.current_time() - self._epoch

    @property
    def prefetcher(self) -> Prefetcher | None:
        """The prefetcher for the plan in force, or None while nothing may be prefetched."""
        states = self._caches.desired
        if not (self.is_on and states and states.targets.plan.scheme == "auto"):
            return None
        if self._prefetcher is None or self._prefetcher.policy is not states.policy:
            self._prefetcher = Prefetcher(self.foresight, states.policy, self)
        return None if states.targets.orphaned else self._prefetcher

    def contents(self, site: str, title: str) -> Contents | None:
        found = self.titles.contents(site, title)
        return None if found and found.stripes.intersect(self._caches.backoff.stripes) else found

    def held(self, site: str) -> Held:
        session = self._link.sessions.get(site)
        return self._caches.connected[session].shares if session else {}

    def required_bytes(self, site: str) -> int:
        return self._caches.sets(self._link.sessions[site]).required.size

    def on_request(self, session: Session, entry: Entry) -> None:
        """Queue a request to learn from.

        Requests are handled in order, since a playlist must be read before its segments count.
        """
        if self._requests or self._is_reading or self.titles.title_of(entry):
            self._requests.append((session.name, entry))
            self._requested.notify()

    def reason(self, site: str, entry: Entry) -> str:
        """Say whether and why a file is prefetched to a site, or return an empty string."""
        title, known = self.titles.title_of(entry), self.foresight.sites.get(site)
        if not ((prefetcher := self.prefetcher) and title and known):
            return ""
        leading = (each for each in reversed(known.trails.trails) if title in each.ahead)
        why = ""
        if trail := next(leading, None):
            chance = known.chances.get(title, 0)
            why = f": it follows {trail.title}, which was watched there, and has a chance of "
            why += f"{chance:.0%} within a day"
        if prefetcher.is_sending(site, title):
            when = "as the link has room" if self._link.schedule.may_fill else "in the fill hours"
            when = when if self.foresight.pays else "once more of what was sent has been watched"
            return f"to be prefetched {when}{why}"
        if title in known.sent:
            return f"prefetched{why}"
        return why and f"not prefetched{why}"

    async def run(self, traffic: Traffic, sent: Tally, task_status: trio.TaskStatus[None]) -> None:
        """`sent` counts what the link carries for readers and for prefetch."""
        learned, self._learned = self._learned, None
        self._epoch = trio.current_time() - (learned.now if learned else 0)
        with contained("restoring what prefetch has learned"):
            if learned:
                learned.restore(self.foresight)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(keep_running, "following viewers", self._learn)
            nursery.start_soon(keep_running, "looking up titles", self._look_up)
            nursery.start_soon(keep_running, "saving what prefetch has learned", self._save)
            task_status.started()
            await keep_running("choosing what to prefetch", lambda: self._choose(traffic, sent))

    def save_finally(self) -> None:
        self._forget_removed()
        if self._is_unsaved:
            saved.take(self.foresight, self.now).save(self._state)

    def on_sent(self) -> None:
        self._is_unsaved = True

    async def _choose(self, traffic: Traffic, sent: Tally) -> None:
        foresight = self.foresight
        counted = sent.payload - foresight.link_bytes
        while True:
            await trio.sleep(_TICK_SECONDS)
            before, counted = counted, sent.payload - foresight.link_bytes
            self._forget_removed()
            if self.prefetcher is None:
                self._release()
                continue
            if counted > before:
                foresight.level.on_read(counted - before, self.now)
            self._follow_changes()
            for name in foresight.due(self.now):
                await trio.lowlevel.checkpoint()
                session, prefetcher = self._link.sessions.get(name), self.prefetcher
                if session and session.route.transport and prefetcher and traffic.able([session]):
                    self._review(prefetcher, name)

    def _forget_removed(self) -> None:
        for name in self.foresight.sites.keys() - self._registry.clients.keys():
            del self.foresight.sites[name]
            self._reviewed.pop(name, None)
            self.titles.played.pop(name, None)
            self._is_unsaved = True
            if self._prefetcher:
                self._prefetcher.forget(name)

    def _follow_changes(self) -> None:
        """Note what needs a new review: the library may have new titles, or a site may be back."""
        assert self._caches.desired is not None
        states, sites = self._caches.desired, self.foresight.sites
        self.foresight.order.has_changed |= states.targets.ranked is not self._ranked
        self._ranked = states.targets.ranked
        for name, site in sites.items():
            site.has_changed |= self._reviewed.get(name) is not states.of(name)

    def _review(self, prefetcher: Prefetcher, name: str) -> None:
        site, unknown = self.foresight.site(name), prefetcher.review(name, self.now)
        self._reviewed[name] = prefetcher.policy.caches[name].desired
        for title in sorted(unknown, key=lambda title: -site.chances[title]):
            if self._may_try(title, name) and len(self._unknown) < _MOST_QUEUED:
                self._unknown[title, name] = None
        for title in site.trails.dead_ends(_RULES.least_chance):
            if self._may_try(title, "") and len(self._dead_ends) < _MOST_QUEUED:
                self._dead_ends[title] = name
        self._asked.notify()
        if prefetcher.has_work(name):
            self._link.changed.notify()

    def _release(self) -> None:
        """Treat prefetched files like any others, now that prefetch has been turned off."""
        for name in self._reviewed if self._prefetcher else ():
            if self._prefetcher and name in (policy := self._prefetcher.policy).caches:
                policy.foresee(name, BitMap())
        self._prefetcher, self._reviewed, self._unknown, self._dead_ends = None, {}, {}, {}

    def _may_try(self, title: str, site: str | None) -> bool:
        return self._tried.get((title, site), 0) <= self.now

    async def _learn(self) -> None:
        while True:
            while not self._requests:
                await self._requested.wait()
            site, entry = self._requests.popleft()
            title = self.titles.title_of(entry, site)
            if title and self.titles.is_unread(title) and self._may_try(title, None):
                self._is_reading = True
                await self._try([title], title, None, _READING_SECONDS)
                self._is_reading = False
            if title and (prefetcher := self.prefetcher):
                order, self._is_unsaved = self.foresight.order, True
                if title not in order.links and (following := self.titles.linked(title, entry)):
                    order.link(title, following)
                prefetcher.on_request(site, title, self.now)
            await trio.lowlevel.checkpoint()

    async def _look_up(self) -> None:
        """Look up the queued titles one at a time, so that no origin is flooded."""
        while True:
            if self._unknown:
                title, site = next(iter(self._unknown))
                await self._try([title], title, site, _LOOK_UP_SECONDS)
                self._unknown.pop((title, site), None)
            elif self._dead_ends:
                title, site = next(iter(self._dead_ends.items()))
                if found := await self._try(
                    self.titles.guesses(title), title, "", _LOOK_UP_SECONDS
                ):
                    self.foresight.order.see(found)
                    self.foresight.order.reconsider(title)
                    self.foresight.look_again(site)
                self._dead_ends.pop(title, None)
            else:
                await self._asked.wait()

    async def _try(
        self, names: Iterable[str], title: str, site: str | None, seconds: float
    ) -> str | None:
        """Return the first of the names that exists. Remember a failure for `title` and `site`."""
        self._tried[title, site] = self.now + _RETRY_DAYS * _RULES.day
        await trio.lowlevel.checkpoint()
        with trio.move_on_after(seconds), contained(f"prefetching {title}"):
            for name in names:
                if await self.titles.look_up(name, site):
                    await self._take_in(name, site)
                    self._tried[title, site] = self.now + self.foresight.level.width
                    self.foresight.look_again(site)
                    return name
        return None

    async def _take_in(self, title: str, site: str | None) -> None:
        """Wait briefly until the targets have a title's new files."""
        with trio.move_on_after(_TAKING_IN_SECONDS):
            while site and self.titles.contents(site, title) is None:
                await trio.sleep(_TICK_SECONDS)

    async def _save(self) -> None:
        while True:
            await trio.sleep(max(self.foresight.level.width, _LEAST_SAVE_SECONDS))
            for site in self.foresight.sites.values():  # An offline site has no reviews.
                self._is_unsaved |= site.trails.expire(self.now / _RULES.day)
            if self._is_unsaved:
                self._is_unsaved, learned = False, saved.take(self.foresight, self.now)
                await trio.to_thread.run_sync(learned.save, self._state)
