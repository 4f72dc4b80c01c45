from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from codedcast_coding.errors import CodedcastError, InputError

from .options import Json, Server, TokenFile, option
from .simple import run_simple

if TYPE_CHECKING:
    from codedcast_protocol.control.jobs import Part


def push(
    paths: Annotated[
        list[str] | None,
        typer.Argument(
            help="The files, folders, playlists or origins' URLs to push.", metavar="[PATH]..."
        ),
    ] = None,
    to: Annotated[
        list[str] | None,
        option(
            "Push to the sites whose names match, like 'school-*'. Repeatable. Default: all sites.",
            "PATTERN",
        ),
    ] = None,
    listed: Annotated[
        list[str] | None,
        option(
            "Read paths from this file, which has one path on each line, or is a table with the "
            "columns site and path. Repeatable.",
            "FILE",
            "--list",
        ),
    ] = None,
    name: Annotated[str | None, option("The job's name. Default: job-N.", "JOB", "--name")] = None,
    by: Annotated[
        str | None, option("The deadline for delivery, like Mon-08:00, 2031-01-06 or 36h.", "TIME")
    ] = None,
    keep: Annotated[
        str | None,
        option(
            "End the job at this time, like 90d, so that its files may be evicted. Default: never.",
            "TIME",
        ),
    ] = None,
    now: Annotated[
        bool, option("Start sending now, even outside the server's --fill-hours.", None, "--now")
    ] = False,
    wait: Annotated[
        bool, option("Wait until every site has the files or has failed.", None, "--wait")
    ] = False,
    dry_run: Annotated[
        bool,
        option("Show what would be sent and evicted, but do not save the job.", None, "--dry-run"),
    ] = False,
    encoding: Annotated[
        str | None, option("The text encoding of the --list files. Default: detected.", "NAME")
    ] = None,
    server: Server = None,
    token_file: TokenFile = None,
    json: Json = False,
) -> None:
    """Save a job that keeps files whole at sites."""
    from dataclasses import replace

    from codedcast_protocol.control.jobs import FAILED, Push, PushResult

    from ..display import note, print_json, progress_bar
    from ..job_reports import print_push, print_sites, wait_for
    from ..remote import Remote

    if "" in (name, by, keep, *(paths or ()), *(to or ())):
        raise InputError(
            "a path, a site, a name or a time is empty; to push the whole library, give /"
        )
    parts = _parts(paths or [], to, listed or [], encoding)
    command = Push(parts, name or "", by or "", keep or "", now, dry_run)
    with progress_bar() as report:
        result = (remote := Remote(server, token_file)).call(command, PushResult, report)
    if not json:
        print_push(result, dry_run=dry_run, waits=wait)
    for warning in result.job.warnings:
        note(f"Warning: {warning}")
    if wait and not dry_run:
        result = replace(result, job=wait_for(remote, result.job))
        if not json:
            print_sites(result.job)
    if json:
        fields = asdict(result)
        print_json({**fields.pop("job"), **fields})
    failures = [
        f"{site.client}: {site.reason}" for site in result.job.sites if site.state == FAILED
    ]
    if failures and wait and not dry_run:
        raise CodedcastError("; ".join(failures[:20]) + "; and more" * (len(failures) > 20))
    if failures and json:
        note(f"Warning: the job fails at {len(failures):,} sites, such as {failures[0]}")


def jobs(
    name: Annotated[
        str | None,
        typer.Argument(
            help="Show this job's progress at each site. Default: list all jobs.", metavar="[JOB]"
        ),
    ] = None,
    watch: Annotated[bool, option("Refresh every second until Ctrl-C.", None, "--watch")] = False,
    check: Annotated[
        bool,
        option("First make the sites read their whole caches, to find damage.", None, "--check"),
    ] = False,
    server: Server = None,
    token_file: TokenFile = None,
    json: Json = False,
) -> None:
    """Show the jobs, and which sites have their files."""
    from codedcast_protocol.control.jobs import GetJobs, JobList

    from ..job_reports import print_jobs, watch_jobs
    from ..remote import Remote

    found = (remote := Remote(server, token_file)).call(GetJobs(name or "", 0, check), JobList)
    if watch:
        watch_jobs(remote, name or "", found, json=json)
    else:
        print_jobs(found, detailed=bool(name), json=json)


def cancel(
    name: Annotated[str, typer.Argument(help="The name of the job to cancel.", metavar="JOB")],
    server: Server = None,
    token_file: TokenFile = None,
    json: Json = False,
) -> None:
    """Stop a job, and let its files be evicted."""
    from codedcast_protocol.control.jobs import Cancel

    run_simple(Cancel(name), server, token_file, json=json)


def _parts(
    paths: list[str], to: list[str] | None, lists: list[str], encoding: str | None
) -> "tuple[Part, ...]":
    """Return the parts of the job. Sites that get the same files share a part."""
    from codedcast_protocol.control.jobs import Part

    common, own = dict.fromkeys(paths), dict[str, dict[str, None]]()
    if lists:
        from ..inputs import load_list

        for site, path in (item for each in lists for item in load_list(each, encoding)):
            (common if site is None else own.setdefault(site, {}))[path] = None
    if not (common or own):
        raise InputError("give a PATH, or a --list")
    if to and not common:
        raise InputError("the list names the sites, so --to has no paths to apply to")
    alike = dict[tuple[str, ...], list[str]]()
    for site, files in own.items():
        alike.setdefault(tuple(files), []).append(site)
    parts = [Part(tuple(to or ["*"]), tuple(common))] * bool(common)
    return (*parts, *(Part(tuple(sites), files) for files, sites in alike.items()))
