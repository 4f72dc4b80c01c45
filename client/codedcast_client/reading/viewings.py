"""One player's way through one track of a title, and on into another rendition."""

from collections.abc import Callable, Iterator

from codedcast_coding.formats.playlists import Segment

from ..deadlines import Deadline
from .buffer import BufferedFile, Claims
from .pace import AHEAD_SECONDS, Playback
from .tracks import Position

_MOST_SEGMENTS = 64
_LINGER_SECONDS = 60.0  # Some players fill a long buffer, and then let it run down.


class Viewing:
    def __init__(
        self,
        place: Position,
        host: str,
        look_up: Callable[["Viewing", str], None],
        playback: Playback,
    ):
        """`look_up` sets about finding a file, and hands it to `on_found`."""
        self.place, self.host, self._look_up = place, host, look_up
        self.playback = playback
        self.requests = 0  # That are being answered.
        self._files: dict[str, BufferedFile | None] = {}  # None if it is not found, or not yet.

    def distance(self, place: Position) -> float | None:
        """How far a request is from the one that this player is expected to make next.

        None if it must be another player's, or a seek. Several may share an address.
        """
        last, asked = self.place.segment, place.segment
        gap = abs(asked.start - last.start - last.seconds)
        if place.track.name == self.place.track.name:
            return gap if gap <= last.seconds * 1.5 else None
        switched = place.family == self.place.family and gap < asked.seconds * 0.75
        return gap + last.seconds / 2 if switched else None

    def on_request(self, place: Position, file: BufferedFile, now: float) -> None:
        if place != self.place:
            self.place = place
            self.playback.on_request(place.segment, now)
        self._files[place.segment.path] = file

    def on_found(self, file: BufferedFile) -> None:
        if self._files.get(file.manifest.path, file) is None:
            self._files[file.manifest.path] = file

    @property
    def idle(self) -> bool:
        return not self.requests

    def paused(self, now: float) -> bool:
        return self.idle and self.playback.paused(now)

    def expired(self, now: float) -> bool:
        ended = self.place.number + 1 == len(self.place.track.segments)
        return self.idle and (ended or self.playback.silence(now) > _LINGER_SECONDS)

    @property
    def appetite(self) -> int:
        """How many bytes it would like to have ahead."""
        files = {(file, index) for _, file, index in self._stripes()}
        return sum(file.manifest.stripes[index].size for file, index in files)

    def claims(self, allowance: int, now: float, *, thrifty: bool) -> Claims:
        """`thrifty` gives up what has arrived beyond the allowance."""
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
                claims[file, index] = self.playback.terms(segment, now, waiting=waiting)
            elif allowance > 0 or not thrifty:
                claims[file, index] = None
            allowance -= file.manifest.stripes[index].size
        return claims

    def _ahead(self) -> list[Segment]:
        last, first = self.place.segment, self.place.number + 1
        following = self.place.track.segments[first : first + _MOST_SEGMENTS]
        return [s for s in following if s.start < last.start + last.seconds + AHEAD_SECONDS]

    def _stripes(self) -> Iterator[tuple[Segment, BufferedFile, int]]:
        for segment in self._ahead():
            if file := self._files.get(segment.path):
                size, stride = file.manifest.size, file.manifest.stripe_bytes
                span = segment.span or range(size)
                for index in range(span.start // stride, -(-min(span.stop, size) // stride)):
                    yield segment, file, index
