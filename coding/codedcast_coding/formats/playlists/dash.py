"""DASH manifests, ISO/IEC 23009-1: templates, timelines, lists, and tracks of one file."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from math import ceil, inf
from typing import NamedTuple
from xml.etree.ElementTree import Element, ParseError, TreeBuilder, XMLParser

from .model import (
    MAX_SEGMENTS,
    SERIES_MARK,
    Playlist,
    PlaylistError,
    Segment,
    Series,
    Track,
    Window,
    check_count,
    is_span,
    paced,
    resolve,
    resolve_file,
)

Clock = Callable[[float], float]  # Given an MPD's start, it returns the seconds since then.

_MAX_DEPTH = 32
_MOST_DEPTH_SECONDS = 1800.0  # A window that follows from the clock is listed anew each time.
_MAX_TRACKS = 1000
_MAX_TEMPLATE = 512
_MAX_ATTRIBUTES = 100
_MAX_INHERITED = 5_000_000  # Each representation looks through the elements above it.
_MAX_PATH_CHARACTERS = 200 * MAX_SEGMENTS
_NUMBER = r"([0-9]{1,12}(?:\.[0-9]*)?)"
_DURATION = re.compile(
    rf"P(?:0+Y)?(?:0+M)?(?:{_NUMBER}D)?(?:T(?:{_NUMBER}H)?(?:{_NUMBER}M)?(?:{_NUMBER}S)?)?"
)
_FIELD = re.compile(r"\$(\w*)(?:%0([0-9]{1,2})d)?\$")


class _Builder(TreeBuilder):
    """Drops namespaces, and refuses what could swell: entities and deep nesting."""

    _depth = 0

    def doctype(self, name: str, public: str, system: str) -> None:
        raise PlaylistError("it has a DOCTYPE")

    def start(self, tag: str, attrs: dict[str, str], /) -> Element:
        self._depth += 1
        if self._depth > _MAX_DEPTH:
            raise PlaylistError(f"it is nested more than {_MAX_DEPTH} deep")
        if len(attrs) > _MAX_ATTRIBUTES:
            raise PlaylistError(f"an element has more than {_MAX_ATTRIBUTES} attributes")
        return super().start(tag.rpartition("}")[2], attrs)

    def end(self, tag: str, /) -> Element:
        self._depth -= 1
        return super().end(tag.rpartition("}")[2])


@dataclass
class _Draft:
    kind: str
    segments: list[Segment] = field(default_factory=list)
    headers: dict[str, range | None] = field(default_factory=dict)


class _Reach(NamedTuple):
    """A dynamic MPD offers the segments between these times, in seconds since its start."""

    oldest: float
    now: float


@dataclass
class _Live:
    """What is found in a live MPD besides its tracks."""

    reach: _Reach | None  # The last version of a live MPD is static, and has none.
    series: list[Series] = field(default_factory=list)
    ruled: set[str] = field(default_factory=set)
    longest: float = 0  # No segment of a series lasts longer.
    unused: str = ""


def parse_dash(path: str, content: bytes) -> Playlist:
    with _understood():
        if (root := _root(content)).get("type", "static") != "static":
            raise PlaylistError("it is not a static MPD")
        if not (tracks := _tracks(path, root, None)):
            raise PlaylistError("it has no segments")
        return Playlist(tracks)


def parse_dynamic(path: str, content: bytes, clock: Clock) -> Window:
    """Where an MPD gives only a rule, list the segments up to the one after that being made."""
    with _understood():
        root, began, live = _root(content), None, _Live(None)
        if root.get("type") == "dynamic":
            now = clock(began := _date(root.attrib["availabilityStartTime"]))
            depth = min(_seconds(root.get("timeShiftBufferDepth")) or inf, _MOST_DEPTH_SECONDS)
            live.reach = _Reach(now - depth, now)
        tracks, published = _tracks(path, root, live), None
        with suppress(ValueError, KeyError):
            published = _date(root.attrib["publishTime"])
        lengths = (segment.seconds for track in paced(tracks) for segment in track.segments)
        target = max(lengths, default=live.longest)
        about = tracks, target, began, published, tuple(live.series)
        return Window(*about, unused=live.unused, ruled=frozenset(live.ruled))


@contextmanager
def _understood() -> Iterator[None]:
    try:
        yield
    except PlaylistError:
        raise
    except (ParseError, ValueError, LookupError, ArithmeticError) as error:
        raise PlaylistError(f"it is malformed ({str(error)[:100]})") from None


def _root(content: bytes) -> Element:
    parser = XMLParser(target=_Builder())
    parser.feed(content)
    root: Element = parser.close()
    if root.tag != "MPD":
        raise PlaylistError("it is not an MPD")
    return root


def _date(text: str) -> float:
    date = datetime.fromisoformat(text.strip())
    return date.replace(tzinfo=date.tzinfo or UTC).timestamp()


def _tracks(path: str, root: Element, live: _Live | None) -> tuple[Track, ...]:
    """A `live` MPD may have representations that are left out, such as those on other hosts."""
    drafts: dict[str, _Draft] = {}
    total = characters = 0
    for (kind, own), levels, start, seconds in _representations(root, bool(live and live.reach)):
        draft = drafts.setdefault(name := f"{path}#{kind}/{own}", _Draft(kind))
        earlier_series = len(live.series) if live else 0
        try:
            with _understood():
                source = _Representation(path, levels, start, seconds)
                draft.headers.update(source.headers())
                for segment in source.segments(live):
                    check_count(total := total + 1)
                    if (characters := characters + len(segment.path)) > _MAX_PATH_CHARACTERS:
                        raise PlaylistError(
                            f"its paths have over {_MAX_PATH_CHARACTERS:,} characters"
                        )
                    draft.segments.append(segment)
        except PlaylistError as error:
            if live is None:
                raise
            live.unused = live.unused or str(error)
        else:
            if live:  # The last period decides how a track goes on.
                (live.ruled.add if len(live.series) > earlier_series else live.ruled.discard)(name)
    return tuple(
        Track(
            name,
            draft.kind,
            tuple(draft.segments),
            tuple(draft.headers),
            {file: span for file, span in draft.headers.items() if span and is_span(span)},
        )
        for name, draft in drafts.items()
        if draft.segments
    )


def _representations(
    root: Element, is_dynamic: bool
) -> Iterator[tuple[tuple[str, str], list[Element], float, float | None]]:
    """Give each one's track, its element with those above it, and its period's start and length."""
    if len(root.findall("Period/AdaptationSet/Representation")) > _MAX_TRACKS:
        raise PlaylistError(f"it has more than {_MAX_TRACKS:,} representations")
    if _inherited(root) > _MAX_INHERITED:
        raise PlaylistError(f"its representations inherit more than {_MAX_INHERITED:,} elements")
    for period, start, seconds in _periods(root, is_dynamic):
        seen = Counter[tuple[str, str]]()
        for group in period.iterfind("AdaptationSet"):
            for own in group.iterfind("Representation"):
                media = own.get("mimeType") or group.get("mimeType") or "video"
                kind, name = group.get("contentType") or media.partition("/")[0], own.get("id", "")
                # An id that goes on in the next period is the same track. One that is repeated
                # within a period is another.
                seen[kind, name] += 1
                name += f" {seen[kind, name]}" * (seen[kind, name] > 1)
                yield (kind, name), [root, period, group, own], start, seconds


def _inherited(root: Element) -> int:
    total = 0
    levels = ("Period/AdaptationSet/", [root]), ("AdaptationSet/", root.findall("Period"))
    for way, elements in (*levels, ("", root.findall("Period/AdaptationSet"))):
        for each in elements:
            rules = (*each.findall("SegmentTemplate"), *each.findall("SegmentList"))
            size = len(each) + sum(1 for rule in rules for _ in rule.iter())
            total += size * len(each.findall(way + "Representation"))
    return total


def _periods(root: Element, is_dynamic: bool) -> Iterator[tuple[Element, float, float | None]]:
    """Give each period with its start and its length, if that is known."""
    periods, start, has_start = root.findall("Period"), 0.0, True
    for period, following in zip(periods, [*periods[1:], None], strict=False):
        if (own := _seconds(period.get("start"))) is not None:
            start = own
        elif is_dynamic and not has_start:
            continue  # The period is announced early, and has no time yet (5.3.2.1).
        end = root.get("mediaPresentationDuration") if following is None else following.get("start")
        seconds = _seconds(period.get("duration"))
        if (until := _seconds(end)) is not None and (seconds is None or following is not None):
            seconds = min(until - start, inf if seconds is None else seconds)
        yield period, start, seconds
        start, has_start = start + (seconds or 0), seconds is not None


def _seconds(duration: str | None) -> float | None:
    if duration is None:
        return None
    if (found := _DURATION.fullmatch(duration.strip())) is None:
        raise PlaylistError(f"{duration[:40]!r} is not a duration")
    units = zip(found.groups(), (86400, 3600, 60, 1), strict=True)
    return sum(float(number or 0) * unit for number, unit in units)


def _span(text: str | None) -> range | None:
    low, _, high = (text or "").partition("-")
    return range(int(low), int(high) + 1) if low else None


class _Representation:
    """One representation in one period, with what it inherits from the levels above it."""

    def __init__(
        self, path: str, levels: list[Element], start: float, seconds: float | None
    ) -> None:
        self._base, self._own, self._start, self._seconds = path, levels[-1], start, seconds
        self._rules: list[Element] = []  # The most specific rule is the last.
        for level in levels:
            self._base = resolve(self._base, level.findtext("BaseURL", ""))
            self._rules += level.findall("SegmentTemplate")[:1] or level.findall("SegmentList")[:1]
        self._values = {name: value for rule in self._rules for name, value in rule.items()}
        if not self._rules and self._base == path:
            raise PlaylistError("a representation names no file")
        self._scale = self._integer("timescale", 1)
        self._origin = self._integer("presentationTimeOffset", 0)

    def headers(self) -> Iterator[tuple[str, range | None]]:
        if "initialization" in self._values:
            yield self._expand(self._values["initialization"], 0, 0), None
        for header in self._children("Initialization")[:1]:
            yield resolve_file(self._base, header.get("sourceURL", "")), _span(header.get("range"))

    def segments(self, live: _Live | None) -> Iterator[Segment]:
        if not self._rules:
            yield Segment(resolve_file(self._base, ""), self._start, self._seconds or 0)
            return
        urls, first = self._children("SegmentURL"), self._integer("startNumber", 1)
        most = len(urls) or self._integer("endNumber", 1 << 62) - first + 1
        for n, time, ticks in self._times(len(urls), live):
            if n >= most:
                return
            when = self._seconds_at(time), ticks / self._scale
            if not urls:
                yield Segment(self._expand(self._values["media"], first + n, time), *when)
                continue
            span = _span(urls[n].get("mediaRange"))
            yield Segment(resolve_file(self._base, urls[n].get("media", "")), *when, span)

    def _times(self, listed: int, live: _Live | None) -> Iterator[tuple[int, int, int]]:
        """Give each segment's index, and its time and length in ticks."""
        scale, origin = self._scale, self._origin
        end = None if self._seconds is None else origin + round(self._seconds * scale)
        runs = self._children("SegmentTimeline/S")
        if not runs:
            repeats = str(listed - 1) if listed else "-1"
            runs = [Element("S", t=str(origin), d=self._values["duration"], r=repeats)]
        index = time = 0
        for run, following in zip(runs, [*runs[1:], None], strict=True):
            time, ticks = int(run.get("t", time)), int(run.attrib["d"])
            count, skipped = int(run.get("r", 0)) + 1, 0
            if count <= 0:  # It repeats until the next run, or the end of the period.
                until: float | None = end if following is None else int(following.attrib["t"])
                if live and live.reach:
                    if not listed:
                        live.series.append(self._series(index, time, ticks, until))
                        live.longest = max(live.longest, ticks / scale)
                    oldest, now = (origin + (each - self._start) * scale for each in live.reach)
                    until = min(inf if until is None else until, now + ticks)
                    skipped = max(int((oldest - time) // ticks), 0)
                if until is None:
                    raise PlaylistError("a period has no end")
                count = max(ceil((until - time) / ticks), 0)
            check_count(count - skipped)
            for n in range(skipped, count):
                yield index + n, time + n * ticks, ticks
            index, time = index + count, time + count * ticks

    def _series(self, index: int, time: int, ticks: int, until: float | None) -> Series:
        """Describe a run that begins with the segment of this index and time."""
        template, seconds = self._values["media"], ticks / self._scale
        is_timed, mark = "$Time" in template, int(SERIES_MARK)
        first = time if is_timed else self._integer("startNumber", 1) + index
        unit, start = 1 / self._scale if is_timed else seconds, self._seconds_at(time)
        limits = start, inf if until is None else self._seconds_at(until) + seconds
        sample = self._expand(template, mark, mark)
        return Series(sample, start + seconds - first * unit, unit, limits)

    def _seconds_at(self, time: float) -> float:
        return self._start + (time - self._origin) / self._scale

    def _expand(self, template: str, number: int, time: int) -> str:
        own = self._own
        values = {"": "$", "Number": str(number), "Time": str(time)}
        values |= {"RepresentationID": own.get("id", ""), "Bandwidth": own.get("bandwidth", "")}
        if len(template) + len(values["RepresentationID"] + values["Bandwidth"]) > _MAX_TEMPLATE:
            raise PlaylistError(f"a template is over the limit of {_MAX_TEMPLATE:,} characters")
        url = _FIELD.sub(lambda found: values[found[1]].zfill(int(found[2] or 0)), template)
        return resolve_file(self._base, url)

    def _children(self, path: str) -> list[Element]:
        return next((found for rule in reversed(self._rules) if (found := rule.findall(path))), [])

    def _integer(self, name: str, default: int) -> int:
        return int(self._values.get(name, default))
