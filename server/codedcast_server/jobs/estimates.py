"""Predictions for jobs: the bytes that they need, when they will end, and what they will evict."""

import logging
import time
from collections import defaultdict
from collections.abc import Mapping, Sequence
from math import inf
from typing import NamedTuple

import numpy as np
import trio
from pyroaring import BitMap

from codedcast_coding.codes.arrays import Array
from codedcast_coding.codes.shares import WHOLE, Share, SlotShare
from codedcast_coding.holdings.desired import share_sizes
from codedcast_coding.holdings.digests import as_numbers
from codedcast_coding.holdings.ranked import Ranked
from codedcast_coding.stripes import Ints
from codedcast_host.timetable import format_moment
from codedcast_protocol.control.jobs import Eviction

from ..caches.group import Caches
from ..caches.required import SiteSets
from ..link.sending import Link
from ..link.session import UNICAST
from ..registry import Enrolment, Registry
from .book import Jobs
from .job import Job

log = logging.getLogger(__name__)

_WIRE = 1.06  # Packet headers multiply a payload's size by this factor.
# A stripe that many slots want may be cheaper to send plain. Each of these thresholds is tried.
_POPULAR = 1, 2, 3, 5, 8, 16, 64, inf
_LOOK_SECONDS, _LOOKING_SHARE = 2.0, 0.02  # Predicting takes at most this share of the time.
_NAMED_SITES, _NAMED_FILES = 20, 3


class Need(NamedTuple):
    """What one site lacks, copied so that a thread can read it."""

    stripes: BitMap
    share: SlotShare | None  # The site holds this share of the `coded` stripes.
    coded: BitMap
    alone: bool  # The site is served by unicast.


def payload_bytes(ranked: Ranked, needs: Sequence[Need]) -> int:
    """Predict the bytes that meet these needs. This blocks.

    A stripe is sent plain, once, if any site that needs it has no share of it.
    """

    def sizes(stripes: BitMap) -> Ints:
        return ranked.measure(as_numbers(stripes & ranked.stripes))[1]

    shared = [need for need in needs if not need.alone]
    total = sum(int(sizes(need.stripes).sum()) for need in needs if need.alone)
    plain = BitMap().union(*(need.stripes - need.coded for need in shared))
    lanes = defaultdict[Array, dict[int, BitMap]](lambda: defaultdict(BitMap))
    for need in shared:
        if need.share:
            lanes[need.share.layout][need.share.slot] |= (need.coded - plain) & ranked.stripes
    for array, wanted in lanes.items():
        numbers = as_numbers(everything := BitMap().union(*wanted.values()))
        places = {slot: numbers.searchsorted(as_numbers(each)) for slot, each in wanted.items()}
        counts, lengths = np.bincount(np.concatenate(list(places.values()))), sizes(everything)
        costs = []
        for least in _POPULAR:
            widths, coded = np.zeros(array.slots, np.int64), lengths * (counts < least)
            widths[list(places)] = [coded[each].sum() // array.rows for each in places.values()]
            costs.append(array.load(widths) + lengths[counts >= least].sum())
        total += int(min(costs))
    return total + int(sizes(plain).sum())


class Estimator:
    """Keeps each job's predicted end current, and warns once a deadline cannot be met."""

    def __init__(self, jobs: Jobs, caches: Caches, registry: Registry, link: Link) -> None:
        self._jobs, self._caches, self._registry, self._link = jobs, caches, registry, link

    @property
    def rate(self) -> float:
        """The rate that predictions assume, which is the link's own rate if that is known.

        Otherwise it is the higher of the present rate and the timetable's highest finite rate. It
        never exceeds what the timetable allows.
        """
        sender, rates = self._link.sender, self._link.schedule.rates.values
        guess = max(sender.pacer.rate, *(rate for rate in rates if rate < inf), 0)
        return min(sender.link_rate or guess, max(rates))

    async def run(self) -> None:
        while True:
            began = trio.current_time()
            await self.predict()
            await trio.sleep(max((trio.current_time() - began) / _LOOKING_SHARE, _LOOK_SECONDS))

    async def predict(self, proposed: Job | None = None) -> None:
        """Predict when each job ends, without counting readers' traffic.

        Jobs of the same priority are sent together, and so end together.
        """
        if not ((targets := self._caches.targets) and (proposed or len(self._jobs))):
            return
        jobs = {job.name: job for job in (*self._jobs, *filter(None, [proposed]))}
        ranked, tiers = targets.ranked, defaultdict[tuple[bool, float], list[Need]](list)
        priorities: dict[str, tuple[bool, float]] = {}
        for client in self._registry.clients.values():
            earlier, by_priority = BitMap(), defaultdict[tuple[bool, float], BitMap](BitMap)
            for each in self.sets(client, proposed).jobs:
                receipt = jobs[each.name].receipts.get(client.name)
                if not receipt or receipt.content != jobs[each.name].content(client.name, ranked):
                    by_priority[each.priority] |= each.files.stripes
                    priorities[each.name] = max(
                        priorities.get(each.name, each.priority), each.priority
                    )
            for priority, stripes in by_priority.items():
                tiers[priority].append(self._need(client, stripes - earlier))
                earlier |= stripes
        rate, schedule = self.rate, self._link.schedule
        # A link whose rate is unknown may be far faster, so only the timetable is sure to limit it.
        best_rate = self._link.sender.link_rate or inf

        def work() -> dict[tuple[bool, float], tuple[float, float]]:
            ends, likely = {}, time.time()
            best = likely
            for priority, needs in sorted(tiers.items()):
                if size := payload_bytes(ranked, needs) * _WIRE:
                    likely = schedule.finish_time(size, likely, any_hour=not priority[0], rate=rate)
                    best = schedule.finish_time(
                        size, best, any_hour=not priority[0], rate=best_rate
                    )
                ends[priority] = likely, best
            return ends

        ends = await trio.to_thread.run_sync(work, abandon_on_cancel=True) if tiers else {}
        for job in [proposed] if proposed else jobs.values():
            likely, best = ends[priorities[job.name]] if job.name in priorities else (None, 0)
            was_doomed, job.predicted_end = job.is_doomed, likely
            job.is_doomed = best > (job.saved.by or inf)
            if job.is_doomed and not (was_doomed or proposed):
                log.warning(
                    "the job %s cannot end by %s", job.name, format_moment(job.saved.by or 0)
                )

    def sets(self, client: Enrolment, proposed: Job | None) -> SiteSets:
        """Return a site's sets as they are, or as they would be with one more job."""
        requirements, targets = self._caches.requirements, self._caches.targets
        if not (proposed and targets and proposed.is_for(client.name)):
            return requirements.of(client)
        jobs = {each.name: each for each in self._jobs.assignments(client.name)}
        jobs[proposed.name] = proposed.assignment(client.name, targets.ranked)
        return requirements.fit(jobs.values(), client.cache_size)

    async def payload(self, job: Job) -> int:
        """Predict what one job would send by itself."""
        assert self._caches.targets is not None
        ranked, needs = self._caches.targets.ranked, list(self._needs(job).values())
        return await trio.to_thread.run_sync(payload_bytes, ranked, needs, abandon_on_cancel=True)

    async def evictions(self, job: Job) -> list[Eviction]:
        """Predict what each site would give up for a job, on top of its other jobs."""
        found = list[Eviction]()
        for name in self._needs(job):
            await trio.lowlevel.checkpoint()
            client, states = self._registry.clients.get(name), self._caches.desired
            if not (client and states):
                continue
            ranked, required = states.targets.ranked, self.sets(client, job).required
            held = self._caches.contents(client).items()
            others = {s: (each & ranked.stripes) - required.stripes for s, each in held if s}
            measures = {s: ranked.measure(as_numbers(each)) for s, each in others.items()}
            size = sum(int(share_sizes(s, sizes).sum()) for s, (_, sizes) in measures.items())
            if (excess := size + required.size - client.cache_size) > 0:
                is_named = len(found) < _NAMED_SITES
                paths = self._victims(name, measures, excess) if is_named else ()
                found.append(Eviction(name, min(excess, size), paths))
        return found

    def _victims(
        self, site: str, held: Mapping[Share, tuple[Ints, Ints]], size: int
    ) -> tuple[str, ...]:
        assert self._caches.desired is not None
        targets, utility = self._caches.desired.targets, self._caches.desired.policy.utility
        files = list[tuple[float, int, int]]()
        for share, (ranks, sizes) in held.items():
            unique, places = np.unique(ranks, return_inverse=True)
            totals = np.bincount(places, share_sizes(share, sizes))
            names, is_coded = targets.ranked.files.names[unique], isinstance(share, SlotShare)
            values = utility.of_all(None if is_coded else site, names, None if is_coded else share)
            least = np.lexsort((-unique, values))[:_NAMED_FILES]
            files += zip(values[least], -unique[least], totals[least], strict=True)
        paths = []
        for _, rank, freed in sorted(files)[:_NAMED_FILES]:
            if size > 0:
                paths.append(targets.manifest(-int(rank)).path)
            size -= freed
        return tuple(paths)

    def _needs(self, job: Job) -> dict[str, Need]:
        return {
            name: self._need(client, each.files.stripes)
            for name, client in sorted(self._registry.clients.items())
            for each in self.sets(client, job).jobs
            if each.name == job.name
        }

    def _need(self, client: Enrolment, stripes: BitMap) -> Need:
        held, session = self._caches.contents(client), self._link.sessions.get(client.name)
        lacking = stripes - held.get(WHOLE, BitMap())
        share = next((each for each in held if isinstance(each, SlotShare)), None)
        alone = session is not None and session.route.transport == UNICAST
        return Need(lacking, share, lacking & held[share] if share else BitMap(), alone)
