"""A table's lines as rows of cells, for tables of popularity and for traces."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from math import inf
from typing import NamedTuple

from ...errors import InputError
from .numbers import is_number

HEADER_ROWS = 30  # The header is sought in this many rows, since captions may stand above it.
TOTAL = re.compile(r"(grand |sub-?)?(totals?|sum|summe|gesamt)\b[^./]*|", re.IGNORECASE)
BLANKS = ("", "-", "n/a", "na", "null", "none", "#n/a")
_SEPARATORS = ("\t", ";", ",", "|", " ")
_SAMPLED_LINES = 500
# Excel may declare the separator on the first line.
_DECLARED = re.compile(r'"?sep=([^\n"])"?\s*', re.IGNORECASE)
_DECORATION = re.compile(r"#\s|[-:= ]*[-=]{3}[-:= ]*$")  # This matches a comment or a ruled line.


class Row(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def is_data(self) -> bool:
        return sum(map(bool, self.cells)) >= 2 and any(map(is_number, self.cells))

    @property
    def is_comment(self) -> bool:
        return self.cells[0][:1] == "#" and not self.is_data

    @property
    def is_remark(self) -> bool:
        """Return whether the row is one cell of words or decoration, like a table's footer."""
        text = self.cells[0]
        return len(self.cells) == 1 and (" " in text or not re.search(r"\w", text))


def separators(lines: Sequence[str]) -> list[str]:
    """Return the possible separators, best first.

    The best one gives the most rows that have the same width and contain a number.
    """
    if lines and (declared := _DECLARED.fullmatch(lines[0])):
        return [declared[1]]

    def fit(separator: str) -> float:
        shapes: Counter[int] = Counter()
        with suppress(InputError):
            for row in split(lines[:_SAMPLED_LINES], separator):
                shapes[len(row.cells)] += row.is_data
        return max(shapes.values(), default=0) * (0.5 if separator == " " else 1)

    return sorted(_SEPARATORS, key=fit, reverse=True)


def split(lines: Iterable[str], separator: str, most_lines: float = inf) -> Iterator[Row]:
    """Yield the rows, except blank lines, comments and ruled lines.

    A quoted cell may make a row span up to `most_lines` lines.
    """
    ended, line = False, 1

    def feed() -> Iterator[str]:
        nonlocal ended
        for number, text in enumerate(lines):
            yield "\n" if not number and _DECLARED.fullmatch(text) else text + "\n"
        ended = True

    reader = csv.reader(feed(), delimiter=separator, skipinitialspace=True)
    try:
        for raw in reader:
            if reader.line_num - line >= (1 if ended else most_lines):
                raise InputError(f"line {line}: a quote is opened and never closed")
            cells = [cell.strip().strip("\u200b") for cell in raw]
            while cells and not cells[-1]:
                cells.pop()
            if cells and not (cells[0][:1] in "#-:=" and _DECORATION.match(" ".join(cells))):
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"line {line}: {error}") from None


def whole_marks(separator: str) -> str:
    """Return the marks that may separate thousands.

    In a comma-separated table, the dot in 1.234 is normally a decimal point.
    """
    return "," if separator == "," else ",."
