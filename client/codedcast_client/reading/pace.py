"""When readers will need what, and how far to read ahead of them. No I/O; time is an argument."""

from math import exp

from codedcast_coding.formats.playlists import Segment
from codedcast_coding.scheduler import Urgency
from codedcast_coding.stripes import CHUNK_BYTES

from ..link.downloads import Deadline

# A settled viewer is read this far ahead, so that it has something for each of a sweep's steps.
AHEAD_SECONDS, AHEAD_STRIPES = 32.0, 6
MOST_AHEAD_BYTES = 32 << 20  # For each reader.
_BULK_AHEAD_BYTES = 8 << 20  # Keeps a fast or long link full.
_EARNED_SHARE = 1 / 4  # So a reader that leaves has cost at most 1.25 times what it took.
_USUAL_RATE = 6e6  # Bytes a second, until the server has found the link's.
# Unless the link is quick, a first segment that is cached waits this long at most for the second.
HEAD_START_SECONDS = 3.0
_QUICK_RATE, _QUICK_ROUND_TRIP = 4.25e6, 0.25  # Such a link brings a segment well within 4 s.
_FLIGHT_SECONDS = 0.15  # From a want to its stripe, beyond the round trips.

_RUN_BYTES, _PACED_SECONDS = 1 << 20, 0.25  # A reader this slow over so many bytes is a player.
_FASTEST_PACE = 5 << 20  # Bytes a second. No film needs more, so this is a download.
_GUESSED_PACE, _GUESS_SECONDS = 1 << 20, 0.5  # Until it is measured. Too high only costs bytes.
_AVERAGING_SECONDS = 8.0
_PAUSE_SECONDS = 10.0  # A reader that takes nothing for this long has paused.

# A start may wait while the link sends this much, rather than stall those who are watching.
_START_BYTES, _LEAST_START_SECONDS, _MOST_START_SECONDS = 8_500_000, 0.3, 5.0
_QUICK_SECONDS = 1.0  # Less this, so that on a link with room it starts within 2 s.
_BUFFERING_SPEED = 2.0  # A player that asks this much faster than it plays is filling its buffer.
_ORDER_SHARE = 0.25  # Later segments are due at least this share of their distance later.
_LATE_SEGMENTS, _LATE_SECONDS = 1, 2.0  # One that is this late to ask has paused, or left.


def earned_window(
    taken: float, played: float, stride: int, pace: float | None, *, coded: bool
) -> float:
    """The bytes of read-ahead that a reader has earned, by what it has `taken` in sequence.

    What it has `played` at its own pace earns more, of coded stripes. The server sends those early
    only in others' steps.
    """
    if pace is None:
        return min(taken * _EARNED_SHARE, max(_BULK_AHEAD_BYTES, 2 * stride))
    earned = max(taken * _EARNED_SHARE, played * coded)
    return min(earned, max(pace * AHEAD_SECONDS, AHEAD_STRIPES * stride))


def in_flight_window(link_rate: float | None, round_trip: float) -> float:
    """The bytes that must be asked for at any time, for the link to stay busy."""
    return min((link_rate or _USUAL_RATE) * (2 * round_trip + _FLIGHT_SECONDS), _BULK_AHEAD_BYTES)


def is_quick(link_rate: float | None, round_trip: float) -> bool:
    """A site learns both from the server's answers, so a link is not quick until the first."""
    return (link_rate or 0) >= _QUICK_RATE and round_trip < _QUICK_ROUND_TRIP


def first_whole(start: int, stride: int) -> int:
    """From where a run that begins at `start` fetches whole stripes. Until there, it takes chunks.

    A chunk cannot be coded. But a whole stripe is repaid only by a reader that takes most of it.
    """
    if start % stride < CHUNK_BYTES:
        return start - start % stride
    return -(-(start + stride // 2) // stride) * stride


def estimated_pace(pace: float, seconds: float) -> float:
    """What `FilePace` makes of a steady reader after so long. For `replay`."""
    keep = exp(-max(seconds, 0) / _AVERAGING_SECONDS)
    guessed, measured = _GUESS_SECONDS * keep, _AVERAGING_SECONDS * (1 - keep)
    return (_GUESSED_PACE * guessed + pace * measured) / (guessed + measured)


class FilePace:
    """How fast a reader takes a file, counting only the time for which it keeps us waiting.

    The time for which we keep it waiting says nothing about it. So a download has no pace however
    slow the link, and a starved viewer's is never taken for lower than it is.
    """

    def __init__(self) -> None:
        self._paced = False
        self.played = 0  # The bytes that it has taken since it first had a pace.
        self._bytes = self._seconds = self._stuck = 0.0

    @property
    def rate(self) -> float | None:
        """Bytes a second, or None for a reader that takes all that it can get."""
        return self._bytes / self._seconds if self._paced else None

    @property
    def paused(self) -> bool:
        return self._stuck >= _PAUSE_SECONDS

    def on_wait(self, seconds: float) -> None:
        # Only the start of a pause counts, so that the pace is nearly right when it ends.
        counted = min(seconds, max(_PAUSE_SECONDS - self._stuck, 0))
        self._stuck += seconds
        keep = exp(-counted / _AVERAGING_SECONDS) if self._paced else 1
        self._bytes, self._seconds = self._bytes * keep, self._seconds * keep + counted
        if not self._paced and self._seconds >= _PACED_SECONDS:
            # What it took before filled its buffer.
            self._paced, self._seconds = True, _GUESS_SECONDS
            self._bytes = _GUESSED_PACE * _GUESS_SECONDS

    def on_read(self, size: int) -> None:
        self._bytes, self._stuck = self._bytes + size, 0.0
        self.played += size if self._paced or self.played else 0
        if self._bytes >= (_FASTEST_PACE * self._seconds if self._paced else _RUN_BYTES):
            self._paced, self._bytes, self._seconds = False, 0.0, 0.0


class Playback:
    """A model of one player of a playlist: when it will ask for a segment, and when play it."""

    def __init__(self, first: Segment, link_rate: float | None, now: float) -> None:
        waiting = _START_BYTES / link_rate - _QUICK_SECONDS if link_rate else 0
        self._start = min(max(waiting, _LEAST_START_SECONDS), _MOST_START_SECONDS)
        self.segment = first  # The last that it asked for.
        self._asked_at, self._buffering = now, True
        self._origin = now - first.start  # When the title's start would have been played.
        self._playing = False

    def on_request(self, segment: Segment, now: float) -> None:
        last = self.segment
        if segment.start > last.start + last.seconds + segment.seconds / 2:
            # It has skipped ahead, so it has nothing left to play.
            self._origin, self._playing = now - segment.start, False
        self._buffering = (
            now - self._asked_at
        ) * _BUFFERING_SPEED < segment.start - self.segment.start
        self.segment, self._asked_at = segment, now
        self._origin = max(self._origin, now - segment.start)

    def on_delivered(self, segment: Segment, now: float) -> None:
        """It cannot have begun to play a segment before it had it."""
        self._origin, self._playing = max(self._origin, now - segment.start), True

    def plays_at(self, segment: Segment) -> float:
        return self._origin + segment.start + (0 if self._playing else self._start)

    def silence(self, now: float) -> float:
        """How many seconds overdue its next request is."""
        return now - self._asked_at - self.segment.seconds

    def paused(self, now: float) -> bool:
        return self.silence(now) > _LATE_SECONDS + _LATE_SEGMENTS * self.segment.seconds

    def deadline(self, segment: Segment, now: float, *, waiting: bool) -> Deadline:
        """When a later segment is needed. `waiting` if the player has yet to get its last one."""
        late, gap = max(self.silence(now), 0), segment.start - self.segment.start
        if waiting:  # It will catch up as fast as we let it.
            following = gap <= self.segment.seconds * 1.5
            urgency = Urgency.AWAITED if self._buffering and following else Urgency.HELD
            # But it must not overtake the one that the player is waiting for.
            soonest = max(now + gap, self.plays_at(self.segment) + gap * _ORDER_SHARE)
            return Deadline(urgency, min(self.plays_at(segment), soonest))
        return Deadline(Urgency.HELD, self._asked_at + late + gap)
