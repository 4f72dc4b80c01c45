"""The server's delivery loop and a link, on a virtual clock. Payloads are counted, not built."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from heapq import heappop, heappush
from itertools import count
from math import inf

from codedcast_coding.codes.shares import WHOLE
from codedcast_coding.prefetch.lanes import payload, spare_bytes
from codedcast_coding.scheduler import Dispatch, LinkState, QueuedWant, SchedulerRules, Urgency
from codedcast_coding.steps import ArrayStep, Step
from codedcast_coding.stripes import CHUNK_BYTES, Stripe
from codedcast_protocol.control.messages import Want
from codedcast_protocol.repair.sender import BACKLOG_SECONDS
from codedcast_server.delivery.loop import DeliveryLoop

from .baselines import REFILL, Miss
from .caches import Caches
from .readers import Reader
from .summary import Outcome

_UNLIMITED = 1e13
_PAYLOAD_SHARE = 0.945  # This share of a link's bytes is payload, and the rest is headers.
_INSTANT = 1e-6
# A scale model's load is smoothed over this share of a viewer's read-ahead, which makes its peaks
# match those at full size.
_BLURRED_SHARE = 0.8
# Cached stripes are handed to a reader this many at a time, which saves turns of the loop.
_HITS = 32


@dataclass(eq=False)
class _Sending:
    due: float
    left: float
    wants: list[QueuedWant[Reader]]
    is_counted: bool = False


class Engine:
    """Plays requests through readers, caches, the delivery loop and a link of a fixed rate.

    In a scale model, sizes and times are divided by `scale`, and stripes stay as they are. A start
    and an end cost as much there as at full size, so only one viewing in `scale` has them. The
    others are *spliced* in, as if they had been playing for a while.
    """

    def __init__(
        self,
        caches: Caches,
        outcome: Outcome,
        rate: float | None,
        rules: SchedulerRules,
        scale: int,
    ) -> None:
        self._caches, self._outcome, self._scale, self._given_rate = caches, outcome, scale, rate
        self._rate = rate * _PAYLOAD_SHARE if rate else _UNLIMITED
        rules = replace(rules, window=rules.window / scale)
        self._loop: DeliveryLoop[Reader] = DeliveryLoop(caches.share_of, rules)
        # No held want is sent more than this long before its due time.
        self._lead = rules.most_lead_seconds + 1
        self._now, self._look_at, self._fill_at = 0.0, inf, 0.0
        self._sending: list[_Sending] = []  # The step that is due earliest comes first.
        self._sleeping: list[tuple[float, int, Reader]] = []
        self._order = count()
        self._awaited: dict[tuple[str, bytes], list[tuple[Reader, int]]] = {}

    def run(self, misses: Iterable[Miss]) -> None:
        viewings = count()
        for request, missed in misses:
            self._run_until(request.time / self._scale)
            spliced = bool(request.seconds and next(viewings) % self._scale)
            stripes, skipped, pace, stride = self._caches.open(request, missed, spliced=spliced)
            if stripes:
                reader = Reader(str(request.cache), request.file, stripes, self._now)
                if pace:
                    seconds = inf if spliced else request.watched / self._scale
                    reader.play(pace, skipped, seconds, stride, self._given_rate)
                    if spliced:
                        reader.splice()
                first = request.cache != REFILL and not reader.is_spliced
                self._ask(reader, reader.opening, first=first)
                self._follow(reader)
        self._run_until(inf)

    def _run_until(self, end: float) -> None:
        while True:
            sent_at = self._now + self._sending[0].left / self._rate if self._sending else inf
            woken_at = self._sleeping[0][0] if self._sleeping else inf
            fill_at = inf if self._sending else max(self._fill_at, self._now)
            if (time := min(sent_at, woken_at, self._look_at, fill_at)) >= end:
                if end < inf:
                    self._send_until(end)
                return
            self._send_until(time)
            if time == sent_at:
                self._arrive(self._sending.pop(0))
            elif time == woken_at:
                self._wake(heappop(self._sleeping)[2])
            elif time == self._look_at:
                self._serve()
            else:
                self._fill()

    def _send_until(self, time: float) -> None:
        if self._sending:
            step, scale = self._sending[0], self._scale
            finished = time >= self._now + step.left / self._rate
            size = step.left if finished else (time - self._now) * self._rate
            if not step.is_counted:
                self._outcome.send(size * scale, self._now * scale, (time - self._now) * scale)
            step.left -= size
        self._now = time

    def _ask(self, reader: Reader, stop: int, *, first: bool = False) -> None:
        stripes, dues = list[tuple[Stripe, Reader]](), list[float]()
        site, now = reader.site, self._now
        for index in range(reader.asked, min(stop + _HITS, reader.count)):
            stripe = reader.stripe(index)
            awaited = self._awaited.get((site, stripe.digest))
            hit = not awaited and self._caches.share_of(site, stripe.digest) == WHOLE
            if index >= stop and (stripes or not hit):
                break
            reader.asked += 1
            if hit:
                reader.on_arrival(index, now)
            elif awaited:
                awaited.append((reader, index))
            else:
                self._awaited[site, stripe.digest] = [(reader, index)]
                stripes.append((stripe, reader))
                dues += [reader.needed_in(index, now)] if reader.player and not first else []
        if stripes:
            indices, plain = tuple(range(len(stripes))), self._caches.goes_plain(reader)
            want = Want(str(reader.file), b"", CHUNK_BYTES, indices, 0, first, plain, tuple(dues))
            self._loop.add(site, want, stripes, self._caches.sites, now)
            self._look_at = min(self._look_at, now + max(min(dues, default=0) - self._lead, 0))
            if dues:
                self._caches.on_watching(reader, now)

    def _wake(self, reader: Reader) -> None:
        if reader.wakes_at > self._now or reader.gone:
            return
        reader.wakes_at = inf
        if reader.leaves_at() <= self._now:
            self._leave(reader)
            return
        while reader.asks_at() <= self._now:
            self._ask(reader, reader.asked + 1)
        self._follow(reader)

    def _follow(self, reader: Reader) -> None:
        if (time := max(min(reader.asks_at(), reader.leaves_at()), self._now)) < reader.wakes_at:
            reader.wakes_at = time
            heappush(self._sleeping, (time, next(self._order), reader))

    def _leave(self, reader: Reader) -> None:
        """Remove a reader, and cancel its read-ahead unless another at its site waits for it."""
        reader.gone, outcome = True, self._outcome
        sending = {(want.client, want.stripe.digest) for s in self._sending for want in s.wants}
        for index in range(reader.loaded, reader.asked):
            key = reader.site, reader.stripe(index).digest
            if key not in sending and all(each.gone for each, _ in self._awaited.get(key, ())):
                self._awaited.pop(key, None)
                self._loop.scheduler.withdraw(reader.site, key[1:])
        for cause, size in filter(None, map(reader.costs.get, reader.unplayed())):
            outcome.causes[cause] -= size
            outcome.causes["unplayed"] += size
        self._caches.on_leave(reader, self._now)
        if reader.player and reader.opened_at * self._scale >= outcome.start:
            outcome.start_ups += [reader.player.start_up or 0] * (not reader.is_spliced)
            outcome.stalls.append(reader.player.stalled * self._scale)

    def _arrive(self, step: _Sending) -> None:
        for want in step.wants:
            for reader, index in self._awaited.pop((want.client, want.stripe.digest), ()):
                reader.on_arrival(index, self._now)
                self._follow(reader)
        if self._loop.blocked:
            self._look_at = self._now

    def _serve(self) -> None:
        loop, link = self._loop, LinkState(self._now, self._rate)
        while step := loop.next_step(link, self._has_room):
            self._submit(*step)
        time = loop.wake_at(link)
        if loop.blocked:  # A more urgent want may fall due before the link has room.
            half = self._sending[0].left / self._rate / 2
            time = min(time, self._now + max(half, BACKLOG_SECONDS))
        self._look_at = max(time, self._now) + _INSTANT

    def _fill(self) -> None:
        size, time = self._caches.fill(self._now)
        self._fill_at = time + _INSTANT
        if size:
            self._sending.append(_Sending(inf, self._prefetched(size), []))

    def _prefetched(self, size: float) -> float:
        if self._now * self._scale >= self._outcome.start:
            self._outcome.causes["prefetch"] += size * self._scale
        return size

    def _has_room(self, due: float) -> bool:
        ahead = sum(step.left for step in self._sending if step.due <= due)
        return ahead <= self._rate * BACKLOG_SECONDS

    def _submit(self, dispatch: Dispatch[Reader], due: float) -> None:
        size, plain = _payload(dispatch.step)
        if self._now * self._scale >= self._outcome.start:
            self._account(dispatch.wants, size * self._scale, plain=plain)
        sending = (want.client for step in self._sending for want in step.wants)
        waiting = {*self._loop.scheduler.waiting, *sending}
        self._caches.on_step(dispatch.wants, waiting, size, self._now, plain=plain)
        spare = 0 if plain else spare_bytes(due, LinkState(self._now, self._rate))
        size += self._prefetched(self._caches.ride(dispatch, size, spare, self._now))
        if is_counted := self._scale > 1 and not self._given_rate:
            self._count_when_played(dispatch.wants, size)
        self._sending.append(_Sending(due, size, dispatch.wants, is_counted))
        self._sending.sort(key=lambda step: step.due)

    def _count_when_played(self, wants: list[QueuedWant[Reader]], size: float) -> None:
        """Count a step's bytes at the times when they are played.

        One sweep of a scale model stands for `scale` real ones, so it must not count as one burst.
        """
        scale, outcome = self._scale, self._outcome
        price = scale * size / sum(want.stripe.size for want in wants)
        for want in wants:
            reader, time = want.note, want.due if want.due < inf else self._now
            time -= reader.window / 2 * reader.is_spliced
            outcome.send(price * want.stripe.size, time * scale)
        outcome.blur = max(outcome.blur, wants[0].note.window * (scale - 1) * _BLURRED_SHARE)

    def _account(self, wants: list[QueuedWant[Reader]], size: float, *, plain: bool) -> None:
        """Divide a step's bytes among its wants by their sizes, and count each under its cause."""
        price = size / sum(want.stripe.size for want in wants)
        for want in wants:
            cause, cost = "coded", price * want.stripe.size
            if want.note.player and want.urgency <= Urgency.BULK:
                cause = "starts"
            elif plain:
                cause = "changes" if self._caches.has_lost(want) else "tail"
            self._outcome.causes[cause] += cost
            for reader, index in self._awaited.get((want.client, want.stripe.digest), ())[:1]:
                reader.costs[index] = cause, cost


def _payload(step: Step) -> tuple[float, bool]:
    """Return a step's payload size, and whether the step goes plain.

    This makes the same choice as `cheapest`, but without laying out the payload.
    """
    if not isinstance(step, ArrayStep):
        return step.size(), True
    coded, plain = payload(step.array, step.widths()), sum(s.size for s in step.stripes())
    return min(coded, plain), plain <= coded
