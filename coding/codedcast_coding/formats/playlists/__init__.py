"""HLS and DASH playlists: which files a player will ask for, in what order, and when."""

import re

from .dash import parse_dash
from .hls import parse_hls
from .model import MAX_PLAYLIST_BYTES, Playlist, PlaylistError, Segment, Track

__all__ = ["Playlist", "PlaylistError", "Segment", "Track", "may_be_playlist", "parse_playlist"]


def may_be_playlist(path: str, size: int) -> bool:
    return 0 < size <= MAX_PLAYLIST_BYTES and _suffix(path) is not None


def _suffix(path: str) -> str | None:
    """The query of an origin's playlist may follow it."""
    found = re.search(r"\.(m3u8?|mpd)([?#][^/]*)?$", path.lower())
    return found[1] if found else None


def parse_playlist(path: str, content: bytes) -> Playlist:
    """Raises PlaylistError if it cannot be understood, or points outside the library."""
    if len(content) > MAX_PLAYLIST_BYTES:
        raise PlaylistError(f"it is over the limit of {MAX_PLAYLIST_BYTES >> 20} MiB")
    return (parse_dash if _suffix(path) == "mpd" else parse_hls)(path, content)
