"""Prefetch in a replay: the server's own code for codedcast, and the same predictions for HPF."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator
from functools import cache
from itertools import islice, takewhile
from typing import NamedTuple

from pyroaring import BitMap

from codedcast_coding.policy.rules import CacheRules
from codedcast_coding.prefetch.foresight import Foresight, Offer
from codedcast_coding.prefetch.lanes import Held
from codedcast_coding.prefetch.prefetcher import Contents, Load, Prefetcher
from codedcast_coding.prefetch.rules import PrefetchRules
from codedcast_coding.scheduler import Dispatch
from codedcast_host.timetable import ALWAYS, Hours

from .baselines import REFILL, Miss, PopularFiles
from .caches import AdaptingCaches, Opened, Placed
from .readers import Reader, number_of
from .workload import Arrival, Workload

_TICKS_A_DAY = 1440  # Prefetch looks for work this often while it has none.


class Prefetch(NamedTuple):
    """The options of `replay --prefetch`."""

    hours: Hours = ALWAYS
    rules: PrefetchRules = PrefetchRules()


class _Titles:
    """The trace's titles as a server would know them, and what it has learned about them.

    Times here are real, and not scaled.
    """

    def __init__(self, work: Workload, prefetch: Prefetch) -> None:
        self._work, self._hours, self.now = work, prefetch.hours, 0.0
        large = (work.sizes >= prefetch.rules.least_bytes).nonzero()[0].tolist()
        self.files = {work.names[file]: file for file in large}
        times = [] if work.listed_at is None else work.listed_at.tolist()
        self._listed_at = {name: times[file] for name, file in self.files.items() if times}
        self._releases = sorted({time for time in times if time > 0}, reverse=True)
        self._sorted = sorted(self._listed_at)
        self.foresight = Foresight(self._listing, prefetch.rules)
        self.tick = prefetch.rules.day / _TICKS_A_DAY

    def advance(self, time: float) -> float:
        """Move the clock forward to `time`, but never back, and return the clock's time."""
        self.now = max(self.now, time)
        while self._releases and self._releases[-1] <= self.now:
            self._releases.pop()
            self.foresight.order.has_changed = True
        return self.now

    def on_request(self, request: Arrival, learner: Foresight | Prefetcher) -> None:
        self.advance(request.time)
        if (name := self._work.names[request.file]) in self.files and not request.follows:
            learner.on_request(str(request.cache), name, self.now)

    @property
    def is_open(self) -> bool:
        return self._work.is_within(self._hours, self.now)

    def wait(self) -> float:
        """Return how long prefetch must wait before it sends a step of its own."""
        return self.foresight.level.wait(self.now) if self.is_open else self.tick

    def _listing(self, prefix: str, most: int) -> Iterator[str]:
        first = bisect_left(self._sorted, prefix)
        later = (self._sorted[place] for place in range(first, len(self._sorted)))
        found = islice(takewhile(lambda name: name.startswith(prefix), later), most)
        return (name for name in found if self._listed_at[name] <= self.now)


class PrefetchingCaches(AdaptingCaches):
    """codedcast's caches, with `--prefetch`."""

    def __init__(
        self, work: Workload, placed: Placed, rules: CacheRules, prefetch: Prefetch
    ) -> None:
        super().__init__(work, placed, rules)
        self._titles = _Titles(work, prefetch)
        self.foresight, self._end = self._titles.foresight, float(work.times[-1])
        self._prefetcher = Prefetcher(self.foresight, self._policy, self)
        self._contents, self._reviewed_at = cache(self._find), 0.0

    def contents(self, site: str, title: str) -> Contents | None:
        return self._contents(title)

    def held(self, site: str) -> Held:
        return self._held[site].shares

    def required_bytes(self, site: str) -> int:
        return 0

    def open(self, request: Arrival, missed: int, *, spliced: bool) -> Opened:
        self._titles.on_request(request, self._prefetcher)
        return super().open(request, missed, spliced=spliced)

    def ride(self, dispatch: Dispatch[Reader], payload: float, spare: float, now: float) -> float:
        self._review(now)
        self.foresight.level.on_read(payload, time := self._titles.now)
        stripes = BitMap(number_of(want.stripe.digest) for want in dispatch.wants)
        about = dispatch, stripes, spare, self._held, time
        return self._admit(self._prefetcher.ride(*about, may_fill=self._titles.is_open), now)

    def fill(self, now: float) -> tuple[float, float]:
        if now * self._scale > self._end:
            return 0, float("inf")
        self._review(now)
        wait = self._titles.wait()
        size = 0 if wait else self._admit(self._prefetcher.fill(self._held, self._titles.now), now)
        return size, now + (0 if size else wait or self._titles.tick) / self._scale

    def _find(self, title: str) -> Contents:
        file = self._ranked.file(self._titles.files[title])
        size = int(self._ranked.files.sizes[file.rank])
        return Contents(BitMap([file.name]), file.stripes, size)

    def _review(self, now: float) -> None:
        time = self._titles.advance(now * self._scale)
        if time >= self._reviewed_at + min(self._titles.tick, self.foresight.level.width):
            self._reviewed_at = time
            for site in self.foresight.due(time):
                self._prefetcher.review(site, time)

    def _admit(self, load: Load | None, now: float) -> float:
        if load is None:
            return 0
        for site in self._prefetcher.admit(load, load.items, self._held, now):
            self._policy.caches[site].desired.take_changes()
        return load.payload


class PrefetchingHpf:
    """Caches with room for prefetched titles, and HPF in the rest.

    A title is sent whole, once for all the sites that want it.
    """

    def __init__(self, work: Workload, prefetch: Prefetch) -> None:
        self._work, self._titles = work, _Titles(work, prefetch)
        self.foresight, self._tick = self._titles.foresight, self._titles.tick
        self._popular = PopularFiles(work, 1 - prefetch.rules.room)
        self.foresight.is_whole = lambda site, title: not self._lacking(site, title)
        self._held: dict[str, set[str]] = defaultdict(set)
        self._wanted: dict[str, dict[str, float]] = {}
        self._read: dict[int, float] = defaultdict(float)  # These are readers' bytes, by tick.
        self._ticks = 0

    def misses(self) -> Iterator[Miss]:
        for request in self._work:
            while (self._ticks + 1) * self._tick <= request.time:
                yield from self._popular.refills(self._ticks * self._tick + self._tick)
                yield from self._on_tick()
            yield from self._popular.refills(request.time)
            self._titles.on_request(request, self.foresight)
            missed = self._popular.on_request(request)
            missed *= self._work.names[request.file] not in self._held[str(request.cache)]
            count = int(request.watched // self._tick) + 1
            for tick in range(self._ticks, self._ticks + count) if missed else ():
                self._read[tick] += missed / count
            yield Miss(request, missed)

    def _on_tick(self) -> Iterator[Miss]:
        titles, foresight = self._titles, self.foresight
        read, self._ticks = self._read.pop(self._ticks, 0), self._ticks + 1
        now = titles.advance(self._ticks * self._tick)
        foresight.level.on_read(read, now)
        for site in foresight.due(now):
            self._review(site, now)
        worths: dict[str, float] = defaultdict(float)
        for wanted in () if titles.wait() else self._wanted.values():
            for title, chance in wanted.items():
                worths[title] += chance
        for title in sorted(worths, key=worths.__getitem__, reverse=True):
            if titles.wait() or not foresight.pays:
                break
            sizes = {s: self._lacking(s, title) for s, w in self._wanted.items() if title in w}
            for site, size in sizes.items():
                del self._wanted[site][title]
                self._held[site].add(title)
                foresight.on_sent(site, title, size)
            foresight.on_payload(size := max(sizes.values()))
            seconds = max(size / foresight.level.rate, self._tick)
            yield Miss(Arrival(now, REFILL, 0, watched=seconds), size)

    def _review(self, site: str, now: float) -> None:
        def offer(title: str) -> Offer | None:
            return Offer(size, 1) if (size := self._lacking(site, title)) else None

        capacity, least = int(self._work.cache_sizes[int(site)]), self.foresight.rules.least_chance
        chosen = self.foresight.choose(site, offer, capacity, 0, now)
        held = self._held[site] = self._held[site] & {c.title for c in chosen if c.is_spared}
        sent = self.foresight.site(site).sent
        for title in sent.keys() - held:
            del sent[title]
        self._wanted[site] = {
            title: chance
            for title, chance, is_spared in chosen
            if is_spared and chance >= least and title not in held
        }

    def _lacking(self, site: str, title: str) -> int:
        file = self._titles.files[title]
        return self._popular.lacking(int(site), file, range(self._work.sizes[file]))
