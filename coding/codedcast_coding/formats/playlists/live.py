"""Live playlists: which segments one version of such a playlist lists."""

import re
from dataclasses import replace

from .dash import Clock, parse_dynamic
from .hls import parse_sliding
from .model import MAX_PLAYLIST_BYTES, PlaylistError, Window, suffix_of

_DYNAMIC = re.compile(rb"""<(?:\w+:)?MPD\b[^>]*\btype\s*=\s*["']dynamic""")
_MPD_END = re.compile(rb"</(?:\w+:)?MPD\s*>")
_OF_HLS = re.compile(rb"^#EXT-X-(TARGETDURATION|MEDIA-SEQUENCE):", re.MULTILINE)
_FINISHED = re.compile(rb"^#EXT-X-(ENDLIST|PLAYLIST-TYPE:\s*VOD)", re.MULTILINE)
_LOW_LATENCY = re.compile(
    rb"^#EXT-X-(PART|PART-INF|PRELOAD-HINT|SERVER-CONTROL|RENDITION-REPORT):.*\n?", re.MULTILINE
)
_HOLD_BACK = re.compile(rb"^#EXT-X-SERVER-CONTROL:(?:.*,)?(HOLD-BACK=[0-9.]+)")
_FIRST_NUMBER = re.compile(rb"^#EXT-X-MEDIA-SEQUENCE:\s*([0-9]{1,18})", re.MULTILINE)
_TARGET = re.compile(rb"^#EXT-X-TARGETDURATION:\s*([0-9]{1,9})", re.MULTILINE)
_AWAITED = re.compile(r"[?&]_HLS_msn=([0-9]{1,18})(?:&|$)")
_TARGET_SECONDS = 0.5, 60.0  # Timeouts go by the target, so it is believed only between these.
_USUAL_TARGET = 2.0  # This is assumed where none can be found. Few channels have shorter segments.


def is_live(path: str, content: bytes) -> bool:
    """Whether a playlist says that more is to come. This is far quicker than parsing."""
    if suffix_of(path) == "mpd":
        return bool(_DYNAMIC.search(content))
    return bool(_OF_HLS.search(content)) and not _FINISHED.search(content)


def has_ended(path: str, content: bytes) -> bool:
    """Whether a playlist says that nothing more is to come. An empty file says neither."""
    if suffix_of(path) == "mpd":
        return bool(_MPD_END.search(content)) and not _DYNAMIC.search(content)
    return bool(_FINISHED.search(content))


def without_parts(content: bytes) -> bytes:
    """Turn low-latency HLS into ordinary HLS, with whole segments and plain reloads."""

    def kept(line: re.Match[bytes]) -> bytes:
        found = _HOLD_BACK.match(line[0])
        return b"#EXT-X-SERVER-CONTROL:%s\n" % found[1] if found else b""

    return _LOW_LATENCY.sub(kept, content)


def without_directives(name: str) -> str:
    """A player may add `_HLS_msn` and the like to a playlist's query. The channel is the same."""
    if "_HLS_" not in name or suffix_of(name) is None:
        return name
    path, _, query = name.partition("?")
    kept = "&".join(field for field in query.split("&") if not field.startswith("_HLS_"))
    return f"{path}?{kept}" if kept else path


def segments_short(name: str, content: bytes) -> int:
    """Return how many segments a playlist lacks of the one that `_HLS_msn` in its name asks for."""
    if (awaited := _AWAITED.search(name)) is None or _FINISHED.search(content):
        return 0
    first = int(found[1]) if (found := _FIRST_NUMBER.search(content)) else 0
    return max(int(awaited[1]) + 1 - first - content.count(b"\n#EXTINF:"), 0)


def parse_window(path: str, content: bytes, clock: Clock) -> Window:
    """Parse any version of a live playlist. What cannot be used is left out, and named."""
    try:
        if len(content) > MAX_PLAYLIST_BYTES:
            raise PlaylistError(f"it is over the limit of {MAX_PLAYLIST_BYTES >> 20} MiB")
        is_dash = suffix_of(path) == "mpd"
        window = parse_dynamic(path, content, clock) if is_dash else parse_sliding(path, content)
    except PlaylistError as error:
        stated = _TARGET.search(content)
        window = Window((), int(stated[1]) if stated else 0, unused=str(error))
    target = min(max(window.target or _USUAL_TARGET, _TARGET_SECONDS[0]), _TARGET_SECONDS[1])
    return replace(window, target=target, ended=has_ended(path, content))
