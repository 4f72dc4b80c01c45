from dataclasses import asdict
from math import isfinite
from typing import Annotated

from codedcast_coding.errors import CodedcastError, InputError

from . import options
from .options import option


def place(
    scheme: options.Scheme = "auto",
    popularity: Annotated[
        list[str] | None,
        option(
            "How popular each file is: uniform (the default), zipf:ALPHA, learned, a table or an "
            "access log. Repeat the option to add up several tables or logs.",
            "P",
        ),
    ] = None,
    active: Annotated[
        float | None,
        option(
            "The fraction of the clients that ask at once. Default: as measured, or 1.", "SHARE"
        ),
    ] = None,
    batch: options.Batch = 1,
    dry_run: Annotated[
        bool, option("Show the plan, but change nothing.", None, "--dry-run")
    ] = False,
    min_gain: Annotated[
        float | None,
        option(
            "Keep the current plan unless the new one saves this fraction of the load. "
            "Default: 0.05 for learned, else 0.",
            "SHARE",
            min=0,
            max=0.99,
        ),
    ] = None,
    encoding: options.Encoding = None,
    wait: options.Wait = 30,
    server: options.Server = None,
    token_file: options.TokenFile = None,
    json: options.Json = False,
    check: Annotated[
        bool,
        option(
            "First make every client read its whole cache, to find damage.",
            None,
            "--check/--no-check",
        ),
    ] = True,
    pin: Annotated[
        list[str] | None,
        option("Keep this file or folder whole at every site. Repeatable.", "PATH"),
    ] = None,
    unpin: Annotated[
        list[str] | None, option("Undo an earlier --pin of this path. Repeatable.", "PATH")
    ] = None,
    name_column: options.NameColumn = None,
    count_column: options.CountColumn = None,
    size_column: options.SizeColumn = None,
    viewers: Annotated[
        int,
        option(
            "Plan for streaming, with this many viewers at the peak at all sites together. "
            "Default: as measured.",
            "N",
            min=0,
            max=100_000,
            show_default=False,
        ),
    ] = 0,
) -> None:
    """Make a plan, fill the caches, and wait until they are full."""
    from codedcast_coding.formats.popularity import NamedColumns
    from codedcast_protocol.control.admin import MIN_GAIN, Place, PlaceResult

    from ..display import note, print_json, progress_bar
    from ..inputs import load_popularity, report_unmatched
    from ..remote import Remote
    from ..reports import print_placement

    if not isfinite((active or 0) + wait + (min_gain or 0)):
        raise InputError("--active, --wait and --min-gain must be finite numbers")
    names = popularity or ["uniform"]
    given = load_popularity(names, encoding, NamedColumns(name_column, count_column, size_column))
    counts = None if isinstance(given, str) else tuple(given.counts.items())
    if min_gain is None:
        min_gain = MIN_GAIN if given == "learned" else 0
    share, pins = 1 if active is None else active, (tuple(pin or ()), tuple(unpin or ()))
    choices = dry_run, min_gain, wait, check, active is None
    command = Place(scheme, names[-1], counts, share, batch, *choices, *pins, viewers)
    with progress_bar() as report:
        try:
            result = Remote(server, token_file).call(command, PlaceResult, report)
        except KeyboardInterrupt:
            note("If placement has begun, it continues on the server; see `codedcast status`.")
            raise
    report_unmatched(result.unmatched, result.unmatched_names)
    if result.offline:
        note(f"These offline clients will be filled when they return: {', '.join(result.offline)}")
    if result.warning:
        note(f"Warning: {result.warning}")
    if json:
        print_json(asdict(result))
    else:
        print_placement(result, dry_run=dry_run)
    if result.errors:
        raise CodedcastError("; ".join(result.errors))
