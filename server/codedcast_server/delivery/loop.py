"""The wants of the multicast group, or of one unicast client. No I/O; time is an argument."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import repeat
from math import inf
from typing import Generic

from codedcast_coding.scheduler import (
    BatchingWindow,
    LinkState,
    QueuedWant,
    Scheduler,
    Turn,
    Urgency,
)
from codedcast_coding.scheduler.wants import Note, ShareOf
from codedcast_coding.stripes import Stripe
from codedcast_protocol.control import messages

_TINY_BYTES = 64 << 10  # Coding less than this cannot repay anyone's wait.
_MOST_OVERDUE_SECONDS = 60.0  # So that no client can stay at the front by its own word.


class DeliveryLoop(Generic[Note]):
    def __init__(self, share_of: ShareOf, window: float) -> None:
        self.scheduler: Scheduler[Note] = Scheduler(share_of)
        self.batching = BatchingWindow(window)

    def add(
        self,
        client: str,
        request: messages.Want,
        stripes: Sequence[tuple[Stripe, Note]],
        everyone: Iterable[str],
        now: float,
    ) -> None:
        """Queue a request's stripes. `everyone` could be coded with it."""
        scheduler, opens = self.scheduler, not self.scheduler.eager
        tiny = sum(stripe.size for stripe, _ in stripes) <= _TINY_BYTES
        undated = Urgency.BULK if not request.first else Urgency.TINY if tiny else Urgency.OPENING
        wants = [
            scheduler.add(QueuedWant(client, stripe, request.path, note, request.plain, *terms))
            for (stripe, note), terms in zip(stripes, _terms(request, undated, now), strict=False)
        ]
        if not (tiny or request.fetch) and any(want.eager for want in wants):
            idle = (c for c in everyone if c not in scheduler.waiting) if request.first else None
            self.batching.on_ask(client, now, idle, opens=opens)

    def retime(self, client: str, request: messages.Retime, now: float) -> None:
        scheduler, opens = self.scheduler, not self.scheduler.eager
        terms = zip(request.digests, _terms(request, Urgency.BULK, now), strict=False)
        wants = [scheduler.retime(client, digest, *new) for digest, new in terms]
        if any(want and want.eager for want in wants):
            self.batching.on_ask(client, now, None, opens=opens)

    def forget(self, client: str) -> None:
        self.scheduler.withdraw(client)
        self.batching.forget(client)

    def next_turn(self, link_state: LinkState) -> Turn | None:
        batching = self.batching.holds(link_state.now, self.scheduler.eager)
        return self.scheduler.next_turn(replace(link_state, batching=batching))


def _terms(
    request: messages.Want | messages.Retime, undated: Urgency, now: float
) -> Iterable[tuple[Urgency, float]]:
    if not request.due:
        return repeat((undated, inf))
    urgency = Urgency.AWAITED if request.awaited else Urgency.HELD
    return ((urgency, now + max(due, -_MOST_OVERDUE_SECONDS)) for due in request.due)
