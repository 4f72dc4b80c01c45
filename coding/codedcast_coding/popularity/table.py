"""Read a table of names and counts, however a spreadsheet or a person saved it."""

import csv
import re
import unicodedata
from collections import Counter
from typing import NamedTuple

from ..errors import InputError
from .counts import Counts
from .numbers import is_number, read_column

_SEPARATORS = ("\t", ";", ",", "|", " ")
_FRACTIONS = "popularity weight share probability percent frequency freq score"
# In order of preference, where a table has several.
_WORDS = {
    "size": "size sizes filesize bytes length grosse groesse taille tamano",
    "count": "count counts requests hits downloads views plays accesses visits ratings "
    f"{_FRACTIONS} anzahl aufrufe zugriffe requetes cantidad",
    "name": "path filepath filename url uri file files name names title item object resource "
    "video datei dateiname fichier nom archivo nombre",
}
_UNITS = {"kb": 10**3, "mb": 10**6, "gb": 10**9, "kib": 2**10, "mib": 2**20, "gib": 2**30}
_INDEX_WORDS = {"rank", "id", "index", "no", "nr", "row", "year"}
_TOTAL = re.compile(r"(grand |sub)?(total|totals|sum|summe|gesamt):?", re.IGNORECASE)
_BLANKS = ("", "-", "n/a", "na", "null", "none", "#n/a")


class _Row(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


class _Columns(NamedTuple):
    name: int
    requests: int
    size: int | None


def read_table(lines: list[str]) -> Counts:
    separator, rows = _split(lines)
    header, skipped, rows = _find_header(rows)
    columns = _columns(header, rows)
    counts = Counts()
    if skipped:
        counts.notes.append(f"skipped the title on line {skipped[0].line}")
    rows = _data_rows(rows, header, columns, counts.notes)

    # In a comma-separated file the point is normally decimal, so there 1.234 stays ambiguous.
    whole = "," if separator == "," else ",."
    fractional = header and set(_words(header.cell(columns.requests))) & set(_FRACTIONS.split())
    cells = [(row.line, row.cell(columns.requests)) for row in rows]
    requests = read_column(cells, "count", "," * (separator == ",") if fractional else whole)
    sizes = _sizes(rows, header, columns.size, whole)
    names = [row.cell(columns.name) for row in rows]
    for row, name, count in zip(rows, names, requests, strict=True):
        # A file may well be called "total"; a row of totals adds up the others.
        if _TOTAL.fullmatch(name) and abs(2 * count - sum(requests)) <= 0.01 * count:
            counts.notes.append(f"skipped the total on line {row.line}")
        else:
            counts.add(name, count, sizes.get(row.line))
    if repeats := len(names) - len(set(names)):
        counts.notes.append(f"added up {repeats:,} rows that repeat a name")
    return counts


def _split(lines: list[str]) -> tuple[str, list[_Row]]:
    """The separator that gives the most rows of one shape with a name and a number."""
    if lines and (declared := re.fullmatch(r'"?sep=([^\n"])"?\s*', lines[0], re.IGNORECASE)):
        return declared[1], _rows(["\n", *lines[1:]], declared[1])

    def fit(separator: str) -> int:
        rows = _rows(lines[:500], separator, strict=False)
        shapes = Counter(len(row.cells) for row in rows if _is_data(row))
        return max(shapes.values(), default=0)

    separator = max(_SEPARATORS, key=lambda s: fit(s) * (0.5 if s == " " else 1))
    return separator, _rows(lines, separator)


def _rows(lines: list[str], separator: str, *, strict: bool = True) -> list[_Row]:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows, line = [], 1
    try:
        for raw in reader:
            cells = [cell.strip().strip("\u200b") for cell in raw]
            while cells and not cells[-1]:
                cells.pop()
            if strict and reader.line_num == len(lines) > line and raw[-1].count("\n") > 1:
                raise InputError(f"line {line}: a quote is opened and never closed")
            if cells:
                rows.append(_Row(line, cells))
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise InputError(f"line {line}: {error}") from None
    return rows


def _is_data(row: _Row) -> bool:
    return sum(map(bool, row.cells)) >= 2 and any(map(is_number, row.cells))


def _words(text: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", text).casefold()
    plain = unicodedata.normalize("NFKD", spaced).encode("ascii", "ignore").decode()
    return re.findall("[a-z]+", plain)


def _role(title: str) -> tuple[str, int] | None:
    """What a column's title says that it holds, and how surely (lower is surer)."""
    words = _words(title)
    for role, known in _WORDS.items():
        if ranks := [rank for rank, word in enumerate(known.split()) if word in words]:
            return role, ranks[0] + 100 * (len(words) > 1)
    return None


def _find_header(rows: list[_Row]) -> tuple[_Row | None, list[_Row], list[_Row]]:
    """The header if there is one, the title rows above it, and the rows below."""
    for place, row in enumerate(rows[:30]):
        roles = {found[0] for cell in row.cells if (found := _role(cell))}
        if {"name", "count"} <= roles and not _is_data(row):
            return row, rows[:place], rows[place + 1 :]
    first = next((place for place, row in enumerate(rows) if _is_data(row)), None)
    if first is None:
        where = f"line {rows[0].line}: " if rows else ""
        raise InputError(f"{where}no row has a name and a count, and this is no access log")
    above = rows[first - 1] if first else None
    # A first row like "a.mp4,many" is a bad count, and must not pass for a header.
    if above and len(above.cells) >= 2 and not any(re.search(r"\w\.\w|^/", c) for c in above.cells):
        return above, rows[: first - 1], rows[first:]
    while first and len(rows[first - 1].cells) == len(rows[first].cells):
        first -= 1
    return None, rows[:first], rows[first:]


def _columns(header: _Row | None, rows: list[_Row]) -> _Columns:
    sample = [row for row in rows[:500] if _is_data(row)]
    if not sample:
        where = rows[0].line if rows else header.line if header else 1
        raise InputError(f"line {where}: no row below the header has a name and a numeric count")
    width = (
        len(header.cells) if header else Counter(len(r.cells) for r in sample).most_common()[0][0]
    )
    filled = [n for n in range(width) if any(row.cell(n) for row in sample)]
    numeric = [n for n in filled if 2 * sum(is_number(r.cell(n)) for r in sample) > len(sample)]
    line = header.line if header else sample[0].line
    titled: dict[str, list[tuple[int, int]]] = {role: [] for role in _WORDS}
    for column in range(width) if header else ():
        if header and (found := _role(header.cell(column))):
            titled[found[0]].append((found[1], column))

    def pick(role: str, others: list[int]) -> int:
        ranked = sorted(titled[role])
        options = [column for rank, column in ranked if rank == ranked[0][0]] or others
        if len(options) != 1:
            which = " and ".join(str(n + 1) for n in options)
            problem = f"columns {which} could each be" if options else "no column can be"
            raise InputError(
                f"line {line}: {problem} the {role}; add a header row: name,count (and size)"
            )
        return options[0]

    size = pick("size", []) if titled["size"] else None
    name = pick("name", [n for n in filled if n not in numeric] or filled[:1])
    rest = [n for n in numeric if n not in (name, size)]
    if header:
        rest = [n for n in rest if _INDEX_WORDS.isdisjoint(_words(header.cell(n)))]
    if len(rest) > 1:
        rest = [n for n in rest if not _counts_rows(sample, n)]
    if not header and len(rest) == 2 and name < rest[0]:
        return _Columns(name, *rest)  # The documented order: name, count, size.
    return _Columns(name, pick("count", rest), size)


def _counts_rows(rows: list[_Row], column: int) -> bool:
    cells = [row.cell(column) for row in rows]
    return len(rows) > 2 and any(cells == [str(n + s) for n in range(len(rows))] for s in (0, 1))


def _data_rows(
    rows: list[_Row], header: _Row | None, columns: _Columns, notes: list[str]
) -> list[_Row]:
    """Drop comments, repeated headers and footers; refuse rows that may hide a count."""
    width = len(header.cells) if header else max(c for c in columns if c is not None) + 1
    last = max(row.line for row in rows if _is_data(row))
    kept = []
    for row in rows:
        name, count = row.cell(columns.name), row.cell(columns.requests)
        if (header and row.cells == header.cells) or (
            row.cells[0][:1] == "#" and not _is_data(row)
        ):
            continue
        lone = len(row.cells) == 1 and (not name or " " in name or not re.search(r"\w", name))
        units = header and row is rows[0] and not name and not _is_data(row)
        if units or (row.line > last and lone):
            notes.append(f"skipped the remark on line {row.line}")
        elif len(row.cells) > width and (header or any(map(is_number, row.cells[width:]))):
            raise InputError(
                f"line {row.line}: {len(row.cells)} cells where {width} are expected; "
                "put quotes around names and numbers that contain the separator"
            )
        elif not name and row.line == last and _TOTAL.fullmatch(row.cells[0]):
            notes.append(f"skipped the total on line {row.line}")
        elif not name or not count:
            raise InputError(f"line {row.line}: the {'count' if name else 'name'} is missing")
        else:
            kept.append(row)
    return kept


def _sizes(rows: list[_Row], header: _Row | None, column: int | None, whole: str) -> dict[int, int]:
    """Bytes by line. The unit may stand in the header or after each number."""
    if column is None:
        return {}
    title = _words(header.cell(column)) if header else []
    default = next((_UNITS[word] for word in title if word in _UNITS), 1)
    cells, units = [], []
    for row in rows:
        text = row.cell(column)
        if text.lower() not in _BLANKS:
            suffix = re.search(r"(?<=[\d\s])([kmg]i?)?b(ytes)?$", text, re.IGNORECASE)
            cells.append((row.line, text[: suffix.start()].strip() if suffix else text))
            units.append(_UNITS.get(suffix[0].lower(), 1) if suffix else default)
    values = read_column(cells, "size", whole if set(units) == {1} else "")
    for (line, text), value, unit in zip(cells, values, units, strict=True):
        if value * unit > 2**50:
            raise InputError(f"line {line}: the size {text!r} is impossibly large")
    return {line: round(v * unit) for (line, _), v, unit in zip(cells, values, units, strict=True)}
