"""Turning an access log's lines into requests, in bounded memory."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import count
from urllib.parse import unquote

from ...errors import InputError
from .log_formats import Entry, NestingError, Parser, logged_ranges, parsers
from .numbers import log_time
from .trace import Counts, Trace, check_files

MAX_NAMES = 1_000_000  # A library can have this many files.
_ORIGIN = re.compile(r"^https?://(?:[^/?#@]*+@)?([^/?#]*)", re.IGNORECASE)
_ESCAPE = re.compile(r"\\x([0-9a-fA-F]{2})")  # nginx and Apache log bytes above ASCII in this form.
_ANSWERED = ("200", "206", "304")
_MOST_DIGITS = 15  # A size with more digits than this is ignored.
_READING_SECONDS = 1800  # A range request after a longer pause begins a new reading.
_REREADING = 3  # A reader who seeks back and forth fetches up to this many times the file.
_MOST_READINGS = 100_000  # At least this many readings are tracked at once.


@dataclass(slots=True)
class _File:
    requests: int = 0
    whole: int = 0  # This is the largest 200 response. Its reader may have left before the end.
    ranges: int = 0  # This is the most that one reading fetched, perhaps with some bytes twice.
    part: int = 0  # This is the largest 206 response.
    reach: int = 0  # Ranges with logged offsets show that the file has at least this many bytes.
    number: int = -1  # This is the file's number in a trace.
    host: str = ""  # This is set only if the log gives whole URLs.

    @property
    def size(self) -> int:
        """Return the file's likely size, or 0 if the log does not show it."""
        believed = self.part <= self.whole and self.ranges <= _REREADING * self.whole
        return max(self.whole, self.reach, 0 if believed else self.ranges)


def url_path(url: str) -> str:
    path = url if url[:1] == "/" else _ORIGIN.sub("", url)
    path = path.partition("?")[0].partition("#")[0] or "/"
    return unquote(path, errors="surrogateescape") if "%" in path else path


def url_host(url: str) -> str:
    """Return a URL's host, or "" if it has none. HTTP and HTTPS count as the same host."""
    found = _ORIGIN.match(url)
    return found[1].lower().removesuffix(":80").removesuffix(":443") if found else ""


def looks_like_log(lines: list[str]) -> bool:
    if any(line.startswith(("#Fields:", '{"')) for line in lines):
        return True
    known = parsers()
    with suppress(NestingError):
        return any(known[0](line) or _try_others(known, line) for line in lines)
    return True


def _try_others(known: list[Parser], line: str) -> Entry | None:
    """Try all parsers but the first, and move one that understands the line to the front."""
    for place in range(1, len(known)):
        if entry := known[place](line):
            known.insert(0, known.pop(place))
            return entry
    return None


def _entries(lines: Iterable[str], notes: list[str]) -> Iterator[tuple[int, str, Entry]]:
    """Yield each GET that got a 200, 206 or 304, with its line's number and text."""
    broken = first_broken = ignored = number = 0
    known, found = parsers(), False
    try:
        for number, line in enumerate(lines, 1):
            if (entry := known[0](line) or _try_others(known, line)) is None:
                if line.strip() and line[0] != "#":
                    broken, first_broken = broken + 1, first_broken or number
            elif entry[2] == "GET" and entry[4] in _ANSWERED:
                found = True
                yield number, line, entry
            else:
                ignored += 1
    except NestingError as error:
        raise InputError(f"line {number}: {error}") from None
    if not (found or ignored):
        raise InputError("no line of the log has a request's URL and status in a known format")
    if not found:
        raise InputError("the log has no successful GET request")
    if broken:
        notes.append(f"skipped {broken:,} broken lines, the first at line {first_broken}")
    if ignored:
        notes.append(f"left out {ignored:,} requests that were not successful GETs")


def _readings(
    lines: Iterable[str], files: dict[str, _File], notes: list[str]
) -> Iterator[tuple[int, Entry, _File, bool, Sequence[tuple[int, int]]]]:
    """Yield the requests that begin a reading of a file, and those with ranges at known offsets.

    A player's other ranges only add to the file's size. This loop runs for every line, so it makes
    few calls and looks each name up once.
    """
    # For each client and name, this has the last request's time and the reading's bytes so far.
    recent: dict[int, tuple[str, int]] = {}
    older, first_host, proxied = recent.copy(), "", False
    for number, line, entry in _entries(lines, notes):
        time, client, _, name, status, sent = entry
        host = ""
        if name[:1] != "/" or "?" in name or "%" in name or "#" in name or "\\" in name:
            host = url_host(name)
            name = url_path(_ESCAPE.sub(r"%\1", name) if "\\" in name else name)
            if host and host != (first_host := first_host or host):
                name, host, proxied = f"http://{host}{name}", "", True
        size = int(sent) if sent.isdecimal() and len(sent) <= _MOST_DIGITS else 0
        if (file := files.get(name)) is None:
            file = files[name] = _File(host=host and first_host)
        begins, key = True, hash((client, name))
        ranges: Sequence[tuple[int, int]] = ()
        if status == "206":
            for offset, length in (ranges := logged_ranges(line, size)):
                file.reach = max(file.reach, max(offset, 0) + length)
            size = 0 if ranges else size
            file.part = max(file.part, size)
            if before := recent.get(key) or older.get(key):
                begins = _apart(time, before[0]) > _READING_SECONDS
                size += 0 if begins else before[1]
            file.ranges = max(file.ranges, size)
        elif status == "304":
            size = 0
        elif size > file.whole:
            file.whole = size
        recent[key] = time, size
        if len(recent) > _MOST_READINGS:
            recent, older = {}, recent
        if begins or ranges:
            yield number, entry, file, begins, ranges
    # A log of one host's URLs gives bare paths. If there were several hosts, the first host's paths
    # get its name now.
    for name in [name for name, file in files.items() if file.host] if proxied else ():
        files[f"http://{first_host}{name}"] = files.pop(name)


def _apart(time: str, other: str) -> float:
    try:
        return abs(log_time(time) - log_time(other))
    except InputError:
        return 0


def read_log(lines: Iterable[str]) -> Counts:
    files, notes, thinned = dict[str, _File](), list[str](), False
    for _, _, file, begins, _ in _readings(lines, files, notes):
        file.requests += begins
        if len(files) > MAX_NAMES:
            # Among equal counts, the newest names stay: they had the least time to be repeated.
            for name in sorted(files, key=lambda name: files[name].requests)[: MAX_NAMES // 2]:
                del files[name]
            thinned = True
    if thinned:
        notes.append(f"it has over {MAX_NAMES:,} names, so the rarest were left out")
    sizes = {name: file.size for name, file in files.items() if file.size}
    return Counts({name: file.requests for name, file in files.items()}, sizes, notes)


def read_log_trace(lines: Iterable[str]) -> Trace:
    """Read a log as a trace, in which each reading with a body is a download.

    The download covers the logged ranges, or the whole file if no ranges are logged.
    """
    # For each client and file, this is the index of the last range in `trace.ranges`.
    latest: dict[tuple[str, int], int] = {}
    trace, files, numbers = Trace(), dict[str, _File](), count()
    for line, entry, file, begins, ranges in _readings(lines, files, trace.notes):
        try:
            if file.number < 0:
                check_files(len(files))
                file.number = -1 if entry[4] == "304" else next(numbers)
            for offset, length in ranges:
                place = None if begins else latest.get((entry[1], file.number))
                if len(latest) > _MOST_READINGS:
                    latest.clear()
                place = _add_range(trace, entry, file, range(offset, offset + length), place)
                latest[entry[1], file.number], begins = place, False
            if not ranges and entry[4] != "304":
                trace.add_numbered(log_time(entry[0]), entry[1], file.number)
        except InputError as error:
            raise InputError(f"line {line}: {error}") from None
    if not trace.times:
        raise InputError("every request was answered with 304, so there is nothing to replay")
    for name in sorted(files, key=lambda name: files[name].number):
        if (file := files.pop(name)).number >= 0:
            trace.enlarge(name, file.size)
    return trace


def _add_range(trace: Trace, entry: Entry, file: _File, span: range, before: int | None) -> int:
    """Add a range to the trace, and return its index.

    If it starts where the range `before` ended, extend that range instead.
    """
    ranges, length = trace.ranges, span.stop - span.start
    if before is not None and ranges.offsets[before] + ranges.lengths[before] == span.start > 0:
        ranges.lengths[before] += length
        return before
    trace.add_numbered(log_time(entry[0]), entry[1], file.number)
    return ranges.add(len(trace.times) - 1, span.start, length, follows=before is not None)
