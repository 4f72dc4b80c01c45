"""Predicts when readers will need which bytes, and how far to read ahead of them.

This module does no I/O, and takes the time as an argument.
"""

from math import exp

from codedcast_coding.formats.playlists import Segment
from codedcast_coding.scheduler import Urgency
from codedcast_coding.stripes import CHUNK_BYTES

from ..link.downloads import Deadline

# Read-ahead for a steady viewer goes this far, so that the viewer has a request waiting for each
# step of a sweep.
AHEAD_SECONDS, AHEAD_STRIPES = 32.0, 6
MOST_AHEAD_BYTES = 32 << 20  # This limit applies to each reader.
_BULK_AHEAD_BYTES = 8 << 20  # This much read-ahead keeps a fast or long link full.
# With this share, a reader that leaves has cost at most 1.25 times what it took.
_EARNED_SHARE = 1 / 4
_USUAL_RATE = 6e6  # This rate in bytes a second is assumed until the server measures the link.
# Unless the link is quick, a cached first segment is held back until the second has arrived, for at
# most this long.
HEAD_START_SECONDS = 3.0
_QUICK_RATE, _QUICK_ROUND_TRIP = 4.25e6, 0.25  # Such a link brings a segment well within 4 s.
_FLIGHT_SECONDS = 0.15  # A requested stripe takes this long to arrive, beyond the round trips.

# A reader that keeps us waiting this long within this many bytes is taken for a player.
_RUN_BYTES, _PACED_SECONDS = 1 << 20, 0.25
_FASTEST_PACE = 5 << 20  # No film needs more bytes a second, so a faster reader is a download.
# A player's pace starts from this guess, which weighs as much as this many seconds of measurement.
# A guess that is too high only costs bytes.
_GUESSED_PACE, _GUESS_SECONDS = 1 << 20, 0.5
_AVERAGING_SECONDS = 8.0
_PAUSE_SECONDS = 10.0  # A reader that takes nothing for this long has paused.

# A new player may wait for as long as the link takes to send this many bytes, so that it does not
# stall those who are already watching.
_START_BYTES, _LEAST_START_SECONDS, _MOST_START_SECONDS = 8_500_000, 0.3, 5.0
# This is subtracted from that wait, so that a player starts within 2 s on a link with room.
_QUICK_SECONDS = 1.0
_BUFFERING_SPEED = 2.0  # A player that asks this much faster than it plays is filling its buffer.
# A later segment is due after the awaited one, by at least this share of the playing time between
# them.
_ORDER_SHARE = 0.25
# A player whose next request is this late has paused or left.
_LATE_SEGMENTS, _LATE_SECONDS = 1, 2.0


def earned_window(
    taken: float, played: float, stride: int, pace: float | None, *, coded: bool
) -> float:
    """Return the bytes of read-ahead that a reader has earned by what it has `taken` in sequence.

    For coded stripes, the bytes that it has `played` at its own pace earn more. The server sends
    such stripes early only in steps that it runs for other sites.
    """
    if pace is None:
        return min(taken * _EARNED_SHARE, max(_BULK_AHEAD_BYTES, 2 * stride))
    earned = max(taken * _EARNED_SHARE, played * coded)
    return min(earned, max(pace * AHEAD_SECONDS, AHEAD_STRIPES * stride))


def in_flight_window(link_rate: float | None, round_trip: float) -> float:
    """Return how many bytes must be requested at any time to keep the link busy."""
    return min((link_rate or _USUAL_RATE) * (2 * round_trip + _FLIGHT_SECONDS), _BULK_AHEAD_BYTES)


def is_quick(link_rate: float | None, round_trip: float) -> bool:
    """Return whether the link is fast and has a short round trip.

    A site learns both from the server's answers, so no link is quick before the first answer.
    """
    return (link_rate or 0) >= _QUICK_RATE and round_trip < _QUICK_ROUND_TRIP


def first_whole(start: int, stride: int) -> int:
    """Return the offset from which a run that begins at `start` fetches whole stripes.

    Before that offset, the run fetches chunks. A chunk cannot be coded, but a whole stripe pays off
    only if the reader takes most of it.
    """
    if start % stride < CHUNK_BYTES:
        return start - start % stride
    return -(-(start + stride // 2) // stride) * stride


def estimated_pace(pace: float, seconds: float) -> float:
    """Return what `FilePace` estimates for a steady reader after `seconds`. `replay` uses this."""
    keep = exp(-max(seconds, 0) / _AVERAGING_SECONDS)
    guessed, measured = _GUESS_SECONDS * keep, _AVERAGING_SECONDS * (1 - keep)
    return (_GUESSED_PACE * guessed + pace * measured) / (guessed + measured)


class FilePace:
    """Measures how fast a reader takes a file, counting only the time that it keeps us waiting.

    The time that we keep the reader waiting says nothing about the reader. So a download has no
    pace however slow the link is, and a starved viewer's pace is never underestimated.
    """

    def __init__(self) -> None:
        self._paced = False
        self.played = 0  # The reader has taken this many bytes since it first had a pace.
        self._bytes = self._seconds = self._stuck = 0.0

    @property
    def rate(self) -> float | None:
        """Return the pace in bytes a second, or None if the reader takes all that it can get."""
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
            # The bytes taken so far only filled the reader's buffer, so start from a guess.
            self._paced, self._seconds = True, _GUESS_SECONDS
            self._bytes = _GUESSED_PACE * _GUESS_SECONDS

    def on_read(self, size: int) -> None:
        self._bytes, self._stuck = self._bytes + size, 0.0
        self.played += size if self._paced or self.played else 0
        if self._bytes >= (_FASTEST_PACE * self._seconds if self._paced else _RUN_BYTES):
            self._paced, self._bytes, self._seconds = False, 0.0, 0.0


class Playback:
    """Predicts when one player of a playlist will request each segment, and when it plays it."""

    def __init__(self, first: Segment, link_rate: float | None, now: float) -> None:
        waiting = _START_BYTES / link_rate - _QUICK_SECONDS if link_rate else 0
        self._start = min(max(waiting, _LEAST_START_SECONDS), _MOST_START_SECONDS)
        self.segment = first  # This is the last segment that the player requested.
        self._asked_at, self._buffering = now, True
        self._origin = now - first.start  # The title's start would have played at this time.
        self._playing = False

    def on_request(self, segment: Segment, now: float) -> None:
        last = self.segment
        if segment.start > last.start + last.seconds + segment.seconds / 2:
            # The player has skipped ahead, so it has nothing left to play.
            self._origin, self._playing = now - segment.start, False
        self._buffering = (
            now - self._asked_at
        ) * _BUFFERING_SPEED < segment.start - self.segment.start
        self.segment, self._asked_at = segment, now
        self._origin = max(self._origin, now - segment.start)

    def on_delivered(self, segment: Segment, now: float) -> None:
        """Note a segment's delivery. The player cannot have begun to play it any earlier."""
        self._origin, self._playing = max(self._origin, now - segment.start), True

    def plays_at(self, segment: Segment) -> float:
        return self._origin + segment.start + (0 if self._playing else self._start)

    def silence(self, now: float) -> float:
        """Return how many seconds overdue the player's next request is."""
        return now - self._asked_at - self.segment.seconds

    def paused(self, now: float) -> bool:
        return self.silence(now) > _LATE_SECONDS + _LATE_SEGMENTS * self.segment.seconds

    def deadline(self, segment: Segment, now: float, *, waiting: bool) -> Deadline:
        """Return a later segment's deadline. `waiting` means the last request is unfinished."""
        late, gap = max(self.silence(now), 0), segment.start - self.segment.start
        if waiting:  # The player will catch up as fast as we let it.
            following = gap <= self.segment.seconds * 1.5
            urgency = Urgency.AWAITED if self._buffering and following else Urgency.HELD
            # The later segment must not overtake the one that the player is waiting for.
            soonest = max(now + gap, self.plays_at(self.segment) + gap * _ORDER_SHARE)
            return Deadline(urgency, min(self.plays_at(segment), soonest))
        return Deadline(Urgency.HELD, self._asked_at + late + gap)
