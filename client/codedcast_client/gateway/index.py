"""The index page. File names are text in it, never markup."""

from html import escape
from urllib.parse import quote

from codedcast_host.text import printable
from codedcast_host.units import format_size
from codedcast_protocol.control.messages import Listing

_STYLE = (
    "body{font:16px system-ui,sans-serif;max-width:50em;margin:2em auto;padding:0 1em}"
    "table{width:100%;border-collapse:collapse}td{padding:.2em 0;overflow-wrap:anywhere}"
    "td+td{text-align:right;white-space:nowrap;padding-left:1em}"
)


def render(prefix: str, listing: Listing, *, offline: bool) -> str:
    title = _text(prefix or "Library")
    lines = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width"><meta name="color-scheme" '
        f'content="light dark"><title>{title}</title><style>{_STYLE}</style><h1>{title}</h1>',
    ]
    if offline:
        lines.append("<p>The server cannot be reached. These files are wholly cached here.</p>")
    lines.append("<table>")
    for path, size in listing.files:
        link = f'<a href="/files/{_url(path)}">{_text(path.removeprefix(prefix))}</a>'
        lines.append(f"<tr><td>{link}</td><td>{format_size(size)}</td></tr>")
    lines.append("</table>")
    if listing.more:
        lines.append(f'<p><a href="?after={_url(listing.files[-1][0])}">More files</a></p>')
    return "\n".join([*lines, "</html>\n"])


def _text(name: str) -> str:
    return escape(printable(name))


def _url(path: str) -> str:
    return quote(path, errors="surrogateescape")
