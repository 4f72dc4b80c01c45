"""Learns how a channel's segments are named, to recognise one before it is listed.

This module does no I/O.
"""

import os
import posixpath
from collections.abc import Callable, Iterator
from string import digits
from typing import NamedTuple

from codedcast_coding.formats.playlists.model import SERIES_MARK, Window

# A track has one pattern for each of its latest folders, since advertisements, for example, may be
# in another folder.
_MOST_PATTERNS = 4
_MOST_DIGITS = 20


class Pattern(NamedTuple):
    """What the names of a track's segments in one folder have in common."""

    prefix: str
    suffix: str
    numbered: bool  # Whether a digit follows the prefix.
    newest: str

    def matches(self, path: str) -> bool:
        rest = path.removesuffix(".tmp")[len(self.prefix) :]
        fits = rest[:1].isdecimal() >= self.numbered and path.count("/") == self.newest.count("/")
        return fits and path.startswith(self.prefix) and rest.endswith(self.suffix)

    def awaits(self, path: str) -> bool:
        """Return whether a path is named like a later segment than the newest."""
        return (len(path), path) > (len(self.newest), self.newest) and self.matches(path)


def patterns_of(playlist: str, window: Window, name_of: Callable[[str], str]) -> Iterator[Pattern]:
    stem = posixpath.splitext(playlist)[0]
    for track in window.tracks:
        groups: dict[tuple[str, str], tuple[str, str]] = {}
        for path in (each.path.partition("?")[0] for each in track.segments if each.path):
            key = posixpath.dirname(path), posixpath.splitext(path)[1]
            groups[key] = groups.pop(key, (path,))[0], path
        for ends in list(groups.values())[-_MOST_PATTERNS:]:
            (first, _), (last, suffix) = (
                posixpath.splitext(name_of(each).partition("?")[0]) for each in ends
            )
            common = os.path.commonprefix([first, last])  # noqa: RUF071
            # ffmpeg adds numbers to the playlist's name, which may end in a digit itself.
            prefix = max(common.rstrip(digits), stem * common.startswith(stem), key=len)
            yield Pattern(prefix, suffix, last[len(prefix) :][:1].isdecimal(), last + suffix)


class Templates:
    """Matches a name against an MPD's segment templates, regardless of the current time."""

    def __init__(self, window: Window, name_of: Callable[[str], str]) -> None:
        self._series = [(s, *name_of(s.sample).partition(SERIES_MARK)) for s in window.series]

    def find(self, name: str) -> tuple[str, float] | None:
        """Return the segment's path with its full query, and its end in the channel's seconds."""
        for series, before, mark, after in self._series:
            number = name[len(before) : len(name) - len(after)]
            is_number = number.isascii() and number.isdecimal() and len(number) <= _MOST_DIGITS
            fits = mark and is_number and name == before + number + after
            if fits and (end := series.end_of(int(number))) is not None:
                return series.sample.replace(SERIES_MARK, number), end
        return None
