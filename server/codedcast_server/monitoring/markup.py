"""The status page's tables and links. Text from other sources is escaped."""

from collections.abc import Iterable, Mapping, Sequence
from urllib.parse import urlencode

from codedcast_host.text import as_html, printable

_MOST_ROWS = 20  # A longer table would push the rest of the page out of sight.


class View:
    """The options that the page's reader has chosen.

    They are kept in the URL, so that they survive a refresh.
    """

    def __init__(self, query: Mapping[str, str]) -> None:
        self._query = {k: printable(query[k]) for k in ("span", "month", "all") if k in query}

    def get(self, name: str) -> str:
        return self._query.get(name, "")

    @property
    def is_live(self) -> bool:
        """A page does not refresh while somebody reads a long table or another month."""
        return not (self.get("all") or self.get("month"))

    def link(self, text: str, anchor: str, **changes: str) -> str:
        """A browser does not refresh a URL with an anchor, so a live page's link has none."""
        query = {name: value for name, value in (self._query | changes).items() if value}
        url = f"?{urlencode(query)}" + f"#{anchor}" * (not View(query).is_live)
        return f'<a href="{as_html(url)}">{as_html(text)}</a>'

    def table(self, name: str, titles: Iterable[str], rows: Sequence[str]) -> str:
        """Return a table as HTML.

        A long table shows its first rows and a link to the rest. A wide table scrolls sideways by
        itself.
        """
        shown = rows if self.get("all") == name else rows[:_MOST_ROWS]
        head = "".join(f"<th>{as_html(title)}" for title in titles)
        text = f'<div class="wide"><table id="{name}"><tr>{head}</tr>{"".join(shown)}</table></div>'
        if len(shown) < len(rows):
            return f"{text}<p>{self.link(f'Show all {len(rows):,}', name, all=name)}</p>"
        return text + f"<p>{self.link('Show fewer', name, all='')}</p>" * (len(rows) > _MOST_ROWS)


def cells(*texts: str) -> str:
    return "<tr>" + "".join(f"<td>{as_html(text)}" for text in texts) + "</tr>"


def figures(pairs: Iterable[tuple[str, str]]) -> str:
    """Return HTML that shows each figure in large type above its label."""
    boxes = (f'<div><b>{figure}</b><span class="dim">{text}</span></div>' for figure, text in pairs)
    return f'<div class="figures">{"".join(boxes)}</div>'
