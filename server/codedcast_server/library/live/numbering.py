"""Numbering the files that a live playlist lists, from one version to the next. No I/O."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from enum import Enum, auto
from math import inf

from codedcast_coding.formats.playlists.model import Segment, Track, Window
from codedcast_protocol.control.live import Listed

from .feeds import Role, Validator

_RETIRED_TARGETS = 3  # A player's copy of the playlist can be this old (RFC 8216, 6.2.2).
_MOST_LAG_SEGMENTS = 3  # A playlist that is further behind is taken for a new broadcast.
_SAME_START_SECONDS = 0.5  # An origin's nodes may round an MPD's start differently.


@dataclass(eq=False, slots=True)
class Item:
    """One content that a channel lists: a segment, an initialisation section or a key."""

    listed: Listed  # Sites know it by this.
    source: str  # This is its path with all of its query.
    track: str | None  # Only a segment has one.
    listed_at: float  # Where segments follow from the clock, this is when it is complete.
    end: float = 0  # There it also ends so many seconds into the channel.
    role: Role = Role.MEDIA
    following: "Item | None" = None
    repeats: bool = False  # Its place had another name, as when each version signs its URLs anew.
    seen: tuple[Validator, bytes] | None = None  # It has these, with its digest, once it is read.
    has_changed: bool = False  # Two reads of it have given different content.

    @property
    def number(self) -> int:
        return self.listed.number


class Order(Enum):
    """How a version of a playlist stands to the one before it."""

    LATER = auto()
    LAGGING = auto()  # It may be an earlier version of the same broadcast.
    RESTARTED = auto()


class Numbering:
    """A file keeps its number while it is listed in the same place, and for a little longer."""

    def __init__(self, numbers: Iterator[int], name_of: Callable[[str], str]) -> None:
        self._numbers, self._name_of = numbers, name_of
        self._current: dict[Hashable, Item] = {}  # The keys are track, place, name and range.
        self._retired: list[tuple[float, Item]] = []
        self._window = Window((), 0)
        self.items: dict[int, Item] = {}  # They are by number. This is replaced, and never changed.
        self.paths: set[str] = set()

    def order(self, window: Window) -> Order:
        old, ends = self._window, window.ends
        if old.published and window.published and window.published < old.published:
            return Order.LAGGING
        if old.began and window.began and abs(window.began - old.began) > _SAME_START_SECONDS:
            return Order.RESTARTED
        # An MPD's places are seconds, and those of HLS count segments.
        step = 1 if window.began is None else window.target
        listed = (old.ends.keys() & ends.keys()) - old.ruled - window.ruled
        lags = [end - ends[track] for track, end in old.ends.items() if track in listed]
        if (behind := max([0, *lags])) > _MOST_LAG_SEGMENTS * step:
            return Order.RESTARTED
        lacks_end = old.ended > window.ended and not any(lag < 0 for lag in lags)
        return Order.LAGGING if behind or lacks_end else Order.LATER

    def witnesses(self, window: Window) -> list[Item]:
        """Return files that this window lists again. A restart would have overwritten them."""
        found = [self._current.get(key) for key, _, _ in self._headers(window)]
        for track in window.tracks:
            items = (self._current.get(self._key(track, s)) for s in reversed(track.segments))
            found.append(next((item for item in items if item and item.seen), None))
        return [item for item in dict.fromkeys(found) if item and item.seen]

    def renew(self, item: Item) -> None:
        """The next version gives this file a new number."""
        self._current = {key: each for key, each in self._current.items() if each is not item}

    def clear(self) -> None:
        for item in self.items.values():
            item.following = None
        self._current, self._retired, self._window = {}, [], Window((), 0)

    def update(self, window: Window, now: float, elapsed: float = 0) -> None:
        """Where segments follow from the clock, the channel has run for `elapsed` seconds."""
        old, new, keys = self._current, dict[Hashable, Item](), set(window.keys)
        for key, path, span in self._headers(window):
            new[key] = item = new.get(key) or old.get(key) or self._item(path, span, None, now)
            item.source, item.role = path, Role.KEY if path in keys else Role.MEDIA
        for track in window.tracks:
            new.update(self._segments(track, now, elapsed if track.name in window.ruled else None))
        self._current, self._window = new, window
        until, ends = now + _RETIRED_TARGETS * window.target, window.ends
        self._retired = [each for each in self._retired if each[0] > now]
        # If the clock has been put back, what was listed too early is simply forgotten.
        self._retired += (
            (until, item)
            for key, item in old.items()
            if key not in new and not (item.end > elapsed and item.track in ends)
        )
        # Of two with one name, the later has overwritten the earlier.
        ordered = *(item for _, item in self._retired), *new.values()
        by_name = {(item.listed.path, item.listed.offset): item for item in ordered}
        earlier, self.items = self.items, {item.number: item for item in by_name.values()}
        for number in earlier.keys() - self.items.keys():
            earlier[number].following = None  # Or an old version would keep all later items.
        self.paths = {path for path, _ in by_name}

    def _segments(
        self, track: Track, now: float, elapsed: float | None
    ) -> Iterator[tuple[Hashable, Item]]:
        # Earlier ones count as listed when they ended, so that age tells how far back one is.
        at, previous = now - sum(segment.seconds for segment in track.segments), None
        newest = self._window.ends.get(track.name, -inf)
        for segment in track.segments:
            key, at = self._key(track, segment), at + segment.seconds
            if not segment.path:
                continue
            if (item := self._current.get(key)) is None:
                item = self._item(segment.path, segment.span, track.name, at)
                item.repeats = segment.start <= newest
            if elapsed is not None:
                item.end = segment.start + segment.seconds
                item.listed_at = now + item.end - elapsed
            if previous:
                previous.following = item
            # A token in its query may have been renewed.
            previous, item.source, item.following = item, segment.path, None
            yield key, item

    def _headers(self, window: Window) -> Iterator[tuple[Hashable, str, range | None]]:
        """Give the keys and the initialisation sections. These have no place, but only a name."""
        sections = (
            (p, track.header_spans.get(p)) for track in window.tracks for p in track.headers
        )
        for path, span in (*((key, None) for key in window.keys), *sections):
            yield (self._name_of(path), span), path, span

    def _key(self, track: Track, segment: Segment) -> Hashable:
        return track.name, segment.start, segment.path and self._name_of(segment.path), segment.span

    def _item(self, path: str, span: range | None, track: str | None, at: float) -> Item:
        part = (span.start, span.stop - span.start) if span else ()
        return Item(Listed(next(self._numbers), self._name_of(path), *part), path, track, at)
