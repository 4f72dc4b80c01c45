"""Printing jobs, and waiting for them."""

import time
from collections.abc import Iterator
from dataclasses import asdict, replace
from datetime import datetime

from codedcast_coding.errors import CodedcastError
from codedcast_host.text import abridged, counted
from codedcast_host.units import format_rate, format_size
from codedcast_protocol.control.admin import Progress
from codedcast_protocol.control.jobs import (
    COMPLETE,
    FAILED,
    STATES,
    WAITING,
    GetJobs,
    JobList,
    JobStatus,
    PushResult,
)
from codedcast_protocol.sockets.tokens import RefusedError

from .display import note, print_json, progress_bar, show, table
from .remote import Remote, UnreachableError
from .reports import watch

_POLL_SECONDS, _BAR_WIDTH = 1.0, 20


def print_push(result: PushResult, *, dry_run: bool, waits: bool) -> None:
    job, size = result.job, format_size(result.predicted_bytes)
    files, sites = counted(job.files, "file"), counted(len(job.sites), "site")
    what = f"{files}, {format_size(job.total_bytes)}, for {sites}"
    show(
        f"Nothing was saved. The job has {what}."
        if dry_run
        else f"Saved the job {job.name}: {what}."
    )
    verb = "would" if dry_run else "will"
    if job.predicted_end and result.predicted_bytes:
        show(
            f"Predicted: it {verb} send {size}, and end {_when(job.predicted_end)}. This assumes "
            f"{format_rate(result.predicted_rate)} and no other traffic."
        )
    else:
        show(f"Predicted: it {verb} send {size}.")
    if dry_run and result.evictions:
        alike = dict[tuple[str, str], list[str]]()
        for each in result.evictions:
            alike.setdefault((format_size(each.bytes), ", ".join(each.paths)), []).append(
                each.client
            )
        rows = [(abridged(names, 3), *cells) for cells, names in alike.items()]
        show("", *table(("sites", "each would evict", "beginning with"), rows, (1,)), "")
    elif dry_run:
        show("It would evict nothing.")
    show(*_reasons(job))
    if not (dry_run or waits):
        show(f"See who has it with: codedcast jobs {job.name}")


def print_sites(job: JobStatus) -> None:
    show(*_detail(replace(job, warnings=())))


def print_jobs(found: JobList, *, detailed: bool, json: bool) -> None:
    print_json(asdict(found)) if json else show(*_render(found, detailed=detailed))


def wait_for(remote: Remote, job: JobStatus) -> JobStatus:
    """Wait until each site is complete or has failed, even across a restart of the server."""
    told = {*job.warnings, *_reasons(job)}
    with progress_bar(lines=True) as report:
        try:
            while not job.has_ended:
                done, total = _bytes(job)
                task = f"{job.name}, {job.count(COMPLETE)} of {len(job.sites)} sites"
                news = (text for text in (*job.warnings, *_reasons(job)) if text not in told)
                report(Progress(task, done, total, tuple(news)))
                try:
                    (job,) = remote.call(GetJobs(job.name, _POLL_SECONDS), JobList).jobs
                except RefusedError as error:
                    gone = f"the job {job.name} was cancelled, or its --keep is over"
                    raise CodedcastError(gone if error.kind == "input" else str(error)) from None
                except UnreachableError as error:
                    report(Progress(task, done, total, (f"{error}; waiting for it",)))
                    time.sleep(_POLL_SECONDS)
        except KeyboardInterrupt:
            note(f"The job continues on the server; `codedcast jobs {job.name}` shows it.")
            raise
    return job


def watch_jobs(remote: Remote, name: str, first: JobList, *, json: bool) -> None:
    watch(
        first,
        lambda: remote.call(GetJobs(name), JobList),
        lambda found: _render(found, detailed=bool(name)),
        asdict if json else None,
    )


def _render(found: JobList, *, detailed: bool) -> list[str]:
    if detailed:
        return [line for job in found.jobs for line in _detail(job)]
    rows = [
        (
            job.name,
            f"{job.files:,}",
            format_size(job.total_bytes),
            _bar(*_bytes(job)),
            ", ".join(f"{job.count(state)} {state}" for state in STATES if job.count(state)),
            _when(job.by),
            _when(job.predicted_end),
        )
        for job in found.jobs
    ]
    titles = "job", "files", "size", "progress", "sites", "due by", "predicted end"
    remarks = [f"{j.name}: {text}" for j in found.jobs for text in (*j.warnings, *_reasons(j))]
    return [*table(titles, rows, (1, 2)), *remarks] if rows else ["There are no jobs."]


def _detail(job: JobStatus) -> list[str]:
    times = ("Due by", job.by), ("Predicted end", job.predicted_end), ("Kept until", job.keep_until)
    rows = [
        (
            site.client,
            site.state,
            _bar(site.bytes, site.total_bytes),
            f"{format_size(site.bytes)} of {format_size(site.total_bytes)}",
            site.reason or (f"since {_when(site.completed_at)}" if site.state == COMPLETE else ""),
        )
        for site in job.sites
    ]
    return [
        f"{job.name}: {job.count(COMPLETE)} of {len(job.sites)} sites are complete. "
        f"Files: {', '.join(job.paths[:3])}{' and more' * (len(job.paths) > 3)}.",
        *(f"{title}: {_when(moment)}" for title, moment in times if moment),
        *(f"Warning: {warning}" for warning in job.warnings),
        *table(("site", "state", "progress", "held", ""), rows, (3,)),
    ]


def _reasons(job: JobStatus) -> Iterator[str]:
    """Yield a line for each reason why sites are waiting or have failed."""
    alike = dict[tuple[str, str], list[str]]()
    for site in job.sites:
        if site.state in (WAITING, FAILED) and site.reason:
            alike.setdefault((site.state, site.reason), []).append(site.client)
    for (state, reason), names in alike.items():
        yield f"{state.title()} at {abridged(names, 3)}: {reason.rstrip('.')}."


def _bytes(job: JobStatus) -> tuple[int, int]:
    return sum(site.bytes for site in job.sites), sum(site.total_bytes for site in job.sites)


def _bar(done: int, total: int) -> str:
    share = done / total if total else 1
    return f"[{'#' * int(share * _BAR_WIDTH):<{_BAR_WIDTH}}] {int(share * 100):3}%"


def _when(moment: str | None) -> str:
    """Format a time, and leave it in the server's time zone."""
    return datetime.fromisoformat(moment).strftime("%a %Y-%m-%d %H:%M") if moment else "-"
