"""What a playlist says, whatever its format."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from urllib.parse import unquote

from ...errors import InputError

MAX_PLAYLIST_BYTES = 4 << 20
MAX_SEGMENTS = 100_000  # In all the tracks of one playlist.
MAX_URL_LENGTH = 4096
_MAX_SECONDS = 1e7
_GATEWAY_ROOT = "/files/"
_SUFFIX = re.compile(r"\.(m3u8?|mpd)([?#][^/]*)?$", re.IGNORECASE)
_ELSEWHERE = re.compile(r"[a-zA-Z][a-zA-Z0-9+.-]*:|//")


class PlaylistError(InputError):
    pass


@dataclass(frozen=True, slots=True)
class Segment:
    path: str
    start: float  # Seconds into the title.
    seconds: float
    span: range | None = None  # Its bytes, if it is not the whole file.

    def __post_init__(self) -> None:
        if not (self.span is None or is_span(self.span)) or not 0 <= self.seconds < _MAX_SECONDS:
            raise PlaylistError("a segment has an impossible duration or range")


@dataclass(frozen=True, eq=False)
class Track:
    """One rendition. A player reads one track of each kind."""

    name: str
    kind: str
    segments: tuple[Segment, ...]
    headers: tuple[str, ...] = ()  # The files of its initialisation sections.
    header_spans: Mapping[str, range] = field(default_factory=dict)  # Of those that are not whole.


@dataclass(frozen=True)
class Playlist:
    tracks: tuple[Track, ...] = ()
    variants: tuple[tuple[str, str], ...] = ()  # A master playlist's playlists, with their kinds.
    keys: tuple[str, ...] = ()  # These files of the library decrypt its segments.


@dataclass(frozen=True)
class Window:
    """One version of a live playlist. A segment has the same `start` in every version."""

    tracks: tuple[Track, ...]
    target: float  # Seconds: the longest that a segment lasts.
    began: float | None = None  # When the channel did, in seconds since 1970, if it says.
    by_clock: bool = False  # Its segments follow from the time, and the newest are yet to come.
    ended: bool = False


def is_span(span: range) -> bool:
    return 0 <= span.start < span.stop < 1 << 62


def suffix_of(path: str) -> str | None:
    """Of a playlist. The query of an origin's may follow it."""
    found = _SUFFIX.search(path)
    return found[1].lower() if found else None


def resolve(base: str, url: str) -> str:
    """The library path that `url` names in the file `base`. That of a folder ends in a slash."""
    if len(url) + len(base) > MAX_URL_LENGTH:
        raise PlaylistError(f"a URL is over the limit of {MAX_URL_LENGTH:,} characters")
    path = unquote(re.split("[?#]", url.strip())[0], errors="surrogateescape")
    if not path:
        return base
    outside = PlaylistError(f"{url[:200]!r} is outside the library")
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
