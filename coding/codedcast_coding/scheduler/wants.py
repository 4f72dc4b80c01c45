"""Wants, and the queues in which they wait."""

from collections import Counter, OrderedDict
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator
from dataclasses import dataclass
from enum import IntEnum
from heapq import merge
from itertools import count, islice, takewhile
from math import inf
from operator import attrgetter
from typing import Generic, TypeVar

from sortedcontainers import SortedKeyList

from ..codes.shares import Layout, RandomShare, Share, SlotShare
from ..stripes import Stripe

MAX_LANE_STRIPES = 256

Note = TypeVar("Note")
ShareOf = Callable[[str, bytes], Share | None]  # This returns a client's share of a stripe.


class Urgency(IntEnum):
    """How soon a want is needed.

    The first four mean as soon as possible. The last two are *dated*: they have a due time.
    """

    TINY = 0  # The stripe is all of a very small request.
    OPENING = 1  # The stripe is the start of a request.
    # The stripe follows the start. The reader may be a buffering player or a download.
    BUFFERING = 2
    BULK = 3
    AWAITED = 4  # A player has asked for the stripe, and will play it when it is due.
    HELD = 5  # A reader will ask for the stripe when it is due. Until then nobody waits.


@dataclass(eq=False, slots=True)
class QueuedWant(Generic[Note]):
    """One stripe that one client waits for."""

    client: str
    stripe: Stripe
    flow: Hashable  # The undated flows of one queue take turns. A file is a flow.
    note: Note  # The caller may put anything here, and gets it back in the dispatch.
    plain: bool = False  # If this is set, the step must not rely on the client's cache.
    urgency: Urgency = Urgency.BULK
    due: float = inf
    share: SlotShare | RandomShare | None = None
    number: int = 0  # Wants are numbered in order of arrival.

    @property
    def layout(self) -> Layout | None:
        return self.share.layout if self.share else None

    @property
    def eager(self) -> bool:
        """Return whether a reader is waiting for this stripe, and it is worth coding."""
        return self.share is not None and self.urgency not in (Urgency.TINY, Urgency.HELD)

    @property
    def lane(self) -> int | str:
        return self.share.slot if isinstance(self.share, SlotShare) else self.client


_BY_DUE = attrgetter("due", "number")


class Queue(Generic[Note]):
    """The wants of one slot or client."""

    def __init__(self) -> None:
        self._flows: dict[Urgency, dict[Hashable, OrderedDict[QueuedWant[Note], None]]] = {
            urgency: {} for urgency in Urgency if urgency <= Urgency.BULK
        }
        self._dated = {u: SortedKeyList(key=_BY_DUE) for u in (Urgency.AWAITED, Urgency.HELD)}
        self._counts = [0] * len(Urgency)
        self._overtaken = 0  # This many bytes of later starts have gone before the oldest start.

    def __len__(self) -> int:
        return sum(self._counts)

    def add(self, want: QueuedWant[Note]) -> None:
        self._counts[want.urgency] += 1
        if want.urgency in self._dated:
            self._dated[want.urgency].add(want)
        else:
            flows = self._flows[want.urgency]
            flows.setdefault((want.client, want.flow), OrderedDict())[want] = None

    def remove(self, want: QueuedWant[Note]) -> None:
        self._counts[want.urgency] -= 1
        if want.urgency in self._dated:
            self._dated[want.urgency].remove(want)
            return
        flows, flow = self._flows[want.urgency], (want.client, want.flow)
        del flows[flow][want]
        if not flows[flow]:
            del flows[flow]

    def first(self, urgency: Urgency, paused: Collection[str]) -> QueuedWant[Note] | None:
        if not self._counts[urgency]:
            return None
        if urgency in self._dated and not paused:
            return self._dated[urgency][0]  # type: ignore[no-any-return]
        wants = self._dated[urgency] if urgency in self._dated else self.heads(urgency)
        return next((want for want in wants if want.client not in paused), None)

    @property
    def held(self) -> int:
        return self._counts[Urgency.HELD]

    def last_due(self) -> float:
        """Return the due time of the last held want, which shows how far viewers have read ahead.

        The queue must have a held want.
        """
        return float(self._dated[Urgency.HELD][-1].due)

    def heads(self, urgency: Urgency) -> Iterator[QueuedWant[Note]]:
        return (next(iter(wants)) for wants in self._flows[urgency].values())

    def dated(self, until: float) -> list[QueuedWant[Note]]:
        """Return the awaited wants, and the held wants that are due by `until`, earliest first."""
        held = takewhile(lambda want: want.due <= until, self._dated[Urgency.HELD])
        awaited = self._dated[Urgency.AWAITED]
        wants = merge(awaited, held, key=_BY_DUE) if awaited else held
        return list(islice(wants, MAX_LANE_STRIPES))

    def overtaking(self, fits: Callable[[QueuedWant[Note]], bool]) -> Iterator[QueuedWant[Note]]:
        """Yield the starts that are at most half the size of the oldest start, to go before it.

        Once they add up to the oldest start's size, yield nothing, so that it gets its turn.
        """
        heads = list(self.heads(Urgency.OPENING))
        longest = heads[0].stripe.size if heads else 0
        if self._overtaken >= longest:
            self._overtaken = 0
            return
        for want in sorted(heads, key=lambda want: want.stripe.size):
            if 2 * want.stripe.size <= longest and fits(want):
                self._overtaken += want.stripe.size
                yield want

    def in_turn(
        self, urgency: Urgency, fits: Callable[[QueuedWant[Note]], bool]
    ) -> Iterator[QueuedWant[Note]]:
        """Yield each flow's first want, round robin, while any fits.

        The caller must remove each.
        """
        flows = self._flows[urgency]
        while fitting := flows and [want for want in self.heads(urgency) if fits(want)]:
            for want in fitting:
                flow = (want.client, want.flow)
                if want in flows.get(flow, ()) and fits(want):
                    flows[flow] = flows.pop(flow)
                    yield want


class Backlog(Generic[Note]):
    """All queued wants, indexed by stripe and by layout and lane. Uncoded ones have layout None."""

    def __init__(self, share_of: ShareOf) -> None:
        self.share_of = share_of
        self.queues: dict[Layout | None, dict[int | str, Queue[Note]]] = {}
        # For each layout and urgency, this maps each lane with such wants to its earliest due time.
        self._fronts: dict[Layout | None, list[dict[int | str, float]]] = {}
        self.waiting: Counter[str] = Counter()  # This counts each client's wants.
        self.eager: Counter[str] = Counter()  # This counts each client's eager wants.
        self._wants: dict[bytes, dict[str, QueuedWant[Note]]] = {}
        self._numbers = count()

    def find(self, client: str, digest: bytes) -> QueuedWant[Note] | None:
        return self._wants.get(digest, {}).get(client)

    def fronts(
        self, layout: Layout | None, paused: Collection[str]
    ) -> list[dict[int | str, float]]:
        """Return, for each urgency, when each lane's first want is due. Skip `paused` clients."""
        if not paused:
            return self._fronts[layout]
        lanes = self.queues[layout].items()
        return [{n: w.due for n, queue in lanes if (w := queue.first(u, paused))} for u in Urgency]

    def alike(self, stripe: Stripe) -> list[QueuedWant[Note]]:
        return list(self._wants.get(stripe.digest, {}).values())

    def everything(self) -> Iterator[QueuedWant[Note]]:
        return (want for alike in self._wants.values() for want in alike.values())

    def digests(self) -> Iterable[bytes]:
        return list(self._wants)

    def add(self, want: QueuedWant[Note]) -> None:
        share = None if want.plain else self.share_of(want.client, want.stripe.digest)
        want.share = share if isinstance(share, SlotShare | RandomShare) else None
        want.number = next(self._numbers)
        layout, lane = want.layout, want.lane
        if (lanes := self.queues.get(layout)) is None:
            lanes, self._fronts[layout] = self.queues.setdefault(layout, {}), [{} for _ in Urgency]
        if lane not in lanes:
            lanes[lane] = Queue()
        lanes[lane].add(want)
        front = self._fronts[layout][want.urgency]
        front[lane] = min(front.get(lane, inf), want.due)
        self._wants.setdefault(want.stripe.digest, {})[want.client] = want
        self._count(want, 1)

    def remove(self, want: QueuedWant[Note]) -> QueuedWant[Note]:
        layout, lane = want.layout, want.lane
        lanes, front = self.queues[layout], self._fronts[layout][want.urgency]
        lanes[lane].remove(want)
        if following := lanes[lane].first(want.urgency, ()):
            front[lane] = following.due
        else:
            del front[lane]
            if not lanes[lane]:
                del lanes[lane]
            if not lanes:
                del self.queues[layout], self._fronts[layout]
        alike = self._wants[want.stripe.digest]
        del alike[want.client]
        if not alike:
            del self._wants[want.stripe.digest]
        self._count(want, -1)
        return want

    def claim(self, stripe: Stripe) -> list[QueuedWant[Note]]:
        """Remove every want for a stripe, since it is to be sent plain."""
        return [self.remove(want) for want in self.alike(stripe)]

    def _count(self, want: QueuedWant[Note], change: int) -> None:
        for counter in (self.waiting, self.eager) if want.eager else (self.waiting,):
            counter[want.client] += change
            if not counter[want.client]:
                del counter[want.client]
