"""A list of files to push: a path or a URL on each line, or a table with `site` and `path`."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice
from typing import BinaryIO, NamedTuple

from ..errors import InputError
from .popularity.columns import words
from .popularity.rows import HEADER_ROWS, Row, separators, split
from .popularity.text import decoded_lines, unpacked

_SITE_TITLES = {"site", "sites", "client", "clients"}
_PATH_TITLES = {"path", "paths", "url", "urls", "file", "files", "filename", "filepath"}


class Item(NamedTuple):
    # This is None if the list has no site column. The command then gives the sites.
    site: str | None
    path: str


class _Header(NamedTuple):
    line: int
    separator: str
    site: int | None
    path: int


def read_list(stream: BinaryIO, encoding: str | None, most: int) -> tuple[list[Item], list[str]]:
    """Read a list in any encoding, compressed or not. Also return notes on what was guessed."""
    with unpacked(stream) as plain:
        head, lines, notes = decoded_lines(plain, encoding)
        header = _header(head)
        items = list(islice(_rows(lines, header) if header else _lines(lines), most + 1))
    if len(items) > most:
        raise InputError(f"a list is limited to {most:,} rows")
    if not items:
        raise InputError("it names no file")
    return items, notes


def _header(head: list[str]) -> _Header | None:
    """Return the list's header, or None if it has none.

    Captions may stand above a header, but a header without `site` must be the first row.
    """
    for separator in separators(head):
        rows = list[Row]()
        with suppress(InputError):  # The rows before a parse error are enough.
            rows.extend(split(head[:HEADER_ROWS], separator))
        for row in rows:
            sites, paths = (_columns(row, titles) for titles in (_SITE_TITLES, _PATH_TITLES))
            is_spaced = separator == " " and len(row.cells) > len(sites + paths)
            if paths and not is_spaced and (sites or (row is rows[0] and len(row.cells) > 1)):
                if len(sites) > 1 or len(paths) > 1:
                    raise InputError(
                        f"line {row.line}: several columns could be the sites or the paths"
                    )
                return _Header(row.line, separator, sites[0] if sites else None, paths[0])
    first = next((n for n, text in enumerate(head) if not _is_blank(text)), None)
    is_title = first is not None and head[first].strip(' \t"').casefold() in (
        "path",
        "url",
        "file",
        "filename",
    )
    return _Header(first + 1, "\t", None, 0) if is_title and first is not None else None


def _columns(row: Row, titles: set[str]) -> list[int]:
    plain = (
        cell if cell.replace("_", " ").replace(" ", "").isalpha() else "" for cell in row.cells
    )
    found = ("".join(words(cell)).removesuffix("name") for cell in plain)
    return [column for column, title in enumerate(found) if title in titles]


def _rows(lines: Iterable[str], header: _Header) -> Iterator[Item]:
    titles: list[str] = []
    for row in split(lines, header.separator, most_lines=1):
        if row.line == header.line:
            titles = row.cells
        if row.line <= header.line or row.cells == titles:
            continue
        site = None if header.site is None else row.cell(header.site)
        if len(row.cells) > len(titles):
            raise InputError(
                f"line {row.line}: it has more cells than the header; put a path with "
                f"{header.separator!r} in it between double quotes"
            )
        if site == "" or not row.cell(header.path):
            raise InputError(f"line {row.line}: it has no {'site' if site == '' else 'path'}")
        yield Item(site, row.cell(header.path))


def _lines(lines: Iterable[str]) -> Iterator[Item]:
    """Yield each line as one path, even if it has commas or spaces. Undo a spreadsheet's quotes."""
    for text in (line.strip().strip("\u200b") for line in lines if not _is_blank(line)):
        is_quoted = len(text) > 2 and text[0] == text[-1] == '"'
        yield Item(None, text[1:-1].replace('""', '"') if is_quoted else text)


def _is_blank(line: str) -> bool:
    return line.strip() in ("", "#", '""') or line.lstrip().startswith("# ")
