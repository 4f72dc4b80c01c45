"""How long a reader of coded stripes waits for others, on a link that has no such readers."""

from collections.abc import Collection, Iterable

from .rules import SchedulerRules


class BatchingWindow:
    """Holds a request back until all who may join it have, or the window ends."""

    def __init__(self, rules: SchedulerRules) -> None:
        self._window, self._recent = rules.window, rules.recent_seconds
        self._asked_at: dict[str, float] = {}
        self._awaited: set[str] = set()
        self.until: float | None = None

    def on_ask(self, client: str, now: float, idle: Iterable[str] | None, *, opens: bool) -> None:
        """`opens` if no other reader is waiting. `idle` are given for a new request.

        The idle clients may be about to start with it. But if it follows on from its client's
        last, they have had their chance, and only those who keep asking are worth waiting for.
        """
        self._asked_at = {c: at for c, at in self._asked_at.items() if now - at < self._recent}
        if opens:
            self.until, self._awaited = now + self._window, set()
        if idle is not None and client not in self._asked_at:
            self._awaited.update(idle)
        self._asked_at[client] = now
        self._awaited.update(self._asked_at)

    def holds(self, now: float, present: Collection[str]) -> bool:
        """Whether those `present` wait on: until all who may join them have, or the window ends."""
        if self.until is not None and (now >= self.until or self._awaited.issubset(present)):
            self.until = None
            self._asked_at.update(dict.fromkeys(present, now))
        return self.until is not None

    def forget(self, client: str) -> None:
        self._asked_at.pop(client, None)
        self._awaited.discard(client)
