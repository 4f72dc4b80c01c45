"""Read a table of names and counts, however a spreadsheet or a person saved it."""

import csv
import re
from collections import Counter
from collections.abc import Iterable

from ...errors import InputError
from ..sizes import SIZE_UNITS
from .columns import (
    BLANKS,
    FRACTION_WORDS,
    NAMING,
    NO_COLUMNS,
    Columns,
    NamedColumns,
    Row,
    choose_columns,
    find_header,
    find_named_header,
    words,
)
from .counts import Counts
from .numbers import is_number, read_column

_SEPARATORS = ("\t", ";", ",", "|", " ")
_TOTAL = re.compile(r"(grand |sub-?)?(totals?|sum|summe|gesamt)\b[^./]*|", re.IGNORECASE)
MAX_ROWS, MAX_CHARACTERS = 2_000_000, 500_000_000
_UNIQ_WIDTHS = 7, 4  # What GNU's and BSD's `uniq -c` pad their counts to.


def read_table(source: Iterable[str], named: NamedColumns = NO_COLUMNS) -> Counts:
    lines = _within_limits(source)
    separator, rows = _split(lines)
    counts = Counts()
    if not any(named) and separator == " " and _counts_come_first(lines, rows):
        named = NamedColumns("2", "1")
        counts.notes.append("took the counts from the left, as `uniq -c` prints them")
    header, skipped, rows = find_named_header(rows, named) if any(named) else find_header(rows)
    if skipped:
        counts.notes.append(f"skipped the title on line {skipped[0].line}")
    columns = choose_columns(header, rows, named, counts.notes)
    wide = bool(named.name) and min((len(r.cells) for r in rows), default=0) > columns.name + 1
    if separator == " " and not wide and columns.name > max(columns.requests, columns.size or 0):
        split = columns.name  # As `uniq -c` prints: the rest of the line is the name.
        rows = [Row(row.line, [*row.cells[:split], " ".join(row.cells[split:])]) for row in rows]
    rows = _data_rows(
        rows, header, columns, counts.notes, ragged=bool(named.name and named.requests)
    )
    three_digits = (re.fullmatch(r"\d{3}", row.cell(columns.size or 0)) for row in rows)
    if not (header or named.size) and separator == "," and columns.size and all(three_digits):
        raise InputError(
            f"line {rows[0].line}: the last number could be a size, or the end of a count with a "
            "thousands mark; add the header name,count,size, or put quotes around the counts"
        )

    # In a comma-separated file the point is normally decimal, so there 1.234 stays ambiguous.
    whole = "," if separator == "," else ",."
    fractional = header and set(words(header.cell(columns.requests))) & set(FRACTION_WORDS)
    cells = [(row.line, row.cell(columns.requests)) for row in rows]
    requests = read_column(cells, "count", "," * (separator == ",") if fractional else whole)
    sizes = _sizes(rows, header, columns.size, whole)
    names = [row.cell(columns.name) for row in rows]
    everything = sum(
        n for name, n in zip(names, requests, strict=True) if not _TOTAL.fullmatch(name)
    )
    section, repeats = 0.0, 0
    for row, name, count in zip(rows, names, requests, strict=True):
        # A file may well be called "total"; a row of totals adds up the others.
        sums = (everything, section) if _TOTAL.fullmatch(name) else ()
        if any(abs(count - total) <= 0.01 * count for total in sums):
            counts.notes.append(f"skipped the total on line {row.line}")
            section = 0
        elif not name:
            raise InputError(f"line {row.line}: the name is missing")
        else:
            section, repeats = section + count, repeats + (name in counts.counts)
            counts.add(name, count, sizes.get(row.line))
    if repeats:
        counts.notes.append(f"added up {repeats:,} rows that repeat a name")
    return counts


def _within_limits(source: Iterable[str]) -> list[str]:
    lines, size = [], 0
    for line in source:
        lines.append(line + "\n")
        if len(lines) > MAX_ROWS or (size := size + len(line)) > MAX_CHARACTERS:
            raise InputError(
                f"a table is limited to {MAX_ROWS:,} rows and {MAX_CHARACTERS // 10**6} MB, "
                "and this is no access log in a known format"
            )
    return lines


def _counts_come_first(lines: list[str], rows: list[Row]) -> bool:
    """Where rows are two whole numbers, as `sort | uniq -c` gives for numeric names."""
    if not rows or not all(len(r.cells) == 2 and all(map(str.isdecimal, r.cells)) for r in rows):
        return False
    texts = [lines[row.line - 1].rstrip() for row in rows]
    for width in _UNIQ_WIDTHS if any(text[0] == " " for text in texts) else ():
        if texts == [f"{row.cells[0]:>{width}} {row.cells[1]}" for row in rows]:
            return True
    left, right = ([int(row.cells[n][:18]) for row in rows] for n in (0, 1))
    ranked = [column == sorted(column, reverse=True) for column in (left, right)]
    if len(set(left)) < len(set(right)) or (ranked[0] and not ranked[1]):
        raise InputError(f"line {rows[0].line}: either number could be the count; {NAMING}")
    return False


def _split(lines: list[str]) -> tuple[str, list[Row]]:
    """The separator that gives the most rows of one shape with a name and a number."""
    if lines and (declared := re.fullmatch(r'"?sep=([^\n"])"?\s*', lines[0], re.IGNORECASE)):
        return declared[1], _rows(["\n", *lines[1:]], declared[1])

    def fit(separator: str) -> int:
        rows = _rows(lines[:500], separator, strict=False)
        shapes = Counter(len(row.cells) for row in rows if row.is_data)
        return max(shapes.values(), default=0)

    separator = max(_SEPARATORS, key=lambda s: fit(s) * (0.5 if s == " " else 1))
    return separator, _rows(lines, separator)


def _rows(lines: list[str], separator: str, *, strict: bool = True) -> list[Row]:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows, line = [], 1
    try:
        for raw in reader:
            cells = [cell.strip().strip("\u200b") for cell in raw]
            while cells and not cells[-1]:
                cells.pop()
            if strict and reader.line_num == len(lines) > line and raw[-1].count("\n") > 1:
                raise InputError(f"line {line}: a quote is opened and never closed")
            if cells and not re.match(r"#\s|[-:= ]*[-=]{3}[-:= ]*$", " ".join(cells)):
                rows.append(Row(line, cells))
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise InputError(f"line {line}: {error}") from None
    return rows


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
        if row.cells[0][:1] == "#" and not row.is_data:
            continue
        lone = len(row.cells) == 1 and (not name or " " in name or not re.search(r"\w", name))
        units = header and row is rows[0] and not name and not row.is_data
        if units or (row.line > last and lone):
            notes.append(f"skipped the remark on line {row.line}")
        elif len(row.cells) > width and (
            header or (not ragged and any(map(is_number, row.cells[width:])))
        ):
            raise InputError(
                f"line {row.line}: {len(row.cells)} cells where {width} are expected; "
                "put quotes around names and numbers that contain the separator"
                + ("" if header else f", or {NAMING}")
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


def _sizes(rows: list[Row], header: Row | None, column: int | None, whole: str) -> dict[int, int]:
    """Bytes by line. The unit may stand in the header or after each number."""
    if column is None:
        return {}
    title = words(header.cell(column).lower()) if header else []
    default = max((SIZE_UNITS.get(word, 1) for word in title), default=1)
    cells, units = [], []
    for row in rows:
        text = row.cell(column)
        if text.lower() not in BLANKS:
            number, suffix = re.split(r"(?=[a-z]*$)", text.lower(), maxsplit=1)
            cells.append((row.line, number.strip() if suffix in SIZE_UNITS else text))
            units.append(SIZE_UNITS.get(suffix, default))
    values = read_column(cells, "size", whole if set(units) == {1} else "")
    for (line, text), value, unit in zip(cells, values, units, strict=True):
        if value * unit > 2**50:
            raise InputError(f"line {line}: the size {text!r} is impossibly large")
    return {line: round(v * unit) for (line, _), v, unit in zip(cells, values, units, strict=True)}
