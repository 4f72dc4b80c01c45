"""Printing the `report` command's result as text, CSV or JSON."""

import csv
import re
import sys
from dataclasses import asdict
from typing import Any

from codedcast_protocol import reports
from codedcast_protocol.control.history import ReportRow, TrafficReport

from .display import print_json, show, table

TABLES = "day", "month", "site"
# A spreadsheet would take a name that does not match `_PLAIN_TEXT` for a formula, a number, a date
# or a truth value.
_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_PLAIN_TEXT = re.compile(rf"(?!(true|false)$|({_MONTHS})[a-z]*\W*\d)[^\W\d]", re.IGNORECASE)
# Where the list separator is a semicolon, a spreadsheet would begin a new cell after one.
_LATER_FORMULA = re.compile(r"(?<=[;,])(?=[\s\"]*[=+@-])")


def print_as_text(report: TrafficReport, by: str | None) -> None:
    where = f"{report.site}, " if report.site else ""
    show(f"Traffic of {where or 'all sites, '}{report.since} to {report.until}")
    if not report.days:
        show("The history has nothing for those days.")
        return
    for kind in [by] if by else ["month" if len(report.months) > 2 else "day", "site"]:
        rows, is_of_sites = _rows(report, kind), kind == "site"
        titles = [kind, *reports.TITLES, *["last seen"] * is_of_sites]
        lines = [
            [row.name, *reports.cells(row), *[reports.last_seen(row)] * is_of_sites]
            for row in (rows if is_of_sites else (*rows, report.total))
        ]
        # A table that is wider than the terminal is still easier to read without wrapping.
        print("", *table(titles, lines, range(1, len(reports.TITLES) + 1)), sep="\n")
    show("", reports.verdict(report.total), reports.NOTE)


def print_as_json(report: TrafficReport) -> None:
    fields: dict[str, Any] = {"since": report.since, "until": report.until}
    fields |= {"site": report.site or None, "total": _fields(report.total, "")}
    print_json(fields | {f"{by}s": [_fields(r, by) for r in _rows(report, by)] for by in TABLES})


def print_as_csv(report: TrafficReport, by: str) -> None:
    rows = [_fields(row, by) for row in _rows(report, by)]
    for row in rows if by == "site" else ():
        row["site"] = as_spreadsheet_text(row["site"])
    if not all(row[by].isascii() for row in rows):
        sys.stdout.write("\ufeff")  # Without this mark, Excel would not read the file as UTF-8.
    writer = csv.DictWriter(sys.stdout, _fields(ReportRow(""), by), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)


def as_spreadsheet_text(name: str) -> str:
    return "'" * (not _PLAIN_TEXT.match(name)) + _LATER_FORMULA.sub("'", name)


def _rows(report: TrafficReport, by: str) -> tuple[ReportRow, ...]:
    return {"day": report.days, "month": report.months, "site": report.sites}[by]


def _fields(row: ReportRow, by: str) -> dict[str, Any]:
    """Return a row's fields for JSON or CSV. The name of every estimate says that it is one."""
    ratio = None if row.hit_ratio is None else round(row.hit_ratio, 4)
    presence = {key: asdict(row)[key] for key in ("last_seen", "online") if by == "site"}
    return {
        **({by: row.name} if by else {}),
        "served_bytes": row.served_bytes,
        "hit_bytes": row.hit_bytes,
        "hit_ratio": ratio,
        "sent_bytes": row.sent_bytes,
        "estimated_ordinary_bytes": row.ordinary_bytes,
        "estimated_saved_bytes": row.saved_bytes,
        "peak_bits_per_second": row.peak_bits_per_second,
        "estimated_ordinary_peak_bits_per_second": row.ordinary_peak_bits_per_second,
        **presence,
    }
