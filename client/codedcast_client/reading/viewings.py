"""One player's way through one track of a title, and on into another rendition."""

from collections.abc import Callable, Iterator

from codedcast_coding.formats.playlists import Segment

from ..deadlines import Deadline
from .buffer import BufferedFile, Claims
from .pace import AHEAD_SECONDS, Playback
from .tracks import Position

_MOST_SEGMENTS = 64
_VIEWING_LINGER_SECONDS = 60.0  # Some players fill a long buffer, and then let it run down.


class Viewing:
    """Read-ahead for one player of a playlist, which may switch between renditions."""

    def __init__(
        self,
        position: Position,
        host: str,
        look_up: Callable[["Viewing", str], None],
        playback: Playback,
    ):
        """`look_up` finds a file in the background, and hands it to `on_found`."""
        self.position, self.host, self._look_up = position, host, look_up
        self.playback = playback
        self.requests = 0  # That are being answered.
        self._files: dict[str, BufferedFile | None] = {}  # None if it is not found, or not yet.

    def distance(self, position: Position) -> float | None:
        """How far a request is from the one that this player is expected to make next.

        None if it must be another player's, or a seek. Several may share an address.
        """
        last, asked = self.position.segment, position.segment
        gap = abs(asked.start - last.start - last.seconds)
        if position.track.name == self.position.track.name:
            return gap if gap <= last.seconds * 1.5 else None
        switched = position.family == self.position.family and gap < asked.seconds * 0.75
        return gap + last.seconds / 2 if switched else None

    def on_request(self, position: Position, file: BufferedFile, now: float) -> None:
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

    def paused(self, now: float) -> bool:
        return self.idle and self.playback.paused(now)

    def expired(self, now: float) -> bool:
        ended = self.position.number + 1 == len(self.position.track.segments)
        return self.idle and (ended or self.playback.silence(now) > _VIEWING_LINGER_SECONDS)

    @property
    def window(self) -> int:
        """The read-ahead window that it would like, in bytes."""
        files = {(file, index) for _, file, index in self._stripes()}
        return sum(file.manifest.stripes[index].size for file, index in files)

    def claims(self, allowance: int, now: float, *, memory_pressure: bool) -> Claims:
        """The stripes up to `allowance` bytes ahead. Memory pressure frees any beyond that."""
        paths = dict.fromkeys(segment.path for segment in self._ahead())
        for path in (path for path in paths if path not in self._files):
            self._look_up(self, path)
        self._files = {path: self._files.get(path) for path in paths}
        waiting, paused = not self.idle, self.paused(now)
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
        return [s for s in following if s.start < last.start + last.seconds + AHEAD_SECONDS]

    def _stripes(self) -> Iterator[tuple[Segment, BufferedFile, int]]:
        for segment in self._ahead():
            if file := self._files.get(segment.path):
                size, stride = file.manifest.size, file.manifest.stripe_bytes
                span = segment.span or range(size)
                for index in range(span.start // stride, -(-min(span.stop, size) // stride)):
                    yield segment, file, index
