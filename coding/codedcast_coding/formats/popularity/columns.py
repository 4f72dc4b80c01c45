"""Telling what a table's columns hold, from their titles or from options, and reading sizes."""

import re
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

from ...errors import InputError
from ..sizes import SIZE_UNITS
from .numbers import read_column
from .rows import Row

MAX_SIZE = 1 << 50
FRACTION_WORDS = ["popularity", "weight", "share", "probability", "percent", "frequency", "freq"]
# Each role's titles are in order of preference, in case a table has several.
_TITLES = {
    "size": "size sizes filesize bytes grosse groesse taille tamano",
    "count": "count counts requests request hits hit downloads download views view plays accesses "
    "visits ratings anzahl aufrufe zugriffe requetes cantidad " + " ".join(FRACTION_WORDS),
    "name": "path filepath filename url uri name names file files title page document item object "
    "resource video datei dateiname fichier nom archivo nombre",
}
_WORDS = {role: titles.split() for role, titles in _TITLES.items()}
# A title is sure if it has only these words. "Error count" and "File type" are not sure.
_PLAIN_WORDS = {"total", "number", "num", "n", "of", "in"}.union(SIZE_UNITS, *_WORDS.values())
HINT = 100  # A title that is not sure gets this rank.


@dataclass(frozen=True)
class NamedColumns:
    """The columns that options name, each by its title or by a number from 1.

    `time` and `client` apply only to a trace.
    """

    name: str | None = None
    requests: str | None = None
    size: str | None = None
    time: str | None = None
    client: str | None = None
    # These titles, in lower case, may be meant for another table, so this one may lack them.
    optional: Collection[str] = ()

    @property
    def options(self) -> tuple[str | None, ...]:
        """Return the options that apply to a table of popularity."""
        return self.name, self.requests, self.size

    @property
    def titles(self) -> set[str]:
        return {each.casefold() for each in self.options if each and not each.isdecimal()}

    def applying_to(self, rows: Sequence[Row]) -> "NamedColumns":
        """Return a copy without the optional titles that none of these rows has."""
        lacked = set(self.optional) - {cell.casefold() for row in rows for cell in row.cells}
        name, requests, size = (None if e and e.casefold() in lacked else e for e in self.options)
        return replace(self, name=name, requests=requests, size=size)


NO_COLUMNS = NamedColumns()


def has_titles(row: Row, titles: set[str]) -> bool:
    return titles <= {cell.casefold() for cell in row.cells}


def column_of(given: str, header: Row | None) -> int:
    if header and not given.isdecimal():
        return [cell.casefold() for cell in header.cells].index(given.casefold())
    if len(given) > 9 or not int(given):
        raise InputError(f"there is no column {given}: they are numbered from 1")
    return int(given) - 1


def words(text: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", text).casefold()
    plain = unicodedata.normalize("NFKD", spaced).encode("ascii", "ignore").decode()
    return re.findall("[a-z]+", plain)


def role_of(title: str) -> tuple[str, int] | None:
    """Return whether a title means size, count or name, and a rank. A lower rank is surer."""
    found = set(words(re.sub("[KMGT]i?B", lambda unit: unit[0].lower(), title)))
    for role, known in _WORDS.items():
        if ranks := [rank for rank, word in enumerate(known) if word in found]:
            return role, ranks[0] if found <= _PLAIN_WORDS else HINT
    return None


def unit_of(title: str) -> int:
    return max((SIZE_UNITS.get(word, 1) for word in words(title.lower())), default=1)


def read_sizes(cells: Sequence[tuple[int, str]], title: str, whole: str) -> list[int]:
    """Return the sizes in (line, text) cells. The unit may be in the title or after each number."""
    default, numbers, units = unit_of(title), [], []
    for line, text in cells:
        number, suffix = re.split(r"(?=[a-z]*$)", text.lower(), maxsplit=1)
        numbers.append((line, number.strip() if suffix in SIZE_UNITS else text))
        units.append(SIZE_UNITS.get(suffix, default))
    whole = "".join(mark for mark in whole if any(mark in text for _, text in numbers))
    values = read_column(numbers, "size", whole if set(units) == {1} else "")
    for (line, text), value, unit in zip(numbers, values, units, strict=True):
        if value * unit > MAX_SIZE:
            raise InputError(f"line {line}: the size {text!r} is impossibly large")
    return [round(value * unit) for value, unit in zip(values, units, strict=True)]
