"""HLS and DASH playlists: which files a player will ask for, in what order, and when."""

from .dash import parse_dash
from .hls import parse_hls
from .model import MAX_PLAYLIST_BYTES, Playlist, PlaylistError, Segment, Track, suffix_of

__all__ = ["Playlist", "PlaylistError", "Segment", "Track", "may_be_playlist", "parse_playlist"]


def may_be_playlist(path: str, size: int = 1) -> bool:
    return 0 < size <= MAX_PLAYLIST_BYTES and suffix_of(path) is not None


def parse_playlist(path: str, content: bytes) -> Playlist:
    """Parse an HLS or DASH playlist.

    Raise PlaylistError if it cannot be understood, or if it points outside the library.
    """
    if len(content) > MAX_PLAYLIST_BYTES:
        raise PlaylistError(f"it is over the limit of {MAX_PLAYLIST_BYTES >> 20} MiB")
    return (parse_dash if suffix_of(path) == "mpd" else parse_hls)(path, content)
