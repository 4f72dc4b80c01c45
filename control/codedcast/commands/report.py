from typing import Annotated

from codedcast_coding.errors import InputError

from .options import Json, Server, TokenFile, option


def report(
    month: Annotated[
        str | None, option("The month to report. Default: this month.", "YYYY-MM")
    ] = None,
    since: Annotated[
        str | None, option("Report from this day or month on, instead of one --month.", "DATE")
    ] = None,
    until: Annotated[
        str | None, option("The last day or month to report. Default: today.", "DATE")
    ] = None,
    site: Annotated[str | None, option("Report on this site only.", "NAME")] = None,
    by: Annotated[
        str | None,
        option(
            "Print only one table: by day, month or site. For --csv, the default is day.", "WHAT"
        ),
    ] = None,
    csv: Annotated[bool, option("Print CSV, for a spreadsheet.", None, "--csv")] = False,
    server: Server = None,
    token_file: TokenFile = None,
    json: Json = False,
) -> None:
    """Show the bytes served, sent and saved, by day and by site."""
    from codedcast_protocol.control.history import GetReport, TrafficReport
    from codedcast_protocol.reports import days_of

    from .. import traffic_reports
    from ..remote import Remote

    if month is not None and (since or until):
        raise InputError("give either --month, or --since and --until")
    if csv and json:
        raise InputError("give either --csv or --json")
    if by not in (None, *traffic_reports.TABLES):
        raise InputError(f"--by takes day, month or site, not {by!r}")
    first, last = (since, until) if month is None else (month, month)
    days = "" if first is None else days_of(first)[0], "" if last is None else days_of(last)[1]
    result = Remote(server, token_file).call(GetReport(*days, site or ""), TrafficReport)
    if json:
        traffic_reports.print_as_json(result)
    elif csv:
        traffic_reports.print_as_csv(result, by or "day")
    else:
        traffic_reports.print_as_text(result, by)
