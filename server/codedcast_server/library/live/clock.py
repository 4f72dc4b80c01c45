"""The packager's clock, for an MPD whose segments follow from the time. It does no I/O."""

from collections import deque
from math import inf

from codedcast_coding.formats.playlists.dash import Clock

_MEMORY_SEGMENTS = 5  # Older evidence is forgotten, since a packager may fall behind.
_MOST_EVIDENCE = 256


class PackagerClock:
    """Says how many seconds a channel has run. The origin's segments outweigh our own clock.

    A segment that exists shows that the packager's clock is at its end or past it. Our wall clock
    is only a first guess at how far past, and is given up once the origin contradicts it.
    """

    def __init__(self) -> None:
        self._evidence = deque[tuple[float, float]](maxlen=_MOST_EVIDENCE)  # Times and offsets.
        self._trusts_guess = True

    def at(self, now: float, wall: float) -> Clock:
        """Return its reading when a steady clock shows `now`, and our wall clock shows `wall`."""
        proved = now + max((offset for _, offset in self._evidence), default=-inf)
        if self._trusts_guess or not self._evidence:
            return lambda began: max(proved, wall - began)
        return lambda began: proved

    def on_found(self, end: float, now: float, target: float) -> None:
        """The origin has a segment that ends so many seconds into the channel."""
        while self._evidence and self._evidence[0][0] < now - _MEMORY_SEGMENTS * target:
            self._evidence.popleft()
        self._evidence.append((now, end - now))

    def has_passed(self, end: float) -> bool:
        """Whether a later segment has been found, so that this one can tell nothing new."""
        return any(time + offset > end for time, offset in self._evidence)

    def distrust(self) -> None:
        self._trusts_guess = False
