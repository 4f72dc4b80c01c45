"""Speaking to the server: a way to send that outlives connections, and questions with answers."""

from itertools import count

import trio

from codedcast_coding.errors import CodedcastError
from codedcast_host.tasks import Signal
from codedcast_protocol.control.messages import (
    FROM_CLIENT,
    Browse,
    Found,
    FromClient,
    Listing,
    Lookup,
    Retime,
)
from codedcast_protocol.limits import DEADLINES_LEVEL, FIRST_LEVEL
from codedcast_protocol.sockets.connection import Connection

_ANSWER_SECONDS = 600.0  # The server may have to hash a large new file first.


class OfflineError(CodedcastError):
    def __init__(self) -> None:
        super().__init__("the server cannot be reached")


class Uplink:
    def __init__(self) -> None:
        self._connection: Connection | None = None
        self.level = FIRST_LEVEL  # The server's.
        self.numbers = count(1)
        self.heard_at = 0.0
        self.offline_since = trio.current_time()
        self._answers: dict[int, Found | Listing | None] = {}
        self._changed = Signal()

    @property
    def online(self) -> bool:
        return self._connection is not None

    def connect(self, connection: Connection | None, level: int = FIRST_LEVEL) -> None:
        if self.online:
            self.offline_since = trio.current_time()
        self._connection, self.level = connection, level
        self._changed.notify()

    def send(self, message: FromClient) -> None:
        """Dropped while offline: each new connection starts by saying everything again."""
        known = self.level >= DEADLINES_LEVEL or not isinstance(message, Retime)
        if self._connection is not None and known:
            self._connection.send(FROM_CLIENT.frame(message))

    def on_answer(self, answer: Found | Listing) -> None:
        if answer.number in self._answers:
            self._answers[answer.number] = answer
            self._changed.notify()

    async def ask(self, question: Lookup | Browse, patience: float) -> Found | Listing:
        """Raises OfflineError if the server shows no sign of life within `patience` seconds."""
        asked_at, asked_on = trio.current_time(), None
        self._answers[question.number] = None
        try:
            while (answer := self._answers[question.number]) is None:
                if self._connection is not asked_on:
                    asked_on = self._connection
                    self.send(question)
                alive = self.online and self.heard_at > asked_at
                left = asked_at + (_ANSWER_SECONDS if alive else patience) - trio.current_time()
                if left <= 0:
                    raise OfflineError
                await self._changed.wait(left)
            return answer
        finally:
            del self._answers[question.number]
