"""Numbers the files that a live playlist lists, from one version to the next. It does no I/O."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from enum import Enum, auto
from math import inf

from codedcast_coding.formats.playlists.model import Segment, Track, Window
from codedcast_protocol.control.live import Listed

from .feeds import Role, Validator

# A player's copy of the playlist can be this many target durations old (RFC 8216, 6.2.2).
_RETIRED_TARGETS = 3
_MOST_LAG_SEGMENTS = 3  # A playlist that is further behind is taken for a new broadcast.
_SAME_START_SECONDS = 0.5  # An origin's nodes may round an MPD's start differently.


@dataclass(eq=False, slots=True)
class Item:
    """One file that a channel lists: a segment, an initialisation section or a key."""

    listed: Listed  # Sites know the file by this number and name.
    source: str  # This is the file's path with its full query.
    track: str | None  # Only a segment has a track.
    listed_at: float  # For a segment that follows from the clock, this is when it is complete.
    end: float = 0  # Such a segment ends this many seconds into the channel.
    role: Role = Role.MEDIA
    following: "Item | None" = None
    # Whether the segment's position had another name before, as when each version of the playlist
    # signs its URLs again.
    repeats: bool = False
    # This holds the file's validator and digest, once the file has been read.
    seen: tuple[Validator, bytes] | None = None
    has_changed: bool = False  # Whether two reads of the file have given different content.

    @property
    def number(self) -> int:
        return self.listed.number


class Order(Enum):
    """How a version of a playlist relates to the one before it."""

    LATER = auto()
    LAGGING = auto()  # It may be an earlier version of the same broadcast.
    RESTARTED = auto()


class Numbering:
    """Numbers a channel's files.

    A file keeps its number while it is listed at the same position, and for a little longer.
    """

    def __init__(self, numbers: Iterator[int], name_of: Callable[[str], str]) -> None:
        self._numbers, self._name_of = numbers, name_of
        # A segment's key is its track, position, name and range.
        self._current: dict[Hashable, Item] = {}
        self._retired: list[tuple[float, Item]] = []
        self._window = Window((), 0)
        # The keys are the files' numbers. Each update replaces this dict, and never modifies it.
        self.items: dict[int, Item] = {}
        self.paths: set[str] = set()

    def order(self, window: Window) -> Order:
        old, ends = self._window, window.ends
        if old.published and window.published and window.published < old.published:
            return Order.LAGGING
        if old.began and window.began and abs(window.began - old.began) > _SAME_START_SECONDS:
            return Order.RESTARTED
        # An MPD's positions are in seconds, while those of HLS count segments.
        step = 1 if window.began is None else window.target
        listed = (old.ends.keys() & ends.keys()) - old.ruled - window.ruled
        lags = [end - ends[track] for track, end in old.ends.items() if track in listed]
        if (behind := max([0, *lags])) > _MOST_LAG_SEGMENTS * step:
            return Order.RESTARTED
        lacks_end = old.ended > window.ended and not any(lag < 0 for lag in lags)
        return Order.LAGGING if behind or lacks_end else Order.LATER

    def witnesses(self, window: Window) -> list[Item]:
        """Return some files that were already read and that this window lists again.

        A restart of the encoder would have overwritten them, so reading them again detects it.
        """
        found = [self._current.get(key) for key, _, _ in self._headers(window)]
        for track in window.tracks:
            items = (self._current.get(self._key(track, s)) for s in reversed(track.segments))
            found.append(next((item for item in items if item and item.seen), None))
        return [item for item in dict.fromkeys(found) if item and item.seen]

    def renew(self, item: Item) -> None:
        """Make the next version give this file a new number."""
        self._current = {key: each for key, each in self._current.items() if each is not item}

    def clear(self) -> None:
        for item in self.items.values():
            item.following = None
        self._current, self._retired, self._window = {}, [], Window((), 0)

    def update(self, window: Window, now: float, elapsed: float = 0) -> None:
        """Number the files of a new window.

        If its segments follow from the clock, `elapsed` is the seconds for which the channel has
        run.
        """
        old, new, keys = self._current, dict[Hashable, Item](), set(window.keys)
        for key, path, span in self._headers(window):
            new[key] = item = new.get(key) or old.get(key) or self._item(path, span, None, now)
            item.source, item.role = path, Role.KEY if path in keys else Role.MEDIA
        for track in window.tracks:
            new.update(self._segments(track, now, elapsed if track.name in window.ruled else None))
        self._current, self._window = new, window
        until, ends = now + _RETIRED_TARGETS * window.target, window.ends
        self._retired = [each for each in self._retired if each[0] > now]
        # If the clock has been put back, segments that were listed too early are forgotten.
        self._retired += (
            (until, item)
            for key, item in old.items()
            if key not in new and not (item.end > elapsed and item.track in ends)
        )
        # If two files have the same name, the later one has overwritten the earlier one.
        ordered = *(item for _, item in self._retired), *new.values()
        by_name = {(item.listed.path, item.listed.offset): item for item in ordered}
        earlier, self.items = self.items, {item.number: item for item in by_name.values()}
        for number in earlier.keys() - self.items.keys():
            # Without this, an old version would keep all later items in memory.
            earlier[number].following = None
        self.paths = {path for path, _ in by_name}

    def _segments(
        self, track: Track, now: float, elapsed: float | None
    ) -> Iterator[tuple[Hashable, Item]]:
        # Earlier segments count as listed when they ended, so that a segment's age tells how far
        # behind the live edge it is.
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
            # The source is updated, because a token in its query may have been renewed.
            previous, item.source, item.following = item, segment.path, None
            yield key, item

    def _headers(self, window: Window) -> Iterator[tuple[Hashable, str, range | None]]:
        """Yield the keys and the initialisation sections, which have a name but no position."""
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
