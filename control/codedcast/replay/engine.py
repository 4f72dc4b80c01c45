"""Running each policy on a virtual clock and link. Payloads are counted, and not made."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from heapq import heappop, heappush
from itertools import count
from math import inf

import numpy as np

from codedcast_coding.codes.shares import WHOLE
from codedcast_coding.policy.rules import CacheRules
from codedcast_coding.scheduler import Dispatch, LinkState, QueuedWant, SchedulerRules
from codedcast_coding.steps import ArrayStep, Step
from codedcast_coding.stripes import CHUNK_BYTES
from codedcast_protocol.control import messages
from codedcast_protocol.control.admin import Progress, Reporter
from codedcast_protocol.repair.sender import BACKLOG_SECONDS
from codedcast_server.delivery.loop import DeliveryLoop

from .caches import Caches, CodedCaches
from .readers import Reader, reader
from .summary import Outcome
from .workload import REFILL, Miss, Workload, hpf, lru

_UNLIMITED = 1e13
_PAYLOAD_SHARE = 0.945  # Of a link's bytes; the rest is headers.
_INSTANT = 1e-6
_REFILL_SECONDS = 3600  # With no rate to go by, a night's refill is spread over this.
_REPORTS = 200


@dataclass(eq=False)
class _Sending:
    due: float
    left: float
    wants: list[QueuedWant[Reader]]


class Engine:
    """Plays requests through readers, caches, the delivery loop and a link of a fixed rate."""

    def __init__(
        self,
        caches: Caches,
        outcome: Outcome,
        rate: float | None,
        rules: SchedulerRules,
        scale: int,
    ) -> None:
        self._caches, self._outcome, self._scale = caches, outcome, scale
        self._rate = rate * _PAYLOAD_SHARE if rate else _UNLIMITED
        self._loop: DeliveryLoop[Reader] = DeliveryLoop(
            caches.share_of, replace(rules, window=rules.window / scale)
        )
        self._lead = rules.most_lead_seconds + 1  # No held want goes sooner before its due time.
        self._now, self._look_at = 0.0, inf
        self._sending: list[_Sending] = []  # The earliest due first.
        self._sleeping: list[tuple[float, int, Reader]] = []
        self._order = count()
        self._awaited: dict[tuple[str, bytes], list[tuple[Reader, int]]] = {}

    def run(self, misses: Iterable[Miss]) -> None:
        for request, missed in misses:
            self._run_until(request.time / self._scale)
            if stripes := self._caches.open(request, missed):
                site, seconds = str(request.cache), request.seconds / self._scale
                opened = reader(site, request.file, stripes, seconds, self._scale, self._now)
                if request.cache != REFILL:
                    self._ask(opened, opened.opening, first=True)
                if opened.player is None:
                    self._ask(opened, len(opened.pieces))
                self._follow(opened)
        self._run_until(inf)

    def _run_until(self, end: float) -> None:
        while True:
            sent_at = self._now + self._sending[0].left / self._rate if self._sending else inf
            woken_at = self._sleeping[0][0] if self._sleeping else inf
            if (time := min(sent_at, woken_at, self._look_at)) >= end:
                if end < inf:
                    self._send_until(end)
                return
            self._send_until(time)
            if time == sent_at:
                self._arrive(self._sending.pop(0))
            elif time == woken_at:
                self._read_ahead(heappop(self._sleeping)[2])
            else:
                self._serve()

    def _send_until(self, time: float) -> None:
        if self._sending:
            step, scale = self._sending[0], self._scale
            finished = time >= self._now + step.left / self._rate
            size = step.left if finished else (time - self._now) * self._rate
            self._outcome.send(size * scale, self._now * scale, (time - self._now) * scale)
            step.left -= size
        self._now = time

    def _ask(self, reader: Reader, stop: int, *, first: bool = False) -> None:
        stripes, dues, site, now = [], [], reader.site, self._now
        start, reader.asked = reader.asked, max(reader.asked, min(stop, len(reader.pieces)))
        for index in range(start, reader.asked):
            stripe = reader.pieces[index].stripe
            if (site, stripe.digest) in self._awaited:
                self._awaited[site, stripe.digest].append((reader, index))
            elif self._caches.share_of(site, stripe.digest) == WHOLE:
                self._hand_over(reader, index)
            else:
                self._awaited[site, stripe.digest] = [(reader, index)]
                stripes.append((stripe, reader))
                dues += [reader.due(index) - now] if reader.player and not first else []
        if stripes:
            indices, plain = tuple(range(len(stripes))), self._caches.goes_plain(reader)
            want = messages.Want(
                str(reader.file), b"", CHUNK_BYTES, indices, 0, first, plain, tuple(dues)
            )
            self._loop.add(site, want, stripes, self._caches.sites, now)
            self._look_at = min(self._look_at, now + max(min(dues, default=0) - self._lead, 0))
            if dues:
                self._caches.on_watching(reader, now)

    def _read_ahead(self, reader: Reader) -> None:
        reader.sleeping = False
        while reader.asks_at() <= self._now:
            self._ask(reader, reader.asked + 1)
        self._follow(reader)

    def _follow(self, reader: Reader) -> None:
        if not reader.sleeping and (time := reader.asks_at()) < inf:
            reader.sleeping = True
            heappush(self._sleeping, (max(time, self._now), next(self._order), reader))

    def _hand_over(self, reader: Reader, index: int) -> None:
        reader.on_arrival(index, self._now)
        counted = reader.opened_at * self._scale >= self._outcome.start
        if counted and reader.player and reader.loaded == len(reader.pieces):
            self._outcome.start_ups.append((reader.player.start_up or 0) * self._scale)
            self._outcome.stalls.append(reader.player.stalled * self._scale)

    def _arrive(self, step: _Sending) -> None:
        for want in step.wants:
            for waiter, index in self._awaited.pop((want.client, want.stripe.digest)):
                self._hand_over(waiter, index)
                self._follow(waiter)
        if self._loop.scheduler.waiting:
            self._look_at = self._now

    def _serve(self) -> None:
        loop, link = self._loop, LinkState(self._now, self._rate)
        while step := loop.next_step(link, self._has_room):
            self._submit(*step)
        time = loop.wake_at(link)
        if loop.blocked:  # Something more pressing may fall due before the link has room.
            time = min(
                time, self._now + max(self._sending[0].left / self._rate / 2, BACKLOG_SECONDS)
            )
        self._look_at = max(time, self._now) + _INSTANT

    def _has_room(self, due: float) -> bool:
        ahead = sum(step.left for step in self._sending if step.due <= due)
        return ahead <= self._rate * BACKLOG_SECONDS

    def _submit(self, dispatch: Dispatch[Reader], due: float) -> None:
        size, plain = _payload(dispatch.step)
        sending = (want.client for step in self._sending for want in step.wants)
        waiting = {*self._loop.scheduler.waiting, *sending}
        self._caches.on_step(dispatch.wants, waiting, self._now, plain=plain)
        self._sending.append(_Sending(due, size, dispatch.wants))
        self._sending.sort(key=lambda step: step.due)


def _payload(step: Step) -> tuple[float, bool]:
    """Its size, and whether it goes plain. As `cheapest`, but without laying the payload out."""
    if not isinstance(step, ArrayStep):
        return step.size(), True
    widths = [sum(step.array.width(stripe.size) for stripe in lane) for lane in step.lanes]
    coded, plain = float(step.array.load(np.array(widths))), sum(s.size for s in step.stripes())
    return min(coded, plain), plain <= coded


def compare(
    work: Workload,
    warm_up: float,
    rate: float | None,
    report: Reporter,
    cache_rules: CacheRules = CacheRules(),
    rules: SchedulerRules = SchedulerRules(),
) -> dict[str, Outcome]:
    """By policy. The rules are codedcast's, and default to the server's."""
    outcomes = {name: Outcome(warm_up) for name in ("lru", "hpf", "codedcast")}
    for name, policy in (("lru", lru), ("hpf", hpf)):
        misses = _reported(policy(work), f"replaying {name.upper()}", len(work.times), report)
        if rate is not None:
            Engine(Caches(work), outcomes[name], rate, SchedulerRules(window=0), work.scale).run(
                misses
            )
            continue
        for request, size in misses:
            seconds = _REFILL_SECONDS if request.cache == REFILL else request.seconds
            outcomes[name].send(size, request.time, seconds)
    report(Progress("planning"))
    caches, ours = CodedCaches(work, rate, rules.window, cache_rules), outcomes["codedcast"]
    requests = _reported((Miss(r, 0) for r in work), "replaying codedcast", len(work.times), report)
    Engine(caches, ours, rate, rules, work.scale).run(requests)
    ours.plan = caches.description
    return outcomes


def _reported(misses: Iterable[Miss], task: str, total: int, report: Reporter) -> Iterator[Miss]:
    for done, miss in enumerate(misses):
        if done % (total // _REPORTS + 1) == 0:
            report(Progress(task, done, total))
        yield miss
