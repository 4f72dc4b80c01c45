"""The packager's clock, for an MPD whose segments follow from the time. It does no I/O."""

from collections import deque
from math import inf

from codedcast_coding.formats.playlists.dash import Clock

_MEMORY_SEGMENTS = 5  # Older evidence is forgotten, since a packager may fall behind.
_MOST_EVIDENCE = 256


class PackagerClock:
    """Estimates how many seconds a channel has run.

    The origin's segments count for more than the server's own clock. A segment that exists proves
    that the packager's clock has reached that segment's end. The server's wall clock is only a
    first guess at how much further it is, and is ignored once the origin contradicts it.
    """

    def __init__(self) -> None:
        # Each pair holds the time at which a segment was found, and the segment's end minus that
        # time.
        self._evidence = deque[tuple[float, float]](maxlen=_MOST_EVIDENCE)
        self._trusts_guess = True

    def at(self, now: float, wall: float) -> Clock:
        """Return the packager's clock at monotonic time `now` and wall-clock time `wall`."""
        proved = now + max((offset for _, offset in self._evidence), default=-inf)
        if self._trusts_guess or not self._evidence:
            return lambda began: max(proved, wall - began)
        return lambda began: proved

    def on_found(self, end: float, now: float, target: float) -> None:
        """Record that the origin has a segment that ends `end` seconds into the channel."""
        while self._evidence and self._evidence[0][0] < now - _MEMORY_SEGMENTS * target:
            self._evidence.popleft()
        self._evidence.append((now, end - now))

    def has_passed(self, end: float) -> bool:
        """Return whether a later segment has been found, so that this one proves nothing new."""
        return any(time + offset > end for time, offset in self._evidence)

    def distrust(self) -> None:
        self._trusts_guess = False
