"""Live playlists: which segments one version of such a playlist lists."""

import re
from dataclasses import replace

from .dash import parse_dynamic
from .hls import parse_sliding
from .model import MAX_PLAYLIST_BYTES, PlaylistError, Window, suffix_of

_DYNAMIC = re.compile(rb"""<(?:\w+:)?MPD\b[^>]*\btype\s*=\s*["']dynamic""")
_FINISHED = re.compile(rb"^#EXT-X-(ENDLIST|PLAYLIST-TYPE:\s*VOD)", re.MULTILINE)
_LOW_LATENCY = re.compile(
    rb"^#EXT-X-(PART|PART-INF|PRELOAD-HINT|SERVER-CONTROL|RENDITION-REPORT):.*\n?", re.MULTILINE
)
_TARGET_SECONDS = 0.5, 60.0  # The least and the most that are believed. Timeouts go by it.


def is_live(path: str, content: bytes) -> bool:
    """Whether it says that more is to come. It is far quicker than parsing."""
    if suffix_of(path) == "mpd":
        return bool(_DYNAMIC.search(content))
    return b"#EXTINF" in content and not _FINISHED.search(content)


def without_parts(content: bytes) -> bytes:
    """Low-latency HLS as ordinary HLS, which lists whole segments only."""
    return _LOW_LATENCY.sub(b"", content) if b"#EXT-X-PART-INF" in content else content


def parse_window(path: str, content: bytes, now: float) -> Window:
    """Also of a channel's last version. `now` is seconds since 1970. Raises PlaylistError."""
    if len(content) > MAX_PLAYLIST_BYTES:
        raise PlaylistError(f"it is over the limit of {MAX_PLAYLIST_BYTES >> 20} MiB")
    is_dash = suffix_of(path) == "mpd"
    window = parse_dynamic(path, content, now) if is_dash else parse_sliding(path, content)
    target = min(max(window.target, _TARGET_SECONDS[0]), _TARGET_SECONDS[1])
    return replace(window, target=target, ended=not is_live(path, content))
