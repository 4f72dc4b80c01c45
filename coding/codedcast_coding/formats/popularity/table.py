"""Read a table of names and counts, however a spreadsheet or a person saved it.

`read_table` finds the header, and tells which columns hold the name, the count and the size.
"""

import re
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

from ...errors import InputError
from .columns import (
    FRACTION_WORDS,
    HINT,
    NO_COLUMNS,
    NamedColumns,
    column_of,
    has_titles,
    read_sizes,
    role_of,
    words,
)
from .numbers import is_number, parse_time, read_column
from .rows import BLANKS, HEADER_ROWS, TOTAL, Row, separators, split, whole_marks
from .trace import Counts

MAX_ROWS, MAX_CHARACTERS = 2_000_000, 500_000_000
_UNIQ_WIDTHS = 7, 4  # GNU's and BSD's `uniq -c` pad their counts to these widths.
_INDEX_WORDS = {"rank", "ranking", "position", "id", "index", "no", "nr", "row", "year"}


class Columns(NamedTuple):
    name: int
    requests: int
    size: int | None


_NAMING = "give --name-column and --count-column, as numbers from 1"


def read_table(source: Iterable[str], named: NamedColumns = NO_COLUMNS) -> Counts:
    lines = _within_limits(source)
    separator = separators(lines)[0]
    rows, counts = list(split(lines, separator)), Counts()
    named = named.applying_to(rows[:HEADER_ROWS])
    if not any(named.options) and separator == " " and _counts_come_first(lines, rows):
        named = NamedColumns("2", "1")
        counts.notes.append("took the counts from the left, as `uniq -c` prints them")
    header, skipped, rows = (
        _find_named_header(rows, named) if any(named.options) else _find_header(rows)
    )
    if skipped:
        counts.notes.append(f"skipped the title on line {skipped[0].line}")
    columns = _choose_columns(header, rows, named, counts.notes)
    wide = bool(named.name) and min((len(r.cells) for r in rows), default=0) > columns.name + 1
    if separator == " " and not wide and columns.name > max(columns.requests, columns.size or 0):
        last = columns.name  # As in the output of `uniq -c`, the rest of the line is the name.
        rows = [Row(row.line, [*row.cells[:last], " ".join(row.cells[last:])]) for row in rows]
    rows = _data_rows(
        rows, header, columns, counts.notes, ragged=bool(named.name and named.requests)
    )
    three_digits = (re.fullmatch(r"\d{3}", row.cell(columns.size or 0)) for row in rows)
    if not (header or named.size) and separator == "," and columns.size and all(three_digits):
        raise InputError(
            f"line {rows[0].line}: the last number could be a size, or the end of a count with a "
            "thousands mark; add the header name,count,size, or put quotes around the counts"
        )

    whole = whole_marks(separator)
    fractional = header and set(words(header.cell(columns.requests))) & set(FRACTION_WORDS)
    cells = [(row.line, row.cell(columns.requests)) for row in rows]
    requests = read_column(cells, "count", "," * (separator == ",") if fractional else whole)
    sizes: dict[int, int] = {}  # The sizes are keyed by line number.
    if (column := columns.size) is not None:
        cells = [(r.line, text) for r in rows if (text := r.cell(column)).lower() not in BLANKS]
        values = read_sizes(cells, header.cell(column) if header else "", whole)
        sizes = {line: value for (line, _), value in zip(cells, values, strict=True)}
    names = [row.cell(columns.name) for row in rows]
    everything = sum(
        n for name, n in zip(names, requests, strict=True) if not TOTAL.fullmatch(name)
    )
    section, repeats = 0.0, 0
    for row, name, count in zip(rows, names, requests, strict=True):
        # A file may well be called "total", so skip the row only if it is the sum of others.
        sums = (everything, section) if TOTAL.fullmatch(name) else ()
        if any(abs(count - total) <= 0.01 * count for total in sums):
            counts.notes.append(f"skipped the total on line {row.line}")
            section = 0
        elif not name:
            raise InputError(f"line {row.line}: the name is missing")
        else:
            section, repeats = section + count, repeats + (name in counts.counts)
            counts.add(name, count, sizes.get(row.line))
    titles = [cell.casefold() for cell in header.cells] if header else []
    if "released" in titles and titles.index("released") not in columns:
        _read_releases(rows, columns.name, titles.index("released"), counts, whole)
    if repeats:
        counts.notes.append(f"added up {repeats:,} rows that repeat a name")
    return counts


def _read_releases(rows: list[Row], names: int, column: int, counts: Counts, whole: str) -> None:
    """Read the release times into `counts`.

    Only `replay` needs this column, so a cell that is not a time must not make the table fail.
    """
    rows = [row for row in rows if row.cell(names) in counts.counts]
    cells = [(r.line, text) for r in rows if (text := r.cell(column)).lower() not in BLANKS]
    cells = [(line, "0" if re.fullmatch(r"-[0-9.,]+", text) else text) for line, text in cells]
    numbers, times = [cell for cell in cells if is_number(cell[1])], dict[int, float]()
    with suppress(InputError):
        values = read_column(numbers, "release", whole)
        times.update(zip(dict(numbers), values, strict=True))
    for line, text in set(cells) - set(numbers):
        with suppress(InputError):
            times[line] = parse_time(text)[0]
    for row in (row for row in rows if row.line in times):
        counts.release(row.cell(names), times[row.line])
    unread = [line for line, _ in cells if line not in times]
    if unread:
        counts.notes.append(
            f"took {len(unread):,} files as released already, since that column has no time for "
            f"them; the first is at line {unread[0]}"
        )


def _within_limits(source: Iterable[str]) -> list[str]:
    lines, size = [], 0
    for line in source:
        lines.append(line)
        if len(lines) > MAX_ROWS or (size := size + len(line)) > MAX_CHARACTERS:
            raise InputError(
                f"a table is limited to {MAX_ROWS:,} rows and {MAX_CHARACTERS // 10**6} MB, "
                "and this is no access log in a known format"
            )
    return lines


def _counts_come_first(lines: list[str], rows: list[Row]) -> bool:
    """Return whether rows of two whole numbers are `uniq -c` output, with the count first.

    Raise InputError if either number could be the count.
    """
    if not rows or not all(len(r.cells) == 2 and all(map(str.isdecimal, r.cells)) for r in rows):
        return False
    texts = [lines[row.line - 1].rstrip() for row in rows]
    for width in _UNIQ_WIDTHS if any(text[0] == " " for text in texts) else ():
        if texts == [f"{row.cells[0]:>{width}} {row.cells[1]}" for row in rows]:
            return True
    left, right = ([int(row.cells[n][:18]) for row in rows] for n in (0, 1))
    ranked = [column == sorted(column, reverse=True) for column in (left, right)]
    if len(set(left)) < len(set(right)) or (ranked[0] and not ranked[1]):
        raise InputError(f"line {rows[0].line}: either number could be the count; {_NAMING}")
    return False


def _data_rows(
    rows: list[Row], header: Row | None, columns: Columns, notes: list[str], *, ragged: bool
) -> list[Row]:
    """Drop comments, repeated headers, footers and rows without a count.

    A row with too many cells may hide its count, and is refused, unless the table is `ragged`.
    """
    width = len(header.cells) if header else max(c for c in columns if c is not None) + 1
    last = max((row.line for row in rows if row.is_data), default=0)
    kept, uncounted = [], []
    for row in rows:
        name, count = row.cell(columns.name), row.cell(columns.requests)
        if header and row.cells == header.cells:
            continue
        if row.is_comment:
            continue
        lone = len(row.cells) == 1 and (not name or row.is_remark)
        units = header and row is rows[0] and not name and not row.is_data
        if units or (row.line > last and lone):
            notes.append(f"skipped the remark on line {row.line}")
        elif len(row.cells) > width and (
            header or (not ragged and any(map(is_number, row.cells[width:])))
        ):
            raise InputError(
                f"line {row.line}: {len(row.cells)} cells where {width} are expected; "
                "put quotes around names and numbers that contain the separator"
                + ("" if header else f", or {_NAMING}")
            )
        elif count.lower() in BLANKS and count[:1] != "#":
            uncounted.append(row.line)
        else:
            kept.append(row)
    if not kept:
        raise InputError(f"no row has a count in column {columns.requests + 1}")
    if uncounted:
        notes.append(
            f"skipped {len(uncounted):,} rows without a count, the first at line {uncounted[0]}"
        )
    return kept


def _find_header(rows: list[Row]) -> tuple[Row | None, list[Row], list[Row]]:
    """Return the header or None, the caption rows above it, and the rows below it."""
    place = None
    for number, row in enumerate(rows[:HEADER_ROWS]):
        if row.is_data and place is not None:
            break
        if not row.is_data and {"name", "count"} <= {r[0] for r in map(role_of, row.cells) if r}:
            place = number
    first = next((number for number, row in enumerate(rows) if row.is_data), None)
    if place is None and first:
        above = rows[first - 1].cells
        # A first row like "a.mp4,many" is a bad count, and must not pass for a header.
        if len(above) >= 2 and not any(re.search(r"\w\.\w|^/", cell) for cell in above):
            place = first - 1
    if place is not None:
        return rows[place], rows[:place], rows[place + 1 :]
    if first is None:
        where = f"line {rows[0].line}: " if rows else ""
        raise InputError(f"{where}no row has a name and a count, and this is no access log")
    while first and len(rows[first - 1].cells) == len(rows[first].cells):
        first -= 1
    return None, rows[:first], rows[first:]


def _find_named_header(
    rows: list[Row], named: NamedColumns
) -> tuple[Row | None, list[Row], list[Row]]:
    """Return the same as `_find_header`, when options name some of the columns."""
    if titles := named.titles:
        for place, row in enumerate(rows[:HEADER_ROWS]):
            if has_titles(row, titles):
                return row, rows[:place], rows[place + 1 :]
        raise InputError(f"no header has the titles {', '.join(map(repr, sorted(titles)))}")
    if named.requests is None:
        return _find_header(rows)
    column = column_of(named.requests, None)
    first = next((n for n, row in enumerate(rows) if is_number(row.cell(column))), None)
    if first is None:
        raise InputError(f"no row has a number in column {column + 1}, which is to be the count")
    titled = [n for n in range(first) if rows[n].cell(column).lower() not in BLANKS]
    if not titled:
        return None, [], rows
    return rows[titled[-1]], rows[: titled[-1]], rows[titled[-1] + 1 :]


def _choose_columns(
    header: Row | None, rows: list[Row], named: NamedColumns, notes: list[str]
) -> Columns:
    given = [column_of(each, header) if each else None for each in named.options]
    if len(taken := {n for n in given if n is not None}) < len(given) - given.count(None):
        raise InputError("two options name the same column")
    if given[0] is not None and given[1] is not None:
        return Columns(given[0], given[1], given[2])
    sample = [row for row in rows[:500] if row.is_data]
    if not sample:
        where = rows[0].line if rows else header.line if header else 1
        raise InputError(f"line {where}: no row below the header has a name and a numeric count")
    titles = header or Row(sample[0].line, [])
    width = len(titles.cells) or Counter(len(row.cells) for row in sample).most_common()[0][0]
    filled = [n for n in range(width) if n not in taken and any(row.cell(n) for row in sample)]
    numeric = [n for n in filled if 2 * sum(is_number(r.cell(n)) for r in sample) > len(sample)]
    roles = {n: role for n in range(width) if n not in taken and (role := role_of(titles.cell(n)))}

    def sure(role: str, among: list[int] | range) -> list[int]:
        ranks = {n: roles[n][1] for n in among if n in roles and roles[n][0] == role}
        return [n for n, rank in ranks.items() if rank == min(ranks.values()) < HINT]

    def only(role: str, options: list[int]) -> int:
        if len(options) != 1:
            which = " and ".join(str(n + 1) for n in options[:4]) + " and more" * (len(options) > 4)
            problem = f"columns {which} could each be" if options else "no column can be"
            raise InputError(
                f"line {titles.line}: {problem} the {role}; {_NAMING}, "
                "or title the columns name, count and size"
            )
        return options[0]

    sizes = sure("size", range(width)) if given[2] is None else [given[2]]
    size = only("size", sizes) if sizes else None
    counts = sure("count", range(width)) if given[1] is None else [given[1]]
    names = [n for n in filled if n not in numeric and n not in counts and n != size]
    if not names:  # The names are numbers.
        free = [n for n in filled if n not in counts and n != size]
        names = [n for n in free if "rank" not in words(titles.cell(n))][:1]
    name = only("name", sure("name", names) or names) if given[0] is None else given[0]

    rest = [n for n in numeric if n not in (name, size)]
    rest = [n for n in rest if _INDEX_WORDS.isdisjoint(words(titles.cell(n)))]
    rest = [n for n in rest if not (_numbers_rows(sample, n) and (len(rest) > 1 or n < name))]
    if not (header or counts or sizes) and len(rest) == 2 and name < rest[0]:
        return Columns(name, *rest)  # Assume the documented order: name, count, size.
    count = only("count", counts or rest)
    if header and not (counts and {name, count, size} >= set(filled)):
        notes.append(
            f"took names from {header.cell(name)!r} and counts from {header.cell(count)!r}"
        )
    return Columns(name, count, size)


def _numbers_rows(rows: list[Row], column: int) -> bool:
    cells = [row.cell(column) for row in rows]
    return len(rows) > 2 and any(cells == [str(n + s) for n in range(len(rows))] for s in (0, 1))
