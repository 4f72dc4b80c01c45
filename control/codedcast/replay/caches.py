"""A replay's caches, to scale: ordinary ones, and codedcast's, either static or adapting."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import count, cycle
from math import inf
from typing import NamedTuple

import numpy as np
from pyroaring import BitMap

from codedcast_client.reading.pace import first_whole
from codedcast_coding.codes.shares import WHOLE, Share
from codedcast_coding.holdings.desired import DesiredState
from codedcast_coding.holdings.digests import Inventory
from codedcast_coding.holdings.ranked import FileTable, Ranked
from codedcast_coding.planning.openings import OPENING_BYTES, opened, with_openings
from codedcast_coding.planning.plan import Plan, Scenario
from codedcast_coding.planning.schemes import explain, make_plan
from codedcast_coding.policy import self_planning
from codedcast_coding.policy.admission import AdmissionPolicy
from codedcast_coding.policy.concurrency import Concurrency
from codedcast_coding.policy.forecast import Forecast
from codedcast_coding.policy.rules import CacheRules
from codedcast_coding.policy.utility import Utility
from codedcast_coding.scheduler import Dispatch, QueuedWant
from codedcast_coding.stripes import CHUNK_BYTES, stripe_sizes

from .readers import Reader, number_of
from .workload import Arrival, Workload

_PATH_LENGTH = 30
# For speed, a viewer's stripes are offered to the caches this many at a time.
_OFFERED_STRIPES = 32
# These numbers stand for chunks. No stripe has one of them, and no cache holds one.
_CHUNK_NUMBERS = range((1 << 32) - (1 << 16), 1 << 32)
_OPENING = _CHUNK_NUMBERS.start - 1  # This number stands for any stripe of an opening.

Wants = Sequence[QueuedWant[Reader]]


class Opened(NamedTuple):
    # Each stripe is a number and a size. The list begins with the first stripe that is read.
    stripes: list[tuple[int, int]]
    skipped: int  # Playing starts this many bytes into the first stripe.
    pace: float  # This is in bytes a second, or 0 for a download.
    stride: int = CHUNK_BYTES


class Placed(NamedTuple):
    plan: Plan
    scenario: Scenario | None  # This is None if nothing is placed.
    rate: float | None


def place(work: Workload, rate: float | None, window: float, plan: Plan | None) -> Placed:
    """Make the plan that the `place` command would make for the trace's concurrency."""
    if work.counts is None:
        return Placed(Plan("auto"), None, rate)
    active, batch, viewers = work.concurrency(rate or np.inf, window)
    setting = work.counts / work.counts.sum(), work.sizes, work.cache_sizes, active, batch
    scenario = Scenario(*setting, rate=rate, viewers=viewers)
    if plan is None:
        lengths = work.sizes.clip(max=OPENING_BYTES)
        plan, chosen = with_openings(make_plan("auto", scenario)[0], scenario, lengths)
        plan = opened(plan, {rank: size for rank, size in enumerate(chosen.tolist()) if size})
    return Placed(plan, scenario, rate)


class Caches:
    """Ordinary caches, whose misses are known beforehand. No two requests share a stripe."""

    def __init__(self, work: Workload) -> None:
        self._work, self._scale = work, work.scale
        self.sites = [str(number) for number in range(len(work.cache_sizes))]
        self._hits, self._numbered = BitMap(), 0

    def open(self, request: Arrival, missed: int, *, spliced: bool) -> Opened:
        size = int(self._work.sizes[request.file]) if request.cache >= 0 else missed
        held = (span := request.span(size)).stop - span.start - missed
        hits, misses = (stripe_sizes(-(-n // self._scale), CHUNK_BYTES) for n in (held, missed))
        self._hits.add_range(self._numbered, self._numbered + len(hits))
        stripes = list(enumerate(hits + misses, self._numbered))
        self._numbered += len(stripes)
        return Opened(stripes, 0, request.pace(size))

    def share_of(self, site: str, digest: bytes) -> Share | None:
        return WHOLE if number_of(digest) in self._hits else None

    def has_lost(self, want: QueuedWant[Reader]) -> bool:
        """Return whether the cache was placed with a share of this stripe, but cannot use it."""
        return False

    def goes_plain(self, reader: Reader) -> bool:
        return False

    def on_watching(self, reader: Reader, now: float) -> None:
        """Record that a viewer has asked for more stripes."""

    def on_leave(self, reader: Reader, now: float) -> None:
        """Record that a viewer has left."""

    def on_step(
        self, wants: Wants, waiting: Collection[str], payload: float, now: float, *, plain: bool
    ) -> None:
        """Record that a step goes out, while the clients in `waiting` wait for other steps."""

    def ride(self, dispatch: Dispatch[Reader], payload: float, spare: float, now: float) -> float:
        """Return what prefetch adds to a readers' step, which may grow to `spare` bytes."""
        return 0

    def fill(self, now: float) -> tuple[float, float]:
        """Use the idle link. Return the payload of a prefetch step, and when to call again."""
        return 0, inf


class PlacedCaches(Caches):
    """codedcast's caches, left as they were placed."""

    def __init__(self, work: Workload, placed: Placed) -> None:
        super().__init__(work)
        self._plan, self.description = (
            placed.plan,
            "Nothing was placed: the caches filled from traffic.",
        )
        # An opening cannot be scaled, so it is kept apart, and its size is subtracted from each
        # cache.
        self._openings = dict(self._plan.openings)
        array = self_planning.array_of(self._plan)
        room = int(sum(self._openings.values()) * (1 - array.cached / array.rows)) if array else 0
        self._rooms = [
            (size - room * self._plan.admits(size)) // self._scale
            for size in work.cache_sizes.tolist()
        ]
        member_cache = (self._plan.member_cache - room) // self._scale
        to_scale = replace(self._plan, member_cache=member_cache, openings=())
        self._ranked = Ranked(to_scale, self._files())
        self._placed = {site: Inventory() for site in self.sites}
        if placed.scenario:
            self.description = explain(self._plan, placed.scenario)
            for site, size, member in zip(self.sites, self._rooms, self._members(), strict=True):
                self._placed[site] = Inventory(self._ranked.target_set(size, member).shares)
        self._held, self._chunk_numbers = self._placed, cycle(_CHUNK_NUMBERS)
        self._rounding, self._excess, self._downloads = 0.0, 0.0, count()

    def open(self, request: Arrival, missed: int, *, spliced: bool) -> Opened:
        file, size = self._ranked.file(request.file), int(self._work.sizes[request.file])
        span, held = request.span(size), self._held[str(request.cache)]
        start = span.start // self._scale
        stop = span.stop // self._scale // file.stride + 2 if request.length else None
        first, whole = start // file.stride, first_whole(start, file.stride) // file.stride
        stripes = [(number, file.size_of(number)) for number in file.stripes[first:stop]]
        if spliced:
            # A spliced viewing takes whole stripes, and the next such viewing makes up for the
            # rounding.
            self._rounding += request.watched * request.pace(size) / self._scale
            length = max(round(self._rounding / file.stride), 0)
            stripes = [(number, file.stride) for number, _ in stripes[:length]]
            self._rounding -= len(stripes) * file.stride
            return Opened(stripes, 0, request.pace(size), file.stride)
        if self._plan.admits(int(self._work.cache_sizes[request.cache])):
            hits = max(-(-self._openings.get(request.file, 0) // file.stride) - first, 0)
            # Downloads are not spliced, so a scale model gives only one in `scale` of them its
            # opening.
            hits *= bool(request.seconds) or not next(self._downloads) % self._scale
            stripes[:hits] = [(_OPENING, length) for _, length in stripes[:hits]]
        entered, skipped = list[tuple[int, int]](), start % file.stride
        for number, length in stripes[: whole - first]:  # A seek fetches these in chunks.
            cached = number == _OPENING or held.share_of(number) == WHOLE
            chunks = zip(self._chunk_numbers, stripe_sizes(length, CHUNK_BYTES), strict=False)
            entered += [(number, length)] if cached else chunks
        stripes[: whole - first] = entered
        while stripes and skipped >= stripes[0][1]:
            skipped -= stripes.pop(0)[1]
        stripes = self._covering(stripes, span, skipped) if request.length else stripes
        return Opened(stripes, skipped, request.pace(size), file.stride)

    def _covering(
        self, stripes: list[tuple[int, int]], span: range, skipped: int
    ) -> list[tuple[int, int]]:
        """Return the stripes that a range needs.

        In a scale model, later ranges make up for any excess.
        """
        needed = -(-span.stop // CHUNK_BYTES) - span.start // CHUNK_BYTES
        left, count = needed * CHUNK_BYTES / self._scale + self._excess, 0
        left += skipped // CHUNK_BYTES * CHUNK_BYTES
        while left > 0 and count < len(stripes):
            left, count = left - stripes[count][1], count + 1
        self._excess = min(left, 0) if self._scale > 1 else 0
        return stripes[:count]

    def share_of(self, site: str, digest: bytes) -> Share | None:
        number = int.from_bytes(digest, "little")
        return WHOLE if number == _OPENING else self._held[site].share_of(number)

    def _members(self) -> list[int | None]:
        numbers = iter(range(len(self.sites)))
        return [
            next(numbers) if self._plan.admits(int(n)) else None for n in self._work.cache_sizes
        ]

    def _files(self) -> FileTable:
        sizes = -(-self._work.sizes // self._scale)
        strides = np.array([self._plan.stripe_bytes(rank) for rank in range(len(sizes))])
        stripes, files = int((-(-sizes // strides)).sum()), len(sizes)
        numbers, keys, names = np.split(
            np.arange(stripes + 2 * files, dtype=np.uint32), [stripes, -files]
        )
        return FileTable(sizes, strides, np.full(files, _PATH_LENGTH), keys, numbers, names)


class AdaptingCaches(PlacedCaches):
    """codedcast's caches, which the server's cache policy changes as traffic passes."""

    def __init__(self, work: Workload, placed: Placed, rules: CacheRules) -> None:
        super().__init__(work, placed)
        self._rate, scenario, ranked = placed.rate, placed.scenario, self._ranked
        self._planner = None if self._plan.layouts else self_planning.SelfPlanner()
        prior = scenario.popularity if scenario else np.zeros(0)
        self._policy = AdmissionPolicy(Utility(Forecast(), ranked, prior, rules), Concurrency())
        for site, room, member in zip(self.sites, self._rooms, self._members(), strict=True):
            catalog = ranked.target_set(room, member).catalog if scenario else BitMap()
            self._policy.add(
                site, DesiredState(room, ranked, self._placed[site].shares, catalog), None
            )
        self._held = {site: each.desired.inventory for site, each in self._policy.caches.items()}
        self._passed: dict[tuple[Reader, bool], list[int]] = defaultdict(list)
        self._seat(scenario.askers if scenario else 1)

    def open(self, request: Arrival, missed: int, *, spliced: bool) -> Opened:
        if not request.follows:
            self._policy.on_request(str(request.cache), self._ranked.file(request.file))
        return super().open(request, missed, spliced=spliced)

    def has_lost(self, want: QueuedWant[Reader]) -> bool:
        number = number_of(want.stripe.digest)
        return not want.share and self._placed[want.client].share_of(number) is not None

    def goes_plain(self, reader: Reader) -> bool:
        if reader.asked % _OFFERED_STRIPES == 0 or reader.plain is None:
            reader.plain = self._policy.goes_plain(reader.site, self._ranked.file(reader.file))
        return reader.plain

    def on_watching(self, reader: Reader, now: float) -> None:
        self._policy.on_watching(reader.site, self._ranked.file(reader.file), reader.file, now)

    def on_leave(self, reader: Reader, now: float) -> None:
        for plain in (True, False):
            self._offer(reader, now, plain=plain)

    def on_step(
        self, wants: Wants, waiting: Collection[str], payload: float, now: float, *, plain: bool
    ) -> None:
        self._policy.on_delivery(wants, waiting, payload, now)
        for want in wants:
            if (number := number_of(want.stripe.digest)) not in _CHUNK_NUMBERS:
                self._passed[want.note, plain].append(number)
        for reader in dict.fromkeys(want.note for want in wants):
            if not reader.player or len(self._passed[reader, plain]) >= _OFFERED_STRIPES:
                self._offer(reader, now, plain=plain)
        if self._planner and self._planner.due(self._policy, len(self.sites)):
            self._plan_again()

    def _offer(self, reader: Reader, now: float, *, plain: bool) -> None:
        file = self._ranked.file(reader.file)
        if passing := [(reader.site, file, n) for n in self._passed.pop((reader, plain), ())]:
            for site in self._policy.admit(passing, self._held, now, overheard=plain):
                self._policy.caches[site].desired.take_changes()

    def _plan_again(self) -> None:
        scenario = self_planning.measured_scenario(self._policy, self._work.cache_sizes, self._rate)
        scenario = replace(scenario, sizes=scenario.sizes * self._scale)
        if plan := self_planning.with_array(self._plan, scenario):
            self._plan = plan
            self.description += f" They began to code under {self_planning.array_of(plan)}."
            self._seat(scenario.askers)

    def _seat(self, askers: int) -> None:
        if array := self_planning.array_of(self._plan):
            self._policy.code_with(array, askers)
            for site, member in zip(self.sites, self._members(), strict=True):
                self._policy.add(site, self._policy.caches[site].desired, member)
