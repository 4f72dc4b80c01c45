"""What a table or a log says: counts by file, or a trace of who asked for what, and when."""

import csv
import re
from array import array
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain
from math import isfinite

from ...errors import InputError
from .numbers import parse_time

_COLUMNS = ("time", "client", "name", "size")
_PLAYING = ("seconds", "from", "watched")  # These are optional.
MAX_REQUESTS, MAX_FILES = 50_000_000, 2_000_000
_MAX_BYTES = 1 << 50
_MAX_PLAYING_SECONDS = 7 * 86_400


@dataclass
class Counts:
    """Requests by file name, sizes in bytes where known, and remarks for the person who asked."""

    counts: dict[str, float] = field(default_factory=dict)
    sizes: dict[str, int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def add(self, name: str, count: float, size: int | None) -> None:
        self.counts[name] = self.counts.get(name, 0) + count
        if size is not None and size > self.sizes.get(name, -1):
            self.sizes[name] = size


@dataclass
class Trace:
    """Requests as columns, in the order of their lines. Clients and files are numbered."""

    times: "array[float]" = field(default_factory=lambda: array("d"))
    clients: "array[int]" = field(default_factory=lambda: array("I"))
    files: "array[int]" = field(default_factory=lambda: array("I"))
    seconds: "array[float]" = field(default_factory=lambda: array("f"))  # 0 for a download.
    # By request, for those that play a part: where it starts and how long it lasts, in seconds.
    parts: dict[int, tuple[float, float]] = field(default_factory=dict)
    names: dict[str, int] = field(default_factory=dict)
    sizes: list[int] = field(default_factory=list)  # The largest seen of each file.
    notes: list[str] = field(default_factory=list)
    _clients: dict[str, int] = field(default_factory=dict)

    def add(
        self,
        time: float,
        client: str,
        name: str,
        size: int,
        seconds: float = 0,
        start: float = 0,
        watched: float | None = None,
    ) -> None:
        """Playing stops at the film's end at the latest."""
        if start or watched is not None:
            if start >= seconds:
                raise InputError(
                    f"playing starts at {start:g} s, which is not within the {seconds:g} seconds"
                    if seconds
                    else "from and watched need the film's length, in the column seconds"
                )
            left = seconds - start
            self.parts[len(self.times)] = start, left if watched is None else min(watched, left)
        self.add_numbered(time, client, self.enlarge(name, size), seconds)

    def add_numbered(self, time: float, client: str, file: int, seconds: float = 0) -> None:
        if len(self.times) == MAX_REQUESTS:
            raise InputError(f"a trace is limited to {MAX_REQUESTS:,} requests")
        self.times.append(time)
        if (number := self._clients.get(client)) is None:
            number = self._clients[client] = len(self._clients)
        self.clients.append(number)
        self.files.append(file)
        self.seconds.append(seconds)

    def enlarge(self, name: str, size: int) -> int:
        """The file has at least this size. Returns its number."""
        number = self.names.setdefault(name, len(self.names))
        if number == len(self.sizes):
            check_files(number + 1)
            self.sizes.append(size)
        elif size > self.sizes[number]:
            self.sizes[number] = size
        return number


def check_files(files: int) -> None:
    if files > MAX_FILES:
        raise InputError(f"a trace is limited to {MAX_FILES:,} different files")


def read_trace_table(lines: Iterable[str]) -> Trace:
    trace, rows = Trace(), _rows(line + "\n" for line in lines)
    line, header = next(rows, (1, []))
    titles = [title.lower() for title in header]
    if missing := [title for title in _COLUMNS if title not in titles]:
        raise InputError(
            f"line {line}: the header lacks {', '.join(missing)}; a trace is an access log, or a "
            "table of time, client, name, size and optionally seconds, from and watched"
        )
    if twice := [title for title in (*_COLUMNS, *_PLAYING) if titles.count(title) > 1]:
        raise InputError(f"line {line}: two columns are called {twice[0]}")
    places = [titles.index(title) if title in titles else None for title in (*_COLUMNS, *_PLAYING)]
    dated = None
    for line, cells in rows:
        if cells == header:
            continue
        try:
            if len(cells) > len(header) and any(cells[len(header) :]):
                raise InputError(f"{len(cells)} cells where the header has {len(header)}")
            found = ("" if n is None or n >= len(cells) else cells[n] for n in places)
            time, client, name, size, *played = found
            if not (time and client and name and size):
                raise InputError(f"the {_COLUMNS[(time, client, name, size).index('')]} is missing")
            moment, is_date = parse_time(time)
            if dated is not None and dated != is_date:
                raise InputError(f"the time {time!r} mixes dates and seconds; use one throughout")
            seconds, start, watched = (
                _number(text, title, _MAX_PLAYING_SECONDS) if text else None
                for text, title in zip(played, _PLAYING, strict=True)
            )
            trace.add(moment, client, name, _size(size), seconds or 0, start or 0, watched)
            dated = is_date
        except InputError as error:
            raise InputError(f"line {line}: {error}") from None
    if not trace.times:
        raise InputError(f"line {line}: no request follows the header")
    if not any(trace.sizes):
        raise InputError("no request has a size, so there is nothing to replay")
    return trace


def _rows(lines: Iterator[str]) -> Iterator[tuple[int, list[str]]]:
    skipped, first = 0, next(lines, None)
    while first is not None and re.match(r'\s*$|\s*#|"?sep=', first):
        skipped, first = skipped + 1, next(lines, None)
    if first is None:
        return
    separator = max(",;\t|", key=first.count) if re.search(r"[,;\t|]", first) else " "
    reader = csv.reader(chain([first], lines), delimiter=separator, skipinitialspace=True)
    line = skipped + 1
    try:
        for raw in reader:
            cells = [cell.strip() for cell in raw]
            if reader.line_num + skipped > line + 1:
                raise InputError(f"line {line}: a quote is opened and never closed")
            if any(cells) and not re.match(r"#(\s|$)", cells[0]):
                yield line, cells
            line = skipped + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"line {line}: {error}") from None


def _size(text: str) -> int:
    size = _number(text, "size", _MAX_BYTES)
    # 1.000 may be a thousand, written with a mark.
    if not size.is_integer() or re.search(r"[1-9]\d*\.\d{3}$", text):
        raise InputError(f"the size {text!r} is not a plain whole number of bytes")
    return int(size)


def _number(text: str, what: str, most: float) -> float:
    try:
        value = float(text)
    except ValueError:
        raise InputError(f"the {what} {text[:40]!r} is not a number like 1234 or 1234.5") from None
    if not (isfinite(value) and 0 <= value <= most):
        raise InputError(f"the {what} {text[:40]!r} is not from 0 to {most:,}")
    return value
