"""The status page's section on one month's traffic."""

from collections.abc import Iterator
from datetime import date, timedelta

from codedcast_host.text import as_html
from codedcast_host.units import format_size
from codedcast_protocol import reports
from codedcast_protocol.control.history import ReportRow, TrafficReport

from .markup import View, cells

_TITLES = [title.capitalize() for title in reports.TITLES]


def headline(total: ReportRow, month: str) -> Iterator[tuple[str, str]]:
    outcome = "saved" if total.saved_bytes >= 0 else "more than ordinary caches"
    share = "" if total.saved_share is None else f", {abs(total.saved_share):.0%}"
    yield format_size(abs(total.saved_bytes)), f"{outcome} in {month} (estimate){share}"
    yield format_size(total.sent_bytes), "sent over the link"
    hits = "" if total.hit_ratio is None else f", {total.hit_ratio:.0%} of it hits"
    yield format_size(total.served_bytes), f"served to readers{hits}"


def section(report: TrafficReport, view: View) -> Iterator[str]:
    first, last = date.fromisoformat(report.since), date.fromisoformat(report.until)
    others = [first - timedelta(1)] if first > date.min else []
    others += [last + timedelta(1)] if last < date.today() else []
    links = " ".join(view.link(str(day)[:7], "history", month=str(day)[:7]) for day in others)
    yield f'<h2 id="history">Traffic in {report.since[:7]} <small>{links}</small></h2>'
    if not report.days:
        yield "<p>The history has nothing for this month.</p>"
        return
    yield f"<p>{as_html(reports.verdict(report.total))}</p>"
    days = (report.total, *reversed(report.days))
    yield view.table("days", ["Day", *_TITLES], [cells(r.name, *reports.cells(r)) for r in days])
    sites = sorted(report.sites, key=lambda row: -row.served_bytes)
    rows = [cells(row.name, *reports.cells(row), reports.last_seen(row)) for row in sites]
    yield view.table("sites", ["Site", *_TITLES, "Last seen"], rows)
    yield f'<p class="dim">{as_html(reports.NOTE)}</p>'
