"""Sending messages to the server across reconnections, and waiting for its answers."""

from collections import deque
from itertools import count
from math import inf

import trio

from codedcast_host.tasks import Signal
from codedcast_protocol.control import messages, released
from codedcast_protocol.control.history import Served
from codedcast_protocol.control.live import Watch
from codedcast_protocol.control.objects import Usage
from codedcast_protocol.control.resources import Request
from codedcast_protocol.limits import (
    DEADLINES_LEVEL,
    FIRST_LEVEL,
    HISTORY_LEVEL,
    LIVE_LEVEL,
    OBJECTS_LEVEL,
    OFFERING_LEVEL,
    ONE_REQUEST_LEVEL,
    ORIGINS_LEVEL,
    PROXY_LEVEL,
)
from codedcast_protocol.sockets.connection import Connection

from ..errors import OfflineError, RequestError

_ANSWER_SECONDS = 600.0  # The server may have to hash a large new file first.
_CUT = "the connection to the server was lost, so the request may or may not have been carried out"
# The quickest of this many answers gives the round trip. Slower ones may have waited for a file.
_TIMED_ANSWERS = 4
_LEVELS: dict[type, int] = {messages.Retime: DEADLINES_LEVEL, messages.Offer: OFFERING_LEVEL}
_LEVELS |= {Request: ORIGINS_LEVEL, messages.Credit: ORIGINS_LEVEL, Watch: LIVE_LEVEL}
_LEVELS |= {messages.Body: PROXY_LEVEL, messages.Hits: OBJECTS_LEVEL, Usage: OBJECTS_LEVEL}
_LEVELS |= {Served: HISTORY_LEVEL}

Question = messages.Browse | messages.Survey | messages.Hits | Request
Answer = messages.Listing | messages.Surveyed | messages.Outdated | messages.Response


class Uplink:
    """Sends messages on whichever connection is current, and matches answers to questions."""

    def __init__(self) -> None:
        self._connection: Connection | None = None
        self.level = FIRST_LEVEL  # This is the server's protocol level.
        self.numbers = count(1)
        self.heard_at = 0.0
        # This is the link's rate in bytes a second, as the server last reported it.
        self.rate: float | None = None
        self._answer_times: deque[float] = deque(maxlen=_TIMED_ANSWERS)
        self._unanswered_since: float | None = None
        self._asked: tuple[int, float] = 0, 0.0
        self._offline_since = trio.current_time()
        self._answers: dict[int, Answer] = {}
        # Each question has its own signal, so that an answer wakes only the task that asked.
        self._waiting: dict[int, Signal] = {}

    @property
    def online(self) -> bool:
        return self._connection is not None

    @property
    def round_trip(self) -> float:
        return min(self._answer_times, default=0.0)

    @property
    def silent_for(self) -> float:
        return trio.current_time() - self.heard_at

    @property
    def offline_for(self) -> float:
        """Return the seconds since the connection was lost. This is valid only while offline."""
        return trio.current_time() - self._offline_since

    def connect(self, connection: Connection | None, level: int = FIRST_LEVEL) -> None:
        if self.online:
            self._offline_since = trio.current_time()
        self._connection, self.level, self._unanswered_since = connection, level, None
        for changed in self._waiting.values():
            changed.notify()

    def send(self, message: messages.FromClient) -> None:
        """Send a message, or drop it while offline, since a new connection repeats all state."""
        if isinstance(message, Request) and self.level < PROXY_LEVEL and not message.is_repeatable:
            return  # An old server would mistake this request for a plain GET.
        if isinstance(message, Request) and self.level < ONE_REQUEST_LEVEL:
            message = released.for_old_server(message)
        if self._connection is not None and self.level >= _LEVELS.get(type(message), FIRST_LEVEL):
            self._connection.send(messages.FROM_CLIENT.frame(message))

    async def flush(self) -> None:
        if self._connection is not None:
            await self._connection.flush()

    def on_answer(self, answer: Answer) -> None:
        if isinstance(answer, messages.Response) and answer.rate:
            self.rate = answer.rate
        if answer.number == self._asked[0]:
            self._answer_times.append(trio.current_time() - self._asked[1])
        if changed := self._waiting.get(answer.number):
            self._answers[answer.number] = answer
            changed.notify()

    async def ask(self, question: Question, timeout: float) -> Answer:
        """Send a question, and return its answer.

        Raise OfflineError once the server has shown no sign of life for `timeout` seconds. The time
        counts from the first unanswered question, so later questions do not each wait the full
        timeout. A question that is not repeatable fails if the connection that it was sent on is
        lost.
        """
        self._waiting[question.number] = changed = Signal()
        asked_at, asked_on = trio.current_time(), self._connection
        once = isinstance(question, Request) and not question.is_repeatable
        if self._unanswered_since is None or self._unanswered_since <= self.heard_at:
            self._unanswered_since, self._asked = asked_at, (question.number, asked_at)
        self.send(question)
        since = self._unanswered_since if self.online and self._unanswered_since else asked_at
        try:
            while (answer := self._answers.get(question.number)) is None:
                if self._connection is not asked_on:
                    if once and asked_on is not None:
                        raise RequestError(_CUT, 502)
                    asked_on = self._connection
                    self.send(question)
                alive = self.online and self.heard_at > since
                until = asked_at + (inf if once else _ANSWER_SECONDS) if alive else since + timeout
                if (left := until - trio.current_time()) <= 0:
                    raise RequestError(_CUT, 502) if once and asked_on else OfflineError()
                await changed.wait(left)
            return answer
        finally:
            del self._waiting[question.number]
            self._answers.pop(question.number, None)
