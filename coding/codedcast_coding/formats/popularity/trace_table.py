"""Read a table of requests. It can be long, so its rows are streamed."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice

from ...errors import InputError
from .columns import HINT, MAX_SIZE, NamedColumns, column_of, read_sizes, role_of, unit_of, words
from .numbers import is_number, parse_time
from .rows import HEADER_ROWS, TOTAL, Row, separators, split, whole_marks
from .trace import Trace

_NEEDED = ("time", "name", "size")
_PLAYING = ("seconds", "from", "watched")
_ROLES = ("time", "client", "name", "size", *_PLAYING)
# These other titles are accepted, the surest first. Names and sizes have the same titles as in
# tables of popularity.
_OTHER_TITLES = {
    "time": ("timestamp", "time stamp", "ts", "datetime", "date time", "date"),
    "client": ("client id", "client ip", "site", "user", "user id", "ip", "remote addr"),
}
_MAX_PLAYING_SECONDS = 7 * 86_400
_ROW_LINES = 2  # A row may span this many lines. A longer quoted cell would swallow requests.
_DECIMAL_COMMA = re.compile(r"\d+,\d+")

Places = dict[str, int]  # This maps each role to its column.


def read_trace_table(head: Sequence[str], lines: Iterable[str], named: NamedColumns) -> Trace:
    """Read a trace from `lines`. `head` is a copy of the first lines, used to find the header."""
    if not any(line.strip() for line in head):
        raise InputError("the file is empty, so there is nothing to replay")
    separator, header, places = _find_header(head, named)
    trace = Trace(titles={cell.casefold() for cell in header.cells})
    trace.anonymous = "client" not in places
    rows = split(lines, separator, _ROW_LINES)
    for row in rows if header.cells else ():
        if row.line >= header.line:
            break
        if not (trace.notes or row.is_comment):
            trace.notes.append(f"skipped the title on line {row.line}")
    _Reading(trace, header, places, separator).take(rows)
    if not trace.times:
        raise InputError(f"line {header.line}: no request follows the header")
    if not any(trace.sizes):
        raise InputError("no request has a size, so there is nothing to replay")
    return trace


def _find_header(head: Sequence[str], named: NamedColumns) -> tuple[str, Row, Places]:
    """Return the separator, the header and the column of each role.

    The header has no cells if options give every column by its number.
    """
    candidates: list[tuple[str, Row]] = []
    for separator in separators(head):
        with suppress(InputError):
            candidates += ((separator, r) for r in islice(split(head, separator), HEADER_ROWS))
    lacking, line = list(_NEEDED), 1
    for separator, row in candidates:
        if row.is_data:
            continue
        places = {role: n for role, n in _places(row, named).items() if n < len(row.cells)}
        if not (missing := [role for role in _NEEDED if role not in places]):
            _check_header(row, places, named)
            return separator, row, places
        if len(missing) < len(lacking):
            lacking, line = missing, row.line
    numbered = _places(nothing := Row(line, []), named)
    if candidates and numbered.keys() >= set(_NEEDED):
        _check_header(nothing, numbered, named)
        fitting = (each for each, row in candidates if len(row.cells) > max(numbered.values()))
        return next(fitting, candidates[0][0]), nothing, numbered
    raise InputError(
        f"line {line}: the header lacks {', '.join(lacking)}; a trace is an access log, or a table "
        "of time, client, name, size and optionally seconds, from and watched. "
        f"--{lacking[0]}-column names a column by its title or number"
    )


def _options(named: NamedColumns) -> dict[str, str]:
    given = {"time": named.time, "client": named.client, "name": named.name, "size": named.size}
    return {role: option for role, option in given.items() if option}


def _places(header: Row, named: NamedColumns) -> Places:
    titles, options = [" ".join(words(cell)) for cell in header.cells], _options(named)
    exact, places = [cell.casefold() for cell in header.cells], Places()
    for role, option in options.items():
        # An option that may be meant for a table of popularity gives way to the usual title.
        if role in exact and option.casefold() in named.optional:
            continue
        if option.isdecimal() or option.casefold() in exact:
            places[role] = column_of(option, header)
    for role in (role for role in _ROLES if role not in places):
        free = [n for n in range(len(titles)) if n not in places.values()]
        ranks = {n: (exact[n] != role, _rank(header.cells[n], titles[n], role)) for n in free}
        if ranks and (best := min(ranks.values()))[1] < HINT:
            places[role] = next(n for n in free if ranks[n] == best)
    return places


def _rank(cell: str, title: str, role: str) -> int:
    """Return how surely a column has this role. A lower rank is surer."""
    known = role, *_OTHER_TITLES.get(role, ())
    if title in known:
        return known.index(title) - len(known)
    found = role_of(cell)
    return found[1] if found and found[0] == role else HINT


def _check_header(header: Row, places: Places, named: NamedColumns) -> None:
    titles = [cell.casefold() for cell in header.cells]
    for role, option in _options(named).items():
        if not (option.isdecimal() or option.casefold() in (*titles, *named.optional)):
            raise InputError(f"line {header.line}: the header lacks {option!r}, for the {role}")
    for role, column in places.items():
        title, numbered = header.cell(column).casefold(), _options(named).get(role, "").isdecimal()
        if title and titles.count(title) > 1 and not numbered:
            raise InputError(f"line {header.line}: two columns are called {title}")
    if len(set(places.values())) < len(places):
        raise InputError("two options name the same column")


class _Reading:
    """A reader that adds a table's rows to a trace."""

    def __init__(self, trace: Trace, header: Row, places: Places, separator: str) -> None:
        self._trace, self._header, self._separator = trace, header, separator
        self._columns = [places.get(role) for role in _ROLES]
        self._size_title = header.cell(places["size"])
        self._unit = unit_of(self._size_title)
        # Sizes with marks or units are read together at the end, which settles the decimal mark.
        # This maps each such size, by name and text, to its line.
        self._odd_sizes: dict[tuple[str, str], int] = {}
        self._dated: bool | None = None
        self._point = ""  # This is the decimal mark that the times use.

    def take(self, rows: Iterator[Row]) -> None:
        trace, remark = self._trace, None
        for row in rows:
            try:
                self._add(row)
            except InputError as error:
                if row.cells == self._header.cells or row.is_comment:
                    continue
                if self._is_total(row):
                    trace.notes.append(f"skipped the total on line {row.line}")
                    continue
                fault = InputError(f"line {row.line}: {error}")
                if not row.is_remark or re.match(r"\W?\d", row.cells[0]):
                    raise fault from None
                trace.notes.append(f"skipped the remark on line {row.line}")
                remark = remark or fault
            else:
                if remark and len(trace.times) > 1:  # Remarks stand above or below the requests.
                    raise remark
                remark = None
        cells = [(line, text) for (_, text), line in self._odd_sizes.items()]
        sizes = read_sizes(cells, self._size_title, whole_marks(self._separator))
        for (name, _), size in zip(self._odd_sizes, sizes, strict=True):
            trace.enlarge(name, size)

    def _add(self, row: Row) -> None:
        if len(row.cells) > len(self._header.cells) > 0:
            raise InputError(
                f"{len(row.cells)} cells where the header has {len(self._header.cells)}; "
                "put quotes around names and numbers that contain the separator"
            )
        time, client, name, size, *played = (
            "" if n is None else row.cell(n) for n in self._columns
        )
        needed = time, client or self._trace.anonymous, name, size
        if not all(needed):
            raise InputError(f"the {_ROLES[[*map(bool, needed)].index(False)]} is missing")
        moment, is_date = parse_time(time if ":" in time else self._with_point(time))
        if self._dated is not None and self._dated != is_date:
            raise InputError(f"the time {time!r} mixes dates and seconds; use one throughout")
        seconds, start, watched = (
            self._seconds(text, role) if text else None
            for text, role in zip(played, _PLAYING, strict=True)
        )
        plain = int(size) * self._unit if size.isdecimal() and len(size) < 20 else None
        if plain is None or plain > MAX_SIZE:
            self._odd_sizes.setdefault((name, size), row.line)
            plain = 0
        self._trace.add(moment, client, name, plain, seconds or 0, start or 0, watched)
        self._dated = is_date

    def _is_total(self, row: Row) -> bool:
        """Return whether a row is a row of totals.

        Such a row has no time, and has either a word like "Total" or nothing but numbers.
        """
        time, client, name = ("" if n is None else row.cell(n) for n in self._columns[:3])
        labels = [cell for cell in (time, client, name) if cell and not is_number(cell)]
        return (
            not is_number(time) and all(map(TOTAL.fullmatch, labels)) and bool(labels or not name)
        )

    def _seconds(self, text: str, what: str) -> float:
        try:
            value = float(self._with_point(text))
        except ValueError:
            raise InputError(
                f"the {what} {text[:40]!r} is not a number like 1234 or 1234.5"
            ) from None
        if not 0 <= value <= _MAX_PLAYING_SECONDS:
            raise InputError(f"the {what} {text[:40]!r} is not from 0 to {_MAX_PLAYING_SECONDS:,}")
        return value

    def _with_point(self, text: str) -> str:
        """Return seconds with a decimal point. A table with semicolons may use a decimal comma."""
        comma = self._separator == ";" and _DECIMAL_COMMA.fullmatch(text)
        if mark := "," if comma else "." * ("." in text):
            if self._point not in ("", mark):
                raise InputError(f"{text!r} has another decimal mark than the seconds before it")
            self._point = mark
        return text.replace(",", ".") if comma else text
