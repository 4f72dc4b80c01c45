"""Find a table's header, and tell which columns hold the name, the count and the size."""

import re
import unicodedata
from collections import Counter
from typing import NamedTuple

from ...errors import InputError
from ..sizes import SIZE_UNITS
from .numbers import is_number

FRACTION_WORDS = ["popularity", "weight", "share", "probability", "percent", "frequency", "freq"]
# In order of preference, where a table has several.
_TITLES = {
    "size": "size sizes filesize bytes grosse groesse taille tamano",
    "count": "count counts requests request hits hit downloads download views view plays accesses "
    "visits ratings anzahl aufrufe zugriffe requetes cantidad " + " ".join(FRACTION_WORDS),
    "name": "path filepath filename url uri name names file files title page document item object "
    "resource video datei dateiname fichier nom archivo nombre",
}
_WORDS = {role: titles.split() for role, titles in _TITLES.items()}
BLANKS = ("", "-", "n/a", "na", "null", "none", "#n/a")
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
NAMING = "give --name-column and --count-column, as numbers from 1"


def words(text: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", text).casefold()
    plain = unicodedata.normalize("NFKD", spaced).encode("ascii", "ignore").decode()
    return re.findall("[a-z]+", plain)


def _role(title: str) -> tuple[str, int] | None:
    """What a title says that its column holds, with a rank: lower is surer, and 100 is a hint."""
    found = set(words(re.sub("[KMGT]i?B", lambda unit: unit[0].lower(), title)))
    for role, known in _WORDS.items():
        if ranks := [rank for rank, word in enumerate(known) if word in found]:
            return role, ranks[0] if found <= _PLAIN_WORDS else 100
    return None


def find_header(rows: list[Row]) -> tuple[Row | None, list[Row], list[Row]]:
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


def find_named_header(
    rows: list[Row], named: NamedColumns
) -> tuple[Row | None, list[Row], list[Row]]:
    """As `find_header`, where options name some columns."""
    if titles := {each.casefold() for each in named if each and not each.isdecimal()}:
        for place, row in enumerate(rows[:30]):
            if titles <= {cell.casefold() for cell in row.cells}:
                return row, rows[:place], rows[place + 1 :]
        raise InputError(f"no header has the titles {', '.join(map(repr, sorted(titles)))}")
    if named.requests is None:
        return find_header(rows)
    column = _place(named.requests, None)
    first = next((n for n, row in enumerate(rows) if is_number(row.cell(column))), None)
    if first is None:
        raise InputError(f"no row has a number in column {column + 1}, which is to be the count")
    titled = [n for n in range(first) if rows[n].cell(column).lower() not in BLANKS]
    if not titled:
        return None, [], rows
    return rows[titled[-1]], rows[: titled[-1]], rows[titled[-1] + 1 :]


def _place(given: str, header: Row | None) -> int:
    if header and not given.isdecimal():
        return [cell.casefold() for cell in header.cells].index(given.casefold())
    if len(given) > 9 or not int(given):
        raise InputError(f"there is no column {given}: they are numbered from 1")
    return int(given) - 1


def choose_columns(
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
                f"line {titles.line}: {problem} the {role}; {NAMING}, "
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
