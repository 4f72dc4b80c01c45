"""Numbering the files that a live playlist lists, from one version to the next. No I/O."""

import os
import posixpath
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from math import inf
from string import digits
from typing import NamedTuple

from codedcast_coding.formats.playlists.model import Segment, Track, Window
from codedcast_protocol.control.live import Listed

from .feeds import Validator

_RETIRED_TARGETS = 3  # A player's copy of the playlist can be this old (RFC 8216, 6.2.2).


@dataclass(eq=False, slots=True)
class Item:
    """One content that a channel lists: a segment, or a track's initialisation section."""

    listed: Listed  # As sites know it.
    source: str  # Its path with all of its query.
    track: str | None  # None for an initialisation section.
    listed_at: float
    following: "Item | None" = None
    repeats: bool = False  # Its place had another name, as when each version signs its URLs anew.
    seen: tuple[Validator, bytes] | None = None  # With its digest, once it has been read.

    @property
    def number(self) -> int:
        return self.listed.number


class Pattern(NamedTuple):
    """How a track's segments are named, so that the next is known before it is listed."""

    prefix: str
    suffix: str
    numbered: bool  # Whether a digit follows the prefix.
    newest: str

    def matches(self, path: str) -> bool:
        rest = path.removesuffix(".tmp")[len(self.prefix) :]
        fits = rest[:1].isdecimal() >= self.numbered and path.count("/") == self.newest.count("/")
        return fits and path.startswith(self.prefix) and rest.endswith(self.suffix)


class Numbering:
    """A file keeps its number while it is listed in the same place, and for a little longer."""

    def __init__(
        self, playlist: str, numbers: Iterator[int], name_of: Callable[[str], str]
    ) -> None:
        self._stem = posixpath.splitext(playlist)[0]
        self._numbers, self._name_of = numbers, name_of
        self._current: dict[Hashable, Item] = {}  # By track, place, name and range.
        self._retired: list[tuple[float, Item]] = []
        self._ends: dict[str, float] = {}  # Each track's newest place.
        self._began: float | None = None
        self.items: dict[int, Item] = {}  # By number. It is replaced, and never changed.
        self.paths: set[str] = set()
        self.patterns: set[Pattern] = set()

    def continues(self, window: Window) -> bool:
        """Whether it can be a later version of the same broadcast."""
        ends = ((self._ends.get(t.name), t.segments[-1].start) for t in window.tracks)
        other = None not in (window.began, self._began) and window.began != self._began
        return not (other or any(old is not None and new < old for old, new in ends))

    def awaits(self, path: str) -> bool:
        """Whether it is named as a segment that is yet to be listed."""
        later = (p for p in self.patterns if (len(path), path) > (len(p.newest), p.newest))
        return any(pattern.matches(path) for pattern in later)

    def witnesses(self) -> list[Item]:
        """An encoder that has restarted and caught up has overwritten one of these."""
        read = (item for item in self._current.values() if item.seen)
        return list({item.track or item.number: item for item in read}.values())

    def clear(self) -> None:
        for item in self.items.values():
            item.following = None
        self._current, self._retired, self._ends = {}, [], {}

    def update(self, window: Window, now: float) -> None:
        old, new = self._current, dict[Hashable, Item]()
        for track in window.tracks:
            for path in track.headers:
                key: Hashable = self._name_of(path), (span := track.header_spans.get(path))
                new[key] = item = new.get(key) or old.get(key) or self._item(path, span, None, now)
                item.source = path
            # Earlier ones count as listed when they ended, so that age tells how far back one is.
            at, previous = now - sum(segment.seconds for segment in track.segments), None
            for segment in track.segments:
                key, at = self._key(track, segment), at + segment.seconds
                item = old.get(key) or self._item(segment.path, segment.span, track.name, at)
                item.repeats |= key not in old and segment.start <= self._ends.get(track.name, -inf)
                if previous:
                    previous.following = item
                new[key] = previous = item
                item.source = segment.path  # A token in its query may have been renewed.
        self._current, self._began = new, window.began
        self._ends = {track.name: track.segments[-1].start for track in window.tracks}
        until = now + _RETIRED_TARGETS * window.target
        self._retired = [each for each in self._retired if each[0] > now]
        self._retired += ((until, item) for key, item in old.items() if key not in new)
        # Of two with one name, the later has overwritten the earlier.
        ordered = *(item for _, item in self._retired), *new.values()
        by_name = {(item.listed.path, item.listed.offset): item for item in ordered}
        earlier, self.items = self.items, {item.number: item for item in by_name.values()}
        for number in earlier.keys() - self.items.keys():
            earlier[number].following = None  # Or an old version would keep all later items.
        self.paths = {path for path, _ in by_name}
        self.patterns = {self._pattern(track) for track in window.tracks}

    def _key(self, track: Track, segment: Segment) -> Hashable:
        return track.name, segment.start, self._name_of(segment.path), segment.span

    def _item(self, path: str, span: range | None, track: str | None, at: float) -> Item:
        part = (span.start, span.stop - span.start) if span else ()
        return Item(Listed(next(self._numbers), self._name_of(path), *part), path, track, at)

    def _pattern(self, track: Track) -> Pattern:
        names = (self._name_of(track.segments[n].path).partition("?")[0] for n in (0, -1))
        (first, _), (last, suffix) = map(posixpath.splitext, names)
        common = os.path.commonprefix([first, last])  # noqa: RUF071
        # ffmpeg adds numbers to the playlist's name, which may end in a digit itself.
        prefix = max(common.rstrip(digits), self._stem * common.startswith(self._stem), key=len)
        return Pattern(prefix, suffix, last[len(prefix) :][:1].isdecimal(), last + suffix)
