"""Read a column of numbers as people write them: 1234, 1,234, 1.234,5, 1 234, 12%."""

import re
import unicodedata
from collections.abc import Sequence
from math import isfinite

from ...errors import InputError

_GAPS = re.compile(r"(?<=\d)[ '\u2019_](?=\d{3}(?!\d))")
_EXPONENT = r"(?:[eE][+-]?\d{1,3})?"
# By decimal mark. Groups of two are for lakhs and crores: 12,34,567.
_FORMS = {
    point: re.compile(
        rf"[+-]?(?:[1-9]\d{{0,2}}(?:[{mark}]\d{{2,3}})*[{mark}]\d{{3}}|\d+|(?=[{point}]\d))"
        rf"(?:[{point}]\d*)?{_EXPONENT}"
    )
    for point, mark in (".,", ",.")
}


def _read(text: str, point: str) -> float | None:
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-")
    text = _GAPS.sub("", text.lstrip("'=").strip('"').removesuffix("%").strip())
    if len(text) > 40 or not _FORMS[point].fullmatch(text):
        return None
    value = float(text.replace("," if point == "." else ".", "").replace(",", "."))
    return value if isfinite(value) else None


def is_number(text: str) -> bool:
    return any(_read(text, point) is not None for point in ".,")


def read_column(cells: Sequence[tuple[int, str]], what: str, whole: str) -> list[float]:
    """The values of (line, text) cells, which must all use one decimal mark.

    `whole` lists the marks that, in a value like 1,234, may be taken to separate thousands when
    nothing else in the column settles it.
    """
    readings = {point: [_read(text, point) for _, text in cells] for point in ".,"}
    for (line, text), dot, comma in zip(cells, *readings.values(), strict=True):
        value = comma if dot is None else dot
        if value is None:
            raise InputError(f"line {line}: the {what} {text!r} is not a number")
        if value < 0:
            raise InputError(f"line {line}: the {what} {text!r} is negative")
    complete = [
        [v for v in read if v is not None] for read in readings.values() if None not in read
    ]
    if not complete:
        first, second = sorted(cells[read.index(None)] for read in readings.values())
        raise InputError(
            f"line {second[0]}: the {what} {second[1]!r} has another decimal mark than "
            f"{first[1]!r} on line {first[0]}; use one throughout"
        )
    if complete[0] == complete[-1]:
        return complete[0]
    for mark, values in zip(",.", complete, strict=True):
        if mark in whole and all(value.is_integer() for value in values):
            return values
    line, text = next(c for c, a, b in zip(cells, *complete, strict=True) if a != b)
    raise InputError(
        f"line {line}: the {what} {text!r} could have a thousands mark or a decimal mark; "
        "write it without thousands marks, or with a number of decimals other than three"
    )
