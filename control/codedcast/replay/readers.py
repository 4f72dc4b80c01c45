"""Readers at a gateway, as the server sees them: which stripes they want, and when."""

from bisect import bisect_left
from itertools import accumulate
from math import inf

from codedcast_client.reading.pace import (
    MOST_AHEAD_BYTES,
    earned_window,
    estimated_pace,
    in_flight_window,
)
from codedcast_coding.stripes import DIGEST_BYTES, Stripe

from .player import KEEP_SECONDS, Player

# A player has taken this much more from the gateway than its buffer holds: half a MiB in its
# socket, and the piece that is being written.
_SOCKET_BYTES = 3 << 18


def number_of(digest: bytes) -> int:
    return int.from_bytes(digest, "little")


class Reader:
    """One request's progress through its file, as a download or as a viewing with read-ahead."""

    def __init__(self, site: str, file: int, stripes: list[tuple[int, int]], now: float) -> None:
        """`stripes` has each stripe's number and size, beginning with the first that is read."""
        self.site, self.file, self.opened_at, self._stripes = site, file, now, stripes
        self.player: Player | None = None
        # The first `opening` stripes are requested at once.
        self.opening = self.count = len(stripes)
        self.asked = self.loaded = 0
        # This maps a stripe's index to the cause of its transfer and the bytes that it cost.
        self.costs: dict[int, tuple[str, float]] = {}
        # This is the cache policy's latest decision on whether to send the file plain.
        self.plain: bool | None = None
        self.wakes_at, self.gone, self.is_spliced = inf, False, False
        self._arrived: set[int] = set()

    def play(
        self, pace: float, skipped: int, seconds: float, stride: int, link_rate: float | None
    ) -> None:
        """Make this a viewing of `seconds`, which begins `skipped` bytes into its stripes."""
        ends = accumulate((size for _, size in self._stripes), initial=0)
        self._times = [max(end - skipped, 0) / pace for end in ends]
        self.player = Player(min(seconds, self._times[-1] * (1 - 1e-9)), self.opened_at)
        self._pace, self._buffer = pace, KEEP_SECONDS + _SOCKET_BYTES / pace
        self._deepest = (
            min(earned_window(inf, inf, stride, pace, coded=True), MOST_AHEAD_BYTES) / pace
        )
        # Until the player's buffer is full, the gateway knows no pace, and requests all its
        # read-ahead at once.
        earned = earned_window(self._buffer * pace, 0, stride, None, coded=True)
        self._first_ahead = max(earned, in_flight_window(link_rate, 0)) / pace
        reach = self._buffer + self._first_ahead
        self.opening = min(bisect_left(self._times, reach), self.count)

    @property
    def window(self) -> float:
        """Return the most seconds that the gateway reads ahead of this reader."""
        return self._deepest if self.player else 0

    def splice(self) -> None:
        """Make this a viewing that is already under way, and has half of its read-ahead."""
        assert self.player is not None
        self.is_spliced, self._first_ahead = True, self._deepest
        self.player.start_up = 0
        self.player.origin += self._buffer + self._deepest / 2
        self.opening = min(bisect_left(self._times, self._deepest / 2), self.count)

    def stripe(self, index: int) -> Stripe:
        number, size = self._stripes[index]
        return Stripe(number.to_bytes(DIGEST_BYTES, "little"), size)

    def due(self, index: int) -> float:
        """Return when the player will take the first byte of a stripe."""
        assert self.player is not None
        return self.player.origin + self._times[index] - self._buffer

    def needed_in(self, index: int, now: float) -> float:
        """Return in how many seconds the gateway expects a stripe to be needed.

        The gateway overestimates the pace of a new player.
        """
        assert self.player is not None
        if self.is_spliced:
            return self.due(index) - now
        estimate = estimated_pace(self._pace, now - self.player.origin)
        return (self.due(index) - now) * self._pace / estimate

    def asks_at(self) -> float:
        """Return when the gateway next reads ahead, or infinity until the player has moved on."""
        if self.asked == self.count or self.player is None or self.player.start_up is None:
            return inf
        # The gateway reads ahead by as much as has been played, which is what the player has taken
        # minus its buffer.
        time = self._times[self.asked]
        ahead = min(max((time - self._buffer) / 2, self._first_ahead), self._deepest)
        stuck = time - ahead > self._times[self.loaded]
        return inf if stuck else self.due(self.asked) - ahead

    def leaves_at(self) -> float:
        """Return when the viewer leaves, or infinity until it has loaded all that it watches."""
        if self.player is None or self.player.loaded < self.player.length:
            return inf
        return self.player.origin + self.player.length

    def unplayed(self) -> range:
        """Return the requested stripes that lie beyond the player's buffer when it leaves."""
        assert self.player is not None
        return range(bisect_left(self._times, self.player.length + KEEP_SECONDS), self.asked)

    def on_arrival(self, index: int, now: float) -> None:
        self._arrived.add(index)
        while self.loaded in self._arrived:
            self._arrived.remove(self.loaded)
            self.loaded += 1
            if self.player and self.player.loaded < self.player.length:
                self.player.on_loaded(self._times[self.loaded] - self._times[self.loaded - 1], now)
