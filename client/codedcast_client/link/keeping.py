"""The shares that the client is to store from steps whose payloads have not arrived yet.

A Tidy comes by the connection, and can overtake the multicast payload of an earlier step. If it
evicts or trims a share of that step, the server gives the room to a later step at once. The Tidy
must therefore change what the earlier step stores, or the cache would overflow. This module does no
I/O.
"""

from dataclasses import replace

from codedcast_coding.codes.shares import Share, covers
from codedcast_coding.steps import Step
from codedcast_coding.stripes import Stripe
from codedcast_protocol.control.messages import Announce, Fill, Tidy

Keeps = dict[Stripe, Share]


class PendingKeeps:
    """Tracks the announced steps of one connection. The server bounds their number."""

    def __init__(self) -> None:
        self._keeps: dict[int, Keeps] = {}  # The keys are step numbers.
        self._trimmed: dict[int, set[Stripe]] = {}

    def on_announce(self, announce: Announce) -> None:
        step, number = announce.step, announce.extent.first_block
        if isinstance(step, Fill):
            self._keeps[number] = {item.stripe: item.keep for item in step.items}
        elif isinstance(step, Step) and announce.keeps:
            stripes = step.stripes(announce.role)
            self._keeps[number] = {stripes[place]: share for place, share in announce.keeps}

    def on_tidy(self, order: Tidy) -> Tidy:
        """Apply an order to the pending steps, and return what the store has to do of it now."""
        dropped, trims, taken = set(order.drop), dict(order.trim), set()
        for number, keeps in self._keeps.items() if dropped or trims else ():
            for stripe, share in list(keeps.items()):
                if stripe.digest in dropped:
                    del keeps[stripe]
                elif stripe in trims and covers(share, trims[stripe]):
                    keeps[stripe] = trims[stripe]
                    self._trimmed.setdefault(number, set()).add(stripe)
                    taken.add(stripe)
        return replace(order, trim=tuple(each for each in order.trim if each[0] not in taken))

    def take(self, announce: Announce) -> Keeps:
        """Return what to store of a step whose payload has arrived."""
        self._trimmed.pop(announce.extent.first_block, None)
        return self._keeps.pop(announce.extent.first_block, {})

    def on_reset(self) -> Tidy:
        """Forget the steps, which will not arrive, and return the trims that waited for them.

        The server counts a trimmed share as held, so the store must report those that it lacks.
        """
        waiting = ((self._keeps[number], stripes) for number, stripes in self._trimmed.items())
        trim = tuple((s, keeps[s]) for keeps, stripes in waiting for s in stripes & keeps.keys())
        self._keeps, self._trimmed = {}, {}
        return Tidy(trim=trim)
