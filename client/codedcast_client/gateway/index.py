"""Folder listings as HTML pages. File names are escaped, so they can never act as markup."""

from collections.abc import Iterable
from datetime import datetime, timedelta
from urllib.parse import quote

from codedcast_host.text import as_html
from codedcast_host.units import format_size
from codedcast_protocol.control.messages import Listing

from ..lookup.listings import Child

# Dates are added to this, since gmtime ends in 2038 on a 32-bit host.
_EPOCH = datetime(1970, 1, 1)
_STYLE = (
    "body{font:16px system-ui,sans-serif;max-width:50em;margin:2em auto;padding:0 1em}"
    "h1{font-size:1.4em;overflow-wrap:anywhere}"
    "table{width:100%;border-collapse:collapse}td{padding:.45em 0;overflow-wrap:anywhere}"
    "td+td{text-align:right;white-space:nowrap;padding-left:1em;opacity:.7;width:1%}"
    "@media(max-width:30em){td+td{font-size:.8em}td span{display:none}}"
)


def level(folder: str, children: Iterable[Child]) -> str:
    """Return the page of one folder's entries. Links are relative, so they work behind a proxy."""
    rows = ['<tr><td><a href="../">../</a></td><td></td><td></td></tr>'] * bool(folder)
    for name, size, modified in sorted(children, key=lambda c: (not c.name.endswith("/"), c.name)):
        date = f"{_EPOCH + timedelta(seconds=modified):%Y-%m-%d<span> %H:%M</span>}"
        cells = ("", "") if name.endswith("/") else (date, format_size(size))
        rows.append(_row(_url(name), name, *cells))
    return _page(f"Index of /{folder}", ["<table>", *rows, "</table>"])


def tree(prefix: str, listing: Listing, children: Iterable[Child], *, offline: bool) -> str:
    """Return one page of all the files under a folder.

    The first page also links to the folder's own entries.
    """
    lines = ["<p>The server cannot be reached. These files are wholly cached here.</p>"] * offline
    shown = {path for path, _ in listing.files}

    def rows(files: Iterable[tuple[str, int]]) -> list[str]:
        cells = ((p, "" if p.endswith("/") else format_size(size)) for p, size in files)
        return [
            "<table>",
            *(_row(f"/files/{_url(p)}", p[len(prefix) :], s) for p, s in cells),
            "</table>",
        ]

    others = [(prefix + c.name, c.size) for c in children if prefix + c.name not in shown]
    if folders := [each for each in others if each[0].endswith("/")]:
        lines += *rows(folders), "<hr>"
    lines += rows(listing.files)
    if listing.more:
        lines.append(f'<p><a href="?after={_url(listing.files[-1][0])}">More files</a></p>')
    if rest := [each for each in others if not each[0].endswith("/")]:
        lines += "<details><summary>The rest of this folder</summary>", *rows(rest), "</details>"
    return _page(prefix or "Library", lines)


def _page(title: str, lines: list[str]) -> str:
    head = (
        '<!doctype html><html lang="en"><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width"><meta name="color-scheme" '
        f'content="light dark"><title>{as_html(title)}</title><style>{_STYLE}</style>'
    )
    return "\n".join([f"{head}<h1>{as_html(title)}</h1>", *lines, "</html>\n"])


def _row(url: str, name: str, *cells: str) -> str:
    rest = "".join(f"<td>{cell}</td>" for cell in cells)
    return f'<tr><td><a href="{url}">{as_html(name)}</a></td>{rest}</tr>'


def _url(path: str) -> str:
    return quote(path, errors="surrogateescape")
