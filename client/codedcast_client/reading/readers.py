"""Read-ahead for the two kinds of reader: of one file, and of a playlist's segments.

Each reader says how large a window it would like, and claims the stripes in that window, with their
deadlines.

Read-ahead is earned, as in the kernel. A *run* is what one reader takes of a file in sequence, over
one request or several. The window is a share of the run, so whatever the reader does next, the
waste is a bounded share of what it has read. Only the bytes that a request has itself asked for are
fetched sooner, to keep the link busy. A jump begins a new run, and a reader may have any number of
runs.
"""

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Hashable, Iterator
from math import inf

from codedcast_coding.formats.playlists import Segment
from codedcast_coding.scheduler import Urgency
from codedcast_coding.stripes import CHUNK_BYTES

from ..link.downloads import SOON, Deadline
from .buffer import BufferedFile, Claims
from .pace import (
    AHEAD_SECONDS,
    MOST_AHEAD_BYTES,
    FilePace,
    Playback,
    earned_window,
    first_whole,
    in_flight_window,
)
from .tracks import Position

# A player of a high-quality film starts to play after the first of these amounts, and has filled
# its buffer after the second.
_OPENING_BYTES, _BUFFERING_BYTES = 1 << 20, 16 << 20
_FILE_LINGER_SECONDS = 30.0  # Players close their connection, and come back for the rest.
_MOST_SEGMENTS = 64
# A new viewing reads this far ahead, to fill the player's buffer. It earns more as it plays on.
_FIRST_SECONDS = 12.0
_VIEWING_LINGER_SECONDS = 60.0  # Some players fill a long buffer, and then let it run down.


class FileStream(ABC):
    """Reads ahead for one run. A subclass says which stripe holds which byte."""

    def __init__(
        self,
        content: Hashable,
        size: int,
        stride: int,
        host: str,
        start: int,
        link: tuple[float | None, float],
    ) -> None:
        """`content` identifies the file. `link` has the rate, if known, and the round trip."""
        self.content, self._size, self._stride = content, size, stride
        self.host, self._in_flight = host, in_flight_window(*link)
        # `_origin` is where the run began, and `_reach` is how far it has read ahead.
        self.position = self._origin = self._reach = start
        self.due = inf  # The requested bytes are played at this time, if a playlist tells us.
        self.idle_since: float | None = None  # This is set only between requests.
        self._pace = FilePace()
        # The request ends at `_asked`, and read-ahead ends at `_stop`.
        self._asked = self._stop = start
        self._open_ended = False
        self._blocked_since: float | None = None
        self._waiting_since: float | None = None

    def continues_at(self, start: int) -> bool:
        """Return whether a request from `start` continues this run.

        It may start a little early, since a reader that has closed its connection may not have read
        the last bytes that it was sent.
        """
        return (
            self.idle and max(self.position - CHUNK_BYTES, self._origin) <= start <= self.position
        )

    def begin(self, span: range, now: float, *, open_ended: bool) -> bool:
        """Start on a request. Return True if the run has no read-ahead under way for it."""
        follows = self.idle and span.start == self.position
        opens = not self.idle or (self._reach <= self.position and self._pace.rate is None)
        self.on_taken(0, now)
        self.position, self.idle_since, self._open_ended = span.start, None, open_ended
        # A range that does not follow the previous one fetches only its own stripes.
        self._asked, self._stop = span.stop, self._size if follows else span.stop
        return opens

    @abstractmethod
    def locate(self, offset: int) -> tuple[BufferedFile, int] | None:
        """Return the file and the stripe's index for a byte, or None until they are known."""

    def base(self, offset: int) -> int:
        """Return the offset at which the file that `locate` gives for this byte begins."""
        return 0

    async def until_located(self, stop: int, write: Callable[[bytes], Awaitable[None]]) -> None:
        """Wait until the position's stripe is known, or else `write` some bytes before `stop`."""
        return

    @property
    def is_paced(self) -> bool:
        """Return whether the reader takes its bytes more slowly than they could come."""
        return self._pace.rate is not None

    @property
    def taken(self) -> int:
        return self.position - self._origin

    def end(self, now: float, *, complete: bool) -> None:
        self.idle_since, self._waiting_since = now, None
        self.on_offer(now)
        if not complete:
            self._stop = self.position

    @property
    def idle(self) -> bool:
        return self.idle_since is not None

    def paused(self, now: float) -> bool:
        return self._pace.paused or self.position >= self._stop

    def expired(self, now: float) -> bool:
        if self.idle_since is None:
            return False
        return self.position >= self._size or now > self.idle_since + _FILE_LINGER_SECONDS

    def on_need(self, now: float) -> None:
        """Note that the reader is now waiting for us."""
        self._waiting_since = now

    def on_offer(self, now: float) -> None:
        """Note that we are now waiting for the reader."""
        self._count_wait(now)
        self._blocked_since, self._waiting_since = now, None

    def on_taken(self, size: int, now: float) -> None:
        self._count_wait(now)
        self._blocked_since = None
        self.position += size
        self._pace.on_read(size)

    @property
    def window(self) -> int:
        """Return the read-ahead window that this run would like, in bytes."""
        stride, taken = self._stride, self.taken
        if self.position >= self._stop:
            return 0
        coded = self._is_coded()
        earned = earned_window(taken, self._pace.played, stride, self._pace.rate, coded=coded)
        # Players ask for open-ended ranges, which say nothing about how much they will take.
        busy = min(self._in_flight, taken) if self._open_ended else self._in_flight
        if self.due < inf:  # A segment is wanted whole, and is short.
            busy = MOST_AHEAD_BYTES
        ahead = max(earned, min(busy, self._asked - self.position), not self.idle)
        return min(int(ahead), self._stop - self.position)

    @property
    def urgency(self) -> Urgency:
        """Return the urgency of the claims that have no due time.

        A reader that may yet prove to be a player filling its buffer must not wait behind bulk
        downloads.
        """
        taken = self.taken
        if self._pace.rate is not None or self.due < inf or taken >= _BUFFERING_BYTES:
            return Urgency.BULK
        return Urgency.OPENING if taken < _OPENING_BYTES else Urgency.BUFFERING

    def claims(self, allowance: int, now: float, *, memory_pressure: bool) -> Claims:
        """Return claims on the stripes up to `allowance` bytes ahead.

        Stripes that have arrived beyond that are kept, except under memory pressure.
        """
        self._count_wait(now)
        offset = position = self.position
        # A requested stripe stays requested when the pace falls, since it may be on its way.
        horizon = max(self._reach, position + self.window)
        horizon = min(horizon, position + max(allowance, 1), self._stop)
        self._reach = max(horizon, position if memory_pressure else self._reach)
        claims: dict[tuple[BufferedFile, int], Deadline | None] = {}
        while offset < self._reach and (found := self.locate(offset)):
            file, index = found
            wanted = offset < horizon and not self._pace.paused
            claims[file, index] = self._deadline(offset, now) if wanted else None
            stop = min((index + 1) * file.manifest.stripe_bytes, file.manifest.size)
            offset = self.base(offset) + stop
        return claims

    def _is_coded(self) -> bool:
        found = self.locate(self.position)
        return found is not None and found[0].coded(found[1])

    def _deadline(self, offset: int, now: float) -> Deadline:
        rate = self._pace.rate
        if rate is None:
            return SOON if self.due == inf else Deadline(Urgency.AWAITED, self.due)
        if offset <= self.position and self._waiting_since is not None:
            return Deadline(Urgency.AWAITED, self._waiting_since)
        return Deadline(Urgency.HELD, now + max(offset - self.position, 0) / rate)

    def _count_wait(self, now: float) -> None:
        if self._blocked_since is not None:
            self._pace.on_wait(now - self._blocked_since)
            self._blocked_since = now


class WholeStream(FileStream):
    """Reads a file with one manifest. Where it needs little of a stripe, it fetches chunks."""

    def __init__(
        self, file: BufferedFile, host: str, start: int, link: tuple[float | None, float]
    ) -> None:
        super().__init__(file, file.manifest.size, file.manifest.stripe_bytes, host, start, link)
        self.file = file
        # This is the same file with stripes of one chunk, for use if its own stripes are longer.
        self.chunks: BufferedFile | None = None
        self._whole = range(first_whole(start, self._stride), self._size)

    def begin(self, span: range, now: float, *, open_ended: bool) -> bool:
        opens = super().begin(span, now, open_ended=open_ended)
        size, stride, first = self._size, self._stride, self._whole.start
        # This stripe was begun in chunks, so finish it in chunks.
        if span.start > self._whole.stop:
            first = max(first, -(-span.start // stride) * stride)
        nearly = self._stop + CHUNK_BYTES - 1
        self._whole = range(first, size if nearly >= size else nearly - nearly % stride)
        if self.chunks and self.chunks.download.error:
            self.chunks = None
        return opens

    def wants_chunks(self, span: range) -> bool:
        """Return whether the span covers so little of a stripe that chunks would cost less."""
        stride, last = self._stride, span.stop - 1
        ends = (span.start, min(self._whole.start - 1, last), last)
        partial = (n // stride for n in ends if n >= span.start and n not in self._whole)
        return stride > CHUNK_BYTES and not (self.chunks or all(map(self.file.is_free, partial)))

    def locate(self, offset: int) -> tuple[BufferedFile, int]:
        index = offset // self._stride
        if self.chunks is None or offset in self._whole or self.file.is_free(index):
            return self.file, index
        return self.chunks, offset // CHUNK_BYTES

    def _is_coded(self) -> bool:
        return self.file.coded(self.position // self._stride)


class Viewing:
    """Reads ahead for one player of a playlist, which may switch between renditions."""

    def __init__(
        self,
        position: Position,
        host: str,
        look_up: Callable[["Viewing", str], None],
        playback: Playback,
    ):
        """`look_up` finds a file in the background, and hands it to `on_found`."""
        self.position, self.host, self._look_up = position, host, look_up
        self.playback, self._began_at = playback, position.segment.start
        self.requests = 0  # This many of the player's requests are being answered.
        # This is set if the player's host has begun another viewing since this one's last request.
        self.is_doubted = False
        self._files: dict[str, BufferedFile | None] = {}  # A file is None here until it is found.

    def distance(self, position: Position) -> float | None:
        """Return how far a request is from the one that this player is expected to make next.

        Return None if the request must be a seek or another player's. Several players may share an
        address.
        """
        last, asked = self.position.segment, position.segment
        gap = abs(asked.start - last.start - last.seconds)
        if position.track.name == self.position.track.name:
            return gap if gap <= last.seconds * 1.5 else None
        switched = position.family == self.position.family and gap < asked.seconds * 0.75
        return gap + last.seconds / 2 if switched else None

    def on_request(self, position: Position, file: BufferedFile, now: float) -> None:
        self.is_doubted = False
        if position != self.position:
            self.position = position
            self.playback.on_request(position.segment, now)
        self._files[position.segment.path] = file

    def on_found(self, file: BufferedFile) -> None:
        if self._files.get(file.manifest.path, file) is None:
            self._files[file.manifest.path] = file

    @property
    def idle(self) -> bool:
        return not self.requests

    @property
    def lacks_next(self) -> bool:
        """Return whether the segment after the last requested one has yet to arrive."""
        if not (following := self._ahead()[:1]):
            return False
        stripes = [(f, index) for segment, f, index in self._stripes() if segment is following[0]]
        return not (stripes and all(file.is_here(index) for file, index in stripes))

    def paused(self, now: float) -> bool:
        return self.idle and self.playback.paused(now)

    def expired(self, now: float) -> bool:
        ended = self.position.number + 1 == len(self.position.track.segments)
        return self.idle and (ended or self.playback.silence(now) > _VIEWING_LINGER_SECONDS)

    @property
    def window(self) -> int:
        """Return the read-ahead window that this viewing would like, in bytes."""
        files = {(file, index) for _, file, index in self._stripes()}
        return sum(file.manifest.stripes[index].size for file, index in files)

    def claims(self, allowance: int, now: float, *, memory_pressure: bool) -> Claims:
        """Return claims on the stripes up to `allowance` bytes ahead.

        Stripes that have arrived beyond that are kept, except under memory pressure.
        """
        paths = dict.fromkeys(segment.path for segment in self._ahead())
        for path in (path for path in paths if path not in self._files):
            self._look_up(self, path)
        self._files = {path: self._files.get(path) for path in paths}
        waiting, paused = not self.idle, self.paused(now) or self.is_doubted
        claims: dict[tuple[BufferedFile, int], Deadline | None] = {}
        for segment, file, index in self._stripes():
            if (file, index) in claims:
                continue
            if allowance > 0 and not paused:
                claims[file, index] = self.playback.deadline(segment, now, waiting=waiting)
            elif allowance > 0 or not memory_pressure:
                claims[file, index] = None
            allowance -= file.manifest.stripes[index].size
        return claims

    def _ahead(self) -> list[Segment]:
        last, first = self.position.segment, self.position.number + 1
        following = self.position.track.segments[first : first + _MOST_SEGMENTS]
        end = last.start + last.seconds
        earned = min(max(end - self._began_at, _FIRST_SECONDS), AHEAD_SECONDS)
        return [segment for segment in following if segment.start < end + earned]

    def _stripes(self) -> Iterator[tuple[Segment, BufferedFile, int]]:
        for segment in self._ahead():
            if file := self._files.get(segment.path):
                size, stride = file.manifest.size, file.manifest.stripe_bytes
                span = segment.span or range(size)
                for index in range(span.start // stride, -(-min(span.stop, size) // stride)):
                    yield segment, file, index
