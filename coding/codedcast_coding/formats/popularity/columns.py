"""What a table's columns hold: by their titles, or as options name them. And sizes in them."""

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
# In order of preference, where a table has several.
_TITLES = {
    "size": "size sizes filesize bytes grosse groesse taille tamano",
    "count": "count counts requests request hits hit downloads download views view plays accesses "
    "visits ratings anzahl aufrufe zugriffe requetes cantidad " + " ".join(FRACTION_WORDS),
    "name": "path filepath filename url uri name names file files title page document item object "
    "resource video datei dateiname fichier nom archivo nombre",
}
_WORDS = {role: titles.split() for role, titles in _TITLES.items()}
# A title is sure if it has no other words than these. "Error count" and "File type" are not.
_PLAIN_WORDS = {"total", "number", "num", "n", "of", "in"}.union(SIZE_UNITS, *_WORDS.values())
HINT = 100  # The rank of a title that is not sure.


@dataclass(frozen=True)
class NamedColumns:
    """As options give them: each a title, or a number from 1. The last two are a trace's."""

    name: str | None = None
    requests: str | None = None
    size: str | None = None
    time: str | None = None
    client: str | None = None
    optional: Collection[str] = ()  # Titles that may be another table's, in lower case.

    @property
    def options(self) -> tuple[str | None, ...]:
        """Those of a table of popularity."""
        return self.name, self.requests, self.size

    @property
    def titles(self) -> set[str]:
        return {each.casefold() for each in self.options if each and not each.isdecimal()}

    def applying_to(self, rows: Sequence[Row]) -> "NamedColumns":
        """Without the optional titles that none of these rows has."""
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
    """Whether a title says size, count or name, with a rank: lower is surer."""
    found = set(words(re.sub("[KMGT]i?B", lambda unit: unit[0].lower(), title)))
    for role, known in _WORDS.items():
        if ranks := [rank for rank, word in enumerate(known) if word in found]:
            return role, ranks[0] if found <= _PLAIN_WORDS else HINT
    return None


def unit_of(title: str) -> int:
    return max((SIZE_UNITS.get(word, 1) for word in words(title.lower())), default=1)


def read_sizes(cells: Sequence[tuple[int, str]], title: str, whole: str) -> list[int]:
    """The bytes of (line, text) cells. The unit may stand in the title or after each number."""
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
