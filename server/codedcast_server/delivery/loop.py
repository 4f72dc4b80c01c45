"""The delivery loop: wants and the time go in, and steps come out. No I/O.

The server runs one for each channel. `replay` and the tests run it on a virtual clock.
"""

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from itertools import repeat
from math import inf
from typing import Generic

from codedcast_coding import scheduler
from codedcast_coding.scheduler import Dispatch, LinkState, QueuedWant, SchedulerRules, Urgency
from codedcast_coding.scheduler.wants import Note, ShareOf
from codedcast_coding.stripes import Stripe
from codedcast_protocol.control.messages import Retime, Want

# A deadline counts as overdue by at most this much, so that a client cannot stay at the front of
# the queue by claiming old deadlines.
_MOST_OVERDUE_SECONDS = 60.0
# The loop retries at this interval when wants are due but cannot be sent, such as those of a silent
# client.
POLL_SECONDS = 0.1


class DeliveryLoop(Generic[Note]):
    """Queues wants and turns them into steps.

    Call `next_step` until it returns None. Call it again at `wake_at`, after a message, and when
    the link has more room.
    """

    def __init__(self, share_of: ShareOf, rules: SchedulerRules) -> None:
        self.scheduler: scheduler.Scheduler[Note] = scheduler.Scheduler(share_of, rules)
        self._batching = scheduler.BatchingWindow(rules)
        # These steps of the last turn have not been taken yet.
        self._steps: deque[tuple[Dispatch[Note], float]] = deque()
        self.blocked = False  # Whether the last step was held back because the link had no room.

    def add(
        self,
        client: str,
        request: Want,
        stripes: Sequence[tuple[Stripe, Note]],
        everyone: Iterable[str],
        now: float,
    ) -> None:
        """Queue a request's stripes. `everyone` names the clients that it could be coded with."""
        queue, opens = self.scheduler, not self.scheduler.eager
        tiny = sum(stripe.size for stripe, _ in stripes) <= queue.rules.tiny_bytes
        opening = Urgency.BUFFERING if request.awaited else Urgency.OPENING
        undated = Urgency.BULK if not request.first else Urgency.TINY if tiny else opening
        pairs = zip(stripes, _deadlines(request, undated, now), strict=False)
        wants = [
            queue.add(QueuedWant(client, stripe, request.path, note, request.plain, *deadline))
            for (stripe, note), deadline in pairs
        ]
        if not (tiny or request.fetch) and any(want.eager for want in wants):
            idle = (c for c in everyone if c not in queue.waiting) if request.first else None
            self._batching.on_ask(client, now, idle, opens=opens)

    def retime(self, client: str, request: Retime, now: float) -> None:
        opens = not self.scheduler.eager
        pairs = zip(request.digests, _deadlines(request, Urgency.BULK, now), strict=False)
        wants = [self.scheduler.retime(client, digest, *deadline) for digest, deadline in pairs]
        if any(want and want.eager for want in wants):
            self._batching.on_ask(client, now, None, opens=opens)

    def forget(self, client: str) -> None:
        self.scheduler.withdraw(client)
        self._batching.forget(client)

    def extract(self, chosen: Callable[[QueuedWant[Note]], bool]) -> list[QueuedWant[Note]]:
        """Remove and return the chosen wants, and all wants of steps that were not taken yet."""
        steps, self._steps = self._steps, deque()
        return [w for dispatch, _ in steps for w in dispatch.wants] + self.scheduler.extract(chosen)

    def has_step(self, link: LinkState) -> bool:
        """Return whether a step could be sent now if the link had room."""
        return bool(self._steps or self.scheduler.next_turn(link, batching=self._batches(link)))

    def next_step(
        self, link: LinkState, has_room: Callable[[float], bool]
    ) -> tuple[Dispatch[Note], float] | None:
        """Return the next step and its due time, or None.

        The scheduler takes a turn only once the link has room, so that more wants can join the
        turn.
        """
        if self._steps:
            self.blocked = not has_room(self._steps[0][1])
        else:
            turn = self.scheduler.next_turn(link, batching=self._batches(link))
            self.blocked = turn is not None and not has_room(turn.due)
            if turn and not self.blocked:
                served = self.scheduler.serve(turn, link)
                self._steps.extend((d, min(turn.due, *(w.due for w in d.wants))) for d in served)
        return self._steps.popleft() if self._steps and not self.blocked else None

    def wake_at(self, link: LinkState) -> float:
        time = inf if self.blocked else self.scheduler.wake_at(link)
        return min(
            time if time > link.now else link.now + POLL_SECONDS, self._batching.until or inf
        )

    def _batches(self, link: LinkState) -> bool:
        return self._batching.holds(link.now, self.scheduler.eager)


def _deadlines(
    request: Want | Retime, undated: Urgency, now: float
) -> Iterable[tuple[Urgency, float]]:
    if not request.due:
        return repeat((undated, inf))
    urgency = Urgency.AWAITED if request.awaited else Urgency.HELD
    return ((urgency, now + max(due, -_MOST_OVERDUE_SECONDS)) for due in request.due)
