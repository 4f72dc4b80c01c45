"""Read a table of names and counts, however a spreadsheet or a person saved it."""

import csv
import re
from collections import Counter

from ..errors import InputError
from ..sizes import SIZE_UNITS
from .columns import FRACTION_WORDS, Columns, Row, choose_columns, find_header, words
from .counts import Counts
from .numbers import is_number, read_column

_SEPARATORS = ("\t", ";", ",", "|", " ")
_TOTAL = re.compile(r"(grand |sub-?)?(totals?|sum|summe|gesamt)\b[^./]*|", re.IGNORECASE)
_BLANKS = ("", "-", "n/a", "na", "null", "none", "#n/a")


def read_table(lines: list[str]) -> Counts:
    separator, rows = _split(lines)
    header, skipped, rows = find_header(rows)
    counts = Counts()
    if skipped:
        counts.notes.append(f"skipped the title on line {skipped[0].line}")
    columns = choose_columns(header, rows, counts.notes)
    if separator == " " and columns.name > max(columns.requests, columns.size or 0):
        split = columns.name  # As `uniq -c` prints: the rest of the line is the name.
        rows = [Row(row.line, [*row.cells[:split], " ".join(row.cells[split:])]) for row in rows]
    rows = _data_rows(rows, header, columns, counts.notes)
    three_digits = (re.fullmatch(r"\d{3}", row.cell(columns.size or 0)) for row in rows)
    if not header and separator == "," and columns.size and all(three_digits):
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
    rows: list[Row], header: Row | None, columns: Columns, notes: list[str]
) -> list[Row]:
    """Drop comments, repeated headers and footers; refuse rows that may hide a count."""
    width = len(header.cells) if header else max(c for c in columns if c is not None) + 1
    last = max(row.line for row in rows if row.is_data)
    kept = []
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
        elif len(row.cells) > width and (header or any(map(is_number, row.cells[width:]))):
            raise InputError(
                f"line {row.line}: {len(row.cells)} cells where {width} are expected; "
                "put quotes around names and numbers that contain the separator"
            )
        elif not count:
            raise InputError(f"line {row.line}: the count is missing")
        else:
            kept.append(row)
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
        if text.lower() not in _BLANKS:
            number, suffix = re.split(r"(?=[a-z]*$)", text.lower(), maxsplit=1)
            cells.append((row.line, number.strip() if suffix in SIZE_UNITS else text))
            units.append(SIZE_UNITS.get(suffix, default))
    values = read_column(cells, "size", whole if set(units) == {1} else "")
    for (line, text), value, unit in zip(cells, values, units, strict=True):
        if value * unit > 2**50:
            raise InputError(f"line {line}: the size {text!r} is impossibly large")
    return {line: round(v * unit) for (line, _), v, unit in zip(cells, values, units, strict=True)}
