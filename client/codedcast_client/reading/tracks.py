"""Remembers the playlists that the gateway has served lately, and where their segments are.

This module does no I/O.
"""

from bisect import bisect_right
from collections import OrderedDict
from typing import NamedTuple

from codedcast_coding.formats.playlists import Playlist, Segment, Track

# This many segments take about 40 MB, and cover a hundred long films in one rendition each.
_MOST_SEGMENTS = 150_000
_PLAYLIST_WEIGHT = 20  # A playlist itself takes as much memory as this many segments.


class Position(NamedTuple):
    track: Track
    number: int
    # This has the title and the kind of media. A player switches between the tracks of one family.
    family: tuple[str, str]

    @property
    def segment(self) -> Segment:
        return self.track.segments[self.number]


class _Run(NamedTuple):
    """Holds the segments of a track that are in one file."""

    playlist: str
    track: Track
    first: int
    stop: int


class Tracks:
    """Maps a request for a file, or a range of one, to its segment in a known playlist."""

    def __init__(self) -> None:
        self._playlists: OrderedDict[str, tuple[bytes, Playlist]] = OrderedDict()
        self._runs: dict[str, _Run] = {}
        # This has the family of each playlist that a master playlist names.
        self._families: dict[str, tuple[str, str]] = {}
        self._weight = 0

    def knows(self, path: str, version: bytes) -> bool:
        return path in self._playlists and self._playlists[path][0] == version

    def learn(self, path: str, version: bytes, playlist: Playlist) -> None:
        self._forget(path)
        self._playlists[path] = version, playlist
        self._weight += _weight(playlist)
        self._families.update((name, (path, kind)) for name, kind in playlist.variants)
        # A track that is one whole file is read like any other file.
        for track in (track for track in playlist.tracks if len(track.segments) > 1):
            first = 0
            for index, segment in enumerate(track.segments):
                first = first if segment.path == track.segments[first].path else index
                self._runs[segment.path] = _Run(path, track, first, index + 1)
        while self._weight > _MOST_SEGMENTS and len(self._playlists) > 1:
            self._forget(next(iter(self._playlists)))

    def has_segment(self, path: str) -> bool:
        return path in self._runs

    def locate(self, path: str, span: range) -> Position | None:
        """Return the segment that a request for these bytes is for, or None if there is none."""
        if (run := self._runs.get(path)) is None:
            return None
        index, segments = run.first, run.track.segments
        if segments[index].span:
            index = bisect_right(segments, span.start, run.first, run.stop, key=_offset) - 1
            own = segments[max(index, 0)].span
            if index < run.first or not (own and span.start in own and span.stop <= own.stop):
                return None
        self._playlists.move_to_end(run.playlist)
        family = self._families.get(run.playlist, (run.playlist, run.track.kind))
        return Position(run.track, index, family)

    def _forget(self, path: str) -> None:
        if path not in self._playlists:
            return
        _, playlist = self._playlists.pop(path)
        self._weight -= _weight(playlist)
        for name, _ in playlist.variants:
            self._families.pop(name, None)
        for segment in (segment for track in playlist.tracks for segment in track.segments):
            if (run := self._runs.get(segment.path)) and run.playlist == path:
                del self._runs[segment.path]


def _offset(segment: Segment) -> int:
    return segment.span.start if segment.span else 0


def _weight(playlist: Playlist) -> int:
    segments = sum(len(track.segments) for track in playlist.tracks)
    return _PLAYLIST_WEIGHT + len(playlist.variants) + segments
