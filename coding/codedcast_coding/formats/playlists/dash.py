"""DASH manifests, ISO/IEC 23009-1: templates, timelines, lists, and tracks of one file."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import UTC, datetime
from math import ceil, inf
from typing import NamedTuple
from xml.etree.ElementTree import Element, ParseError, TreeBuilder, XMLParser

from .model import (
    MAX_SEGMENTS,
    Playlist,
    PlaylistError,
    Segment,
    Track,
    Window,
    check_count,
    is_span,
    resolve,
    resolve_file,
)

_MAX_DEPTH = 32
_MOST_DEPTH_SECONDS = (
    1800.0  # Of a window that follows from the clock. It is listed anew each time.
)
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
    segments: list[Segment] = field(default_factory=list)
    headers: dict[str, range | None] = field(default_factory=dict)


class _Clock(NamedTuple):
    """For a dynamic MPD, in seconds since its start: the oldest that it offers, and now."""

    oldest: float
    now: float


def parse_dash(path: str, content: bytes) -> Playlist:
    with _understood():
        if (root := _root(content)).get("type", "static") != "static":
            raise PlaylistError("it is not a static MPD")
        return Playlist(_tracks(path, root, None))


def parse_dynamic(path: str, content: bytes, now: float) -> Window:
    """Where it gives only a rule, the segments up to `now` are listed, and the one being made."""
    with _understood():
        root, began, clock = _root(content), None, None
        if root.get("type") == "dynamic":
            date = datetime.fromisoformat(root.attrib["availabilityStartTime"].strip())
            began = date.replace(tzinfo=date.tzinfo or UTC).timestamp()
            depth = min(_seconds(root.get("timeShiftBufferDepth")) or inf, _MOST_DEPTH_SECONDS)
            clock = _Clock(now - began - depth, now - began)
        tracks = _tracks(path, root, clock)
        timed = next(root.iter("SegmentTimeline"), next(root.iter("SegmentURL"), None)) is not None
        open_ended = not timed or any(run.get("r", "").startswith("-") for run in root.iter("S"))
        target = max(segment.seconds for track in tracks for segment in track.segments)
        return Window(tracks, target, began, by_clock=open_ended and clock is not None)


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


def _tracks(path: str, root: Element, clock: _Clock | None) -> tuple[Track, ...]:
    drafts: dict[tuple[str, str], _Draft] = {}
    total = characters = 0
    if len(root.findall("Period/AdaptationSet/Representation")) > _MAX_TRACKS:
        raise PlaylistError(f"it has more than {_MAX_TRACKS:,} representations")
    if _inherited(root) > _MAX_INHERITED:
        raise PlaylistError(f"its representations inherit more than {_MAX_INHERITED:,} elements")
    for period, start, seconds in _periods(root):
        for group in period.iterfind("AdaptationSet"):
            for own in group.iterfind("Representation"):
                media = own.get("mimeType") or group.get("mimeType") or "video"
                kind = group.get("contentType") or media.partition("/")[0]
                # A representation that goes on in the next period is one track.
                draft = drafts.setdefault((kind, own.get("id", "")), _Draft())
                source = _Representation(path, [root, period, group, own], seconds)
                draft.headers.update(source.headers())
                for segment in source.segments(start, clock):
                    check_count(total := total + 1)
                    if (characters := characters + len(segment.path)) > _MAX_PATH_CHARACTERS:
                        raise PlaylistError(
                            f"its paths have over {_MAX_PATH_CHARACTERS:,} characters"
                        )
                    draft.segments.append(segment)
    tracks = tuple(
        Track(
            f"{path}#{kind}/{name}",
            kind,
            tuple(draft.segments),
            tuple(draft.headers),
            {file: span for file, span in draft.headers.items() if span and is_span(span)},
        )
        for (kind, name), draft in drafts.items()
        if draft.segments
    )
    if not tracks:
        raise PlaylistError("it has no segments")
    return tracks


def _inherited(root: Element) -> int:
    total = 0
    levels = ("Period/AdaptationSet/", [root]), ("AdaptationSet/", root.findall("Period"))
    for way, elements in (*levels, ("", root.findall("Period/AdaptationSet"))):
        for each in elements:
            rules = (*each.findall("SegmentTemplate"), *each.findall("SegmentList"))
            size = len(each) + sum(1 for rule in rules for _ in rule.iter())
            total += size * len(each.findall(way + "Representation"))
    return total


def _periods(root: Element) -> Iterator[tuple[Element, float, float | None]]:
    """Each with its start and its length, if that is known."""
    periods, start = root.findall("Period"), 0.0
    for period, following in zip(periods, [*periods[1:], None], strict=False):
        start = _seconds(period.get("start")) or start
        end = root.get("mediaPresentationDuration") if following is None else following.get("start")
        seconds = _seconds(period.get("duration"))
        if seconds is None and (until := _seconds(end)) is not None:
            seconds = until - start
        yield period, start, seconds
        start += seconds or 0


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

    def __init__(self, path: str, levels: list[Element], seconds: float | None) -> None:
        self._base, self._own, self._seconds = path, levels[-1], seconds
        self._rules: list[Element] = []  # The most specific last.
        for level in levels:
            self._base = resolve(self._base, level.findtext("BaseURL", ""))
            self._rules += level.findall("SegmentTemplate")[:1] or level.findall("SegmentList")[:1]
        self._values = {name: value for rule in self._rules for name, value in rule.items()}
        if not self._rules and self._base == path:
            raise PlaylistError("a representation names no file")

    def headers(self) -> Iterator[tuple[str, range | None]]:
        if "initialization" in self._values:
            yield self._expand(self._values["initialization"], 0, 0), None
        for header in self._children("Initialization")[:1]:
            yield resolve_file(self._base, header.get("sourceURL", "")), _span(header.get("range"))

    def segments(self, start: float, clock: _Clock | None) -> Iterator[Segment]:
        if not self._rules:
            yield Segment(resolve_file(self._base, ""), start, self._seconds or 0)
            return
        scale, origin = self._integer("timescale", 1), self._integer("presentationTimeOffset", 0)
        urls, first = self._children("SegmentURL"), self._integer("startNumber", 1)
        most = len(urls) or self._integer("endNumber", 1 << 62) - first + 1
        reach = clock and [origin + (each - start) * scale for each in clock]
        for n, time, ticks in self._times(scale, origin, len(urls), reach):
            if n >= most:
                return
            when = start + (time - origin) / scale, ticks / scale
            if not urls:
                yield Segment(self._expand(self._values["media"], first + n, time), *when)
                continue
            span = _span(urls[n].get("mediaRange"))
            yield Segment(resolve_file(self._base, urls[n].get("media", "")), *when, span)

    def _times(
        self, scale: int, origin: int, listed: int, reach: list[float] | None
    ) -> Iterator[tuple[int, int, int]]:
        """Each segment's index, time and length. All is in ticks, the clock's `reach` too."""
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
                if reach:
                    until = reach[1] if until is None else min(until, reach[1])
                    skipped = max(int((reach[0] - time) // ticks), 0)
                if until is None:
                    raise PlaylistError("a period has no end")
                count = max(ceil((until - time) / ticks), 0)
            check_count(count - skipped)
            for n in range(skipped, count):
                yield index + n, time + n * ticks, ticks
            index, time = index + count, time + count * ticks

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
