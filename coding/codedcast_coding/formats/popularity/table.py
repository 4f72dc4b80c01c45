"""Read a table of names and counts, however a spreadsheet or a person saved it.

`read_table` splits it into rows, finds the header, and tells which columns hold the name, the
count and the size.
"""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from ...errors import InputError
from ..sizes import SIZE_UNITS
from .numbers import is_number, read_column
from .trace import Counts

_SEPARATORS = ("\t", ";", ",", "|", " ")
_TOTAL = re.compile(r"(grand |sub-?)?(totals?|sum|summe|gesamt)\b[^./]*|", re.IGNORECASE)
MAX_ROWS, MAX_CHARACTERS = 2_000_000, 500_000_000
_UNIQ_WIDTHS = 7, 4  # What GNU's and BSD's `uniq -c` pad their counts to.
_FRACTION_WORDS = ["popularity", "weight", "share", "probability", "percent", "frequency", "freq"]
# In order of preference, where a table has several.
_TITLES = {
    "size": "size sizes filesize bytes grosse groesse taille tamano",
    "count": "count counts requests request hits hit downloads download views view plays accesses "
    "visits ratings anzahl aufrufe zugriffe requetes cantidad " + " ".join(_FRACTION_WORDS),
    "name": "path filepath filename url uri name names file files title page document item object "
    "resource video datei dateiname fichier nom archivo nombre",
}
_WORDS = {role: titles.split() for role, titles in _TITLES.items()}
_BLANKS = ("", "-", "n/a", "na", "null", "none", "#n/a")
_INDEX_WORDS = {"rank", "ranking", "position", "id", "index", "no", "nr", "row", "year"}
# A title is sure if it has no other words than these. "Error count" and "File type" are not.
_PLAIN_WORDS = {"total", "number", "num", "n", "of", "in"}.union(SIZE_UNITS, *_WORDS.values())


class Row(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def is_data(self) -> bool:
        return sum(map(bool, self.cells)) >= 2 and any(map(is_number, self.cells))


class Columns(NamedTuple):
    name: int
    requests: int
    size: int | None


class NamedColumns(NamedTuple):
    """As options give them: each a title, or a number from 1."""

    name: str | None = None
    requests: str | None = None
    size: str | None = None


NO_COLUMNS = NamedColumns()
_NAMING = "give --name-column and --count-column, as numbers from 1"


def read_table(source: Iterable[str], named: NamedColumns = NO_COLUMNS) -> Counts:
    lines = _within_limits(source)
    separator, rows = _split(lines)
    counts = Counts()
    if not any(named) and separator == " " and _counts_come_first(lines, rows):
        named = NamedColumns("2", "1")
        counts.notes.append("took the counts from the left, as `uniq -c` prints them")
    header, skipped, rows = _find_named_header(rows, named) if any(named) else _find_header(rows)
    if skipped:
        counts.notes.append(f"skipped the title on line {skipped[0].line}")
    columns = _choose_columns(header, rows, named, counts.notes)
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
    fractional = header and set(_words(header.cell(columns.requests))) & set(_FRACTION_WORDS)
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
        raise InputError(f"line {rows[0].line}: either number could be the count; {_NAMING}")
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
                + ("" if header else f", or {_NAMING}")
            )
        elif count.lower() in _BLANKS and count[:1] != "#":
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
    title = _words(header.cell(column).lower()) if header else []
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


def _words(text: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", text).casefold()
    plain = unicodedata.normalize("NFKD", spaced).encode("ascii", "ignore").decode()
    return re.findall("[a-z]+", plain)


def _role(title: str) -> tuple[str, int] | None:
    """What a title says that its column holds, with a rank: lower is surer, and 100 is a hint."""
    found = set(_words(re.sub("[KMGT]i?B", lambda unit: unit[0].lower(), title)))
    for role, known in _WORDS.items():
        if ranks := [rank for rank, word in enumerate(known) if word in found]:
            return role, ranks[0] if found <= _PLAIN_WORDS else 100
    return None


def _find_header(rows: list[Row]) -> tuple[Row | None, list[Row], list[Row]]:
    """The header if there is one, the title rows above it, and the rows below."""
    place = None
    for number, row in enumerate(rows[:30]):
        if row.is_data and place is not None:
            break
        if not row.is_data and {"name", "count"} <= {r[0] for r in map(_role, row.cells) if r}:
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
    """As `_find_header`, where options name some columns."""
    if titles := {each.casefold() for each in named if each and not each.isdecimal()}:
        for place, row in enumerate(rows[:30]):
            if titles <= {cell.casefold() for cell in row.cells}:
                return row, rows[:place], rows[place + 1 :]
        raise InputError(f"no header has the titles {', '.join(map(repr, sorted(titles)))}")
    if named.requests is None:
        return _find_header(rows)
    column = _place(named.requests, None)
    first = next((n for n, row in enumerate(rows) if is_number(row.cell(column))), None)
    if first is None:
        raise InputError(f"no row has a number in column {column + 1}, which is to be the count")
    titled = [n for n in range(first) if rows[n].cell(column).lower() not in _BLANKS]
    if not titled:
        return None, [], rows
    return rows[titled[-1]], rows[: titled[-1]], rows[titled[-1] + 1 :]


def _place(given: str, header: Row | None) -> int:
    if header and not given.isdecimal():
        return [cell.casefold() for cell in header.cells].index(given.casefold())
    if len(given) > 9 or not int(given):
        raise InputError(f"there is no column {given}: they are numbered from 1")
    return int(given) - 1


def _choose_columns(
    header: Row | None, rows: list[Row], named: NamedColumns, notes: list[str]
) -> Columns:
    given = [_place(each, header) if each else None for each in named]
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
    roles = {n: role for n in range(width) if n not in taken and (role := _role(titles.cell(n)))}

    def sure(role: str, among: list[int] | range) -> list[int]:
        ranks = {n: roles[n][1] for n in among if n in roles and roles[n][0] == role}
        return [n for n, rank in ranks.items() if rank == min(ranks.values()) < 100]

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
        names = [n for n in free if "rank" not in _words(titles.cell(n))][:1]
    name = only("name", sure("name", names) or names) if given[0] is None else given[0]

    rest = [n for n in numeric if n not in (name, size)]
    rest = [n for n in rest if _INDEX_WORDS.isdisjoint(_words(titles.cell(n)))]
    rest = [n for n in rest if not (_numbers_rows(sample, n) and (len(rest) > 1 or n < name))]
    if not (header or counts or sizes) and len(rest) == 2 and name < rest[0]:
        return Columns(name, *rest)  # The documented order: name, count, size.
    count = only("count", counts or rest)
    if header and not (counts and {name, count, size} >= set(filled)):
        notes.append(
            f"took names from {header.cell(name)!r} and counts from {header.cell(count)!r}"
        )
    return Columns(name, count, size)


def _numbers_rows(rows: list[Row], column: int) -> bool:
    cells = [row.cell(column) for row in rows]
    return len(rows) > 2 and any(cells == [str(n + s) for n in range(len(rows))] for s in (0, 1))
