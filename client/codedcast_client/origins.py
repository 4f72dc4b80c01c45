"""What a site knows of origins' replies, and whether it may use that by itself. No network I/O.

The server has applied the rules of a shared cache, and gives each head an age, a lifetime and a
grace. The site only lets the age run on, by a steady clock.
"""

from collections import OrderedDict, deque
from dataclasses import replace
from math import inf

from codedcast_protocol.control.resources import FOR_EVER, Head, Origins
from codedcast_protocol.origins import keys
from codedcast_protocol.origins.keys import Headers, Route

from .store.heads import Heads

_MOST_HEAD_BYTES, _HEAD_BYTES = 16 << 20, 1500  # In memory; and what one takes beside its text.
_MOST_PURGES = 100  # After more, everything is revalidated once.


def is_fresh(head: Head, max_age: float | None) -> bool:
    return head.age < min(head.lifetime, inf if max_age is None else max_age)


def serves_stale(head: Head) -> bool:
    return head.grace >= FOR_EVER or head.age < head.lifetime + head.grace


class KnownOrigins:
    """The server's origins, and the latest heads: in memory, or with the store's catalog."""

    def __init__(self, stored: Heads) -> None:
        self._stored, self.settings = stored, stored.origins
        self._heads: OrderedDict[str, tuple[Head, float]] = OrderedDict()
        self._size = 0
        self._purges: deque[tuple[str, float]] = deque()
        self._doubted_until = -inf  # What came before may have been purged without our hearing.

    def route(self, key: str) -> Route | None:
        return keys.route_for(self.settings.routes, key)

    def on_origins(self, origins: Origins, now: float) -> None:
        if origins.purged is not None:
            self._purges.append((origins.purged, now))
        elif origins.epoch != self.settings.epoch:
            self._doubted_until = now
        if len(self._purges) > _MOST_PURGES:
            self._doubted_until = max(self._doubted_until, self._purges.popleft()[1])
        self.settings = origins

    def find(self, key: str, asked: Headers, now: float) -> Head | None:
        """The most recent that fits a request, with its age as of now."""
        known = (self._heads.get(n) or self._stored.get(n, now) for n in keys.names(key, asked))
        if not (found := max(filter(None, known), key=lambda each: each[1], default=None)):
            return None
        head, received_at = found
        if head.name in self._heads:
            self._heads.move_to_end(head.name)
        if any(at >= received_at and keys.is_under(head.name, path) for path, at in self._purges):
            head = replace(head, lifetime=0, grace=0)
        age = head.age + now - received_at
        return replace(
            head, age=max(age, head.lifetime) if received_at <= self._doubted_until else age
        )

    def remember(self, head: Head, asked_at: float) -> None:
        if old := self._heads.pop(head.name, None):
            self._size -= _size(old[0])
        self._heads[head.name], self._size = (head, asked_at), self._size + _size(head)
        while self._size > _MOST_HEAD_BYTES:
            self._size -= _size(self._heads.popitem(last=False)[1][0])

    def distrust(self, head: Head, now: float) -> None:
        """It is of no more use, not even in an outage."""
        self.remember(replace(head, lifetime=0, grace=0), now)


def _size(head: Head) -> int:
    return _HEAD_BYTES + len(head.body) + sum(len(n) + len(value) for n, value in head.headers)
