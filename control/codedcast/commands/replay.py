import gc
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from codedcast_coding.errors import InputError

from . import options
from .options import option

_TRACE_HELP = (
    "The access log to replay, or a table with the columns time, client, name and size, "
    "and optionally seconds, from and watched."
)


def replay(
    trace: Annotated[str, typer.Argument(help=_TRACE_HELP, metavar="TRACE")],
    cache_size: Annotated[
        str,
        option(
            "The size of each cache, like 2GiB, or a list of sizes, like 10x2GiB,2x100MB.", "SIZE"
        ),
    ],
    clients: Annotated[
        int | None,
        option("The number of caches. The log's clients are assigned to them in turn.", "K"),
    ] = None,
    popularity: Annotated[
        list[str] | None,
        option(
            "Start with the caches filled by this popularity: uniform, zipf:ALPHA, a table or an "
            "access log. Repeatable. Default: start empty.",
            "P",
        ),
    ] = None,
    warm_up: Annotated[
        str | None, option("Leave this first part of the log out of the results, like 7d.", "TIME")
    ] = None,
    rate: Annotated[
        str | None,
        option(
            "Limit the link to this rate, like 50Mbit, and report viewers' start-up times and "
            "stalls.",
            "R",
        ),
    ] = None,
    plot: Annotated[
        Path | None,
        option("Save a chart of the link's load over time as a PNG, SVG or PDF file.", "FILE"),
    ] = None,
    encoding: Annotated[
        str | None,
        option(
            "The text encoding of the trace and the popularity files. Default: detected.", "NAME"
        ),
    ] = None,
    json: options.Json = False,
    name_column: options.NameColumn = None,
    count_column: options.CountColumn = None,
    size_column: options.SizeColumn = None,
    file_size: Annotated[
        str | None,
        option(
            "The size to assume for a file whose size is unknown. "
            "Default: 8MiB, if the log has no sizes at all.",
            "SIZE",
        ),
    ] = None,
    full_size: Annotated[
        bool,
        option(
            "Do not shrink a large trace to a scale model, however long the replay takes.",
            None,
            "--full-size",
        ),
    ] = False,
    time_column: Annotated[
        str | None, option("The trace's column with the times: its heading or number.", "COLUMN")
    ] = None,
    client_column: Annotated[
        str | None, option("The trace's column with the clients: its heading or number.", "COLUMN")
    ] = None,
    prefetch: options.Prefetch = False,
    fill_hours: Annotated[
        str, option("The hours in which prefetch may use the link, like 01:00-17:00.", "HOURS")
    ] = "always",
) -> None:
    """Predict the saving from an access log, without a server.

    The result compares codedcast with ordinary caches.
    """
    from codedcast_coding.formats.popularity import NamedColumns
    from codedcast_host.timetable import parse_hours
    from codedcast_host.units import format_size, parse_rate, parse_seconds, parse_size
    from codedcast_protocol.limits import MAX_CLIENTS

    from ..display import note, print_json, progress_bar, show
    from ..inputs import cache_sizes, load_trace
    from ..planning.loads import new_figure
    from ..replay import summary
    from ..replay.comparison import compare
    from ..replay.prefetching import Prefetch
    from ..replay.workload import prepare

    caches = cache_sizes(cache_size, clients)
    if len(caches) > MAX_CLIENTS:
        raise InputError(f"a server takes {MAX_CLIENTS:,} clients at most")
    hours = parse_hours(fill_hours)
    speed = None if rate is None else parse_rate(rate)
    start = 0 if warm_up is None else parse_seconds(warm_up, zero=True)
    if plot is not None:
        new_figure(plot, 1)  # Refuse a bad file name now, and not after the long replay.
    columns = NamedColumns(name_column, count_column, size_column, time_column, client_column)
    assumed = None if file_size is None else parse_size(file_size)
    if popularity and popularity[-1] == "learned":
        raise InputError("only a server learns popularity; leave --popularity out to start empty")
    with progress_bar(lines=True) as report:
        requests, given = load_trace(trace, encoding, popularity or (), columns, assumed)
        if requests.anonymous and len(caches) > 1:
            raise InputError(
                f"{trace}: the header lacks client; name that column with --client-column, "
                "or give --clients 1"
            )
        work = replace(prepare(requests, caches, given), given_scale=1 if full_size else None)
        for remark in requests.notes:
            note(f"{trace}: {remark}")
        if start > work.times[-1]:
            raise InputError(f"--warm-up ends after the last request, at {work.times[-1]:,.0f} s")
        gc.set_threshold(100_000)  # A replay makes millions of objects, and few cycles.
        settings = Prefetch(hours) if prefetch else None
        outcomes = compare(work, start, speed, report, prefetch=settings)
    if plot is not None:
        summary.draw(plot, outcomes, work.end, speed)
    policies = {name: summary.figures(o, timed=speed is not None) for name, o in outcomes.items()}
    counted = work.read[work.times >= start]
    asked, plan = int(counted.sum()), outcomes["codedcast"].plan
    if json:
        fields = {"prediction": True, "requests": len(counted), "requested_bytes": asked}
        words = {"plan": plan, "scale": work.scale, "verdict": summary.verdict(outcomes)}
        print_json({**fields, "policies": policies, **words})
        return
    show(
        f"Predictions for {len(counted):,} requests ({format_size(asked)}) at {len(caches):,} "
        "caches. Refills are counted, and headers are not.",
        "",
        *summary.lines(policies),
        "",
        f"codedcast: {plan}",
        f"Verdict: {summary.verdict(outcomes)}",
    )
