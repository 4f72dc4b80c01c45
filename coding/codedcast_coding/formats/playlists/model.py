"""What a playlist says, whatever its format."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple
from urllib.parse import unquote

from ...errors import InputError

MAX_PLAYLIST_BYTES = 4 << 20
MAX_SEGMENTS = 100_000  # This limit counts all the tracks of one playlist.
MAX_URL_LENGTH = 4096
SERIES_MARK = "918273645546372819"  # No quoting of a URL changes digits.
_MAX_SECONDS = 1e7
_GATEWAY_ROOT = "/files/"
_SUFFIX = re.compile(r"\.(m3u8?|mpd)([?#][^/]*)?$", re.IGNORECASE)
_ELSEWHERE = re.compile(r"[a-zA-Z][a-zA-Z0-9+.-]*:|//")


class PlaylistError(InputError):
    pass


@dataclass(frozen=True, slots=True)
class Segment:
    path: str  # In a live window, this is empty if the library does not have the segment.
    start: float  # The segment begins so many seconds into the title.
    seconds: float
    span: range | None = None  # These are its bytes, if it is not the whole file.

    def __post_init__(self) -> None:
        if not (self.span is None or is_span(self.span)) or not 0 <= self.seconds < _MAX_SECONDS:
            raise PlaylistError("a segment has an impossible duration or range")


@dataclass(frozen=True, eq=False)
class Track:
    """One rendition. A player reads one track of each kind."""

    name: str
    kind: str
    segments: tuple[Segment, ...]
    headers: tuple[str, ...] = ()  # These files hold its initialisation sections.
    # A section that is only a part of its file has its byte range here.
    header_spans: Mapping[str, range] = field(default_factory=dict)


@dataclass(frozen=True)
class Playlist:
    tracks: tuple[Track, ...] = ()
    variants: tuple[tuple[str, str], ...] = ()  # A master playlist lists these paths and kinds.
    keys: tuple[str, ...] = ()  # These files of the library decrypt its segments.


class Series(NamedTuple):
    """Segments that a template names by their number or time, with no last one listed."""

    sample: str  # This is a segment's path, with `SERIES_MARK` in place of its number or time.
    end_of_zero: float  # The segment numbered 0 would end so many seconds into the channel.
    unit: float  # Each count of the number or time adds so many seconds.
    limits: tuple[float, float]  # Its segments end between these times.

    def end_of(self, number: int) -> float | None:
        end = self.end_of_zero + number * self.unit
        return end if self.limits[0] < end < self.limits[1] else None


@dataclass(frozen=True)
class Window:
    """One version of a live playlist. A segment has the same `start` in every version."""

    tracks: tuple[Track, ...]
    target: float  # No segment lasts longer than so many seconds.
    began: float | None = None  # An MPD starts at this time, in seconds since 1970.
    published: float | None = None  # An MPD may say when this version was made.
    series: tuple[Series, ...] = ()
    keys: tuple[str, ...] = ()
    ended: bool = False
    can_block: bool = False  # The origin offers to hold a reload until the next segment is listed.
    unused: str = ""  # This says why a part of the playlist is not in the tracks.
    ruled: frozenset[str] = frozenset()  # A series gives the newest segments of these tracks.

    @property
    def by_clock(self) -> bool:
        """Whether some of its segments follow from the time. The newest are then yet to come."""
        return bool(self.series)

    @property
    def lists_segments(self) -> bool:
        """Whether a player must reload the playlist to learn of new picture or sound."""
        return not self.series or any(t.name not in self.ruled for t in paced(self.tracks))

    @property
    def ends(self) -> dict[str, float]:
        """Return the `start` of each track's newest segment."""
        return {track.name: track.segments[-1].start for track in self.tracks}

    @property
    def leading(self) -> Track | None:
        """Return the track whose next segment completes a step of the broadcast."""
        tracks = paced(self.tracks)
        newest = max((track.segments[-1].start for track in tracks), default=0)
        running = (t for t in tracks if t.segments[-1].start >= newest - 2 * self.target)
        return min(running, key=lambda track: track.segments[-1].start, default=None)


def paced(tracks: Sequence[Track]) -> Sequence[Track]:
    """Leave out subtitles and thumbnails, whose segments may be rare and long."""
    return [track for track in tracks if track.kind in ("video", "audio")] or tracks


def is_span(span: range) -> bool:
    return 0 <= span.start < span.stop < 1 << 62


def suffix_of(path: str) -> str | None:
    """Return a playlist's suffix, or None for another file. A query may follow the suffix."""
    found = _SUFFIX.search(path)
    return found[1].lower() if found else None


def resolve(base: str, url: str) -> str:
    """Return the library path that `url` names in the file `base`. A folder's ends in a slash."""
    if len(url) + len(base) > MAX_URL_LENGTH:
        raise PlaylistError(f"a URL is over the limit of {MAX_URL_LENGTH:,} characters")
    path = unquote(re.split("[?#]", url.strip())[0], errors="surrogateescape")
    if not path:
        return base
    outside = PlaylistError(f"{path.partition('?')[0][:200]!r} is outside the library")
    rooted = path.startswith(_GATEWAY_ROOT)
    if _ELSEWHERE.match(url.strip()) or (path.startswith("/") and not rooted) or "\0" in path:
        raise outside
    folders = [] if rooted else base.split("/")[:-1]
    *steps, name = path.removeprefix(_GATEWAY_ROOT).split("/")
    if name in (".", ".."):
        steps, name = [*steps, name], ""
    for step in steps:
        if step == "..":
            if not folders:
                raise outside
            folders.pop()
        elif step not in ("", "."):
            folders.append(step)
    return "/".join([*folders, name])


def resolve_file(base: str, url: str) -> str:
    path = resolve(base, url)
    if not path.rpartition("/")[2]:
        raise PlaylistError(f"{url[:200]!r} names no file")
    return path


def check_count(segments: float) -> None:
    if not segments <= MAX_SEGMENTS:
        raise PlaylistError(f"it has more than {MAX_SEGMENTS:,} segments")
