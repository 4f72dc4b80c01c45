"""The batching window: how long the first reader of coded stripes waits for others to join."""

from collections.abc import Collection, Iterable

from .rules import SchedulerRules


class BatchingWindow:
    """A wait that lasts until all clients that may join a request have done so, or time is up."""

    def __init__(self, rules: SchedulerRules) -> None:
        self._window, self._recent = rules.window, rules.recent_seconds
        self._asked_at: dict[str, float] = {}
        self._awaited: set[str] = set()
        self.until: float | None = None

    def on_ask(self, client: str, now: float, idle: Iterable[str] | None, *, opens: bool) -> None:
        """Record that a client has asked. `opens` is true if no other reader is waiting.

        For a new request, `idle` lists the idle clients, which may be about to start too. But if
        the request follows on from its client's last one, the idle clients have had their chance,
        and only the clients that keep asking are worth waiting for.
        """
        self._asked_at = {c: at for c, at in self._asked_at.items() if now - at < self._recent}
        if opens:
            self.until, self._awaited = now + self._window, set()
        if idle is not None and client not in self._asked_at:
            self._awaited.update(idle)
        self._asked_at[client] = now
        self._awaited.update(self._asked_at)

    def holds(self, now: float, present: Collection[str]) -> bool:
        """Return whether the `present` clients should keep waiting for others to join them."""
        if self.until is not None and (now >= self.until or self._awaited.issubset(present)):
            self.until = None
            self._asked_at.update(dict.fromkeys(present, now))
        return self.until is not None

    def forget(self, client: str) -> None:
        self._asked_at.pop(client, None)
        self._awaited.discard(client)
