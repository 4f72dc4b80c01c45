"""The commands `push`, `jobs` and `cancel`."""

import logging
import secrets
import time
from dataclasses import replace
from itertools import count

import trio

from codedcast_coding.errors import CodedcastError, InputError
from codedcast_host.text import abridged
from codedcast_host.timetable import parse_moment
from codedcast_protocol.caching.urls import route_for
from codedcast_protocol.control.admin import Done, Progress, Reporter
from codedcast_protocol.control.jobs import GetJobs, JobList, Part, Push, PushResult
from codedcast_protocol.control.messages import Audit
from codedcast_protocol.limits import MAX_JOB_PATHS, MAX_JOBS, check_name

from ..caches.cache import Phase
from ..components import Server
from ..jobs.job import matches
from ..jobs.paths import find, titles
from ..jobs.saved import SavedJob
from ..monitoring.jobs import JobReport

log = logging.getLogger(__name__)

_LONGEST_WAIT, _MOST_WARNINGS = 10.0, 10
# A waiting command spends at most this share of its time on building reports of the jobs.
_GATHERING_SHARE = 0.1


async def push(server: Server, command: Push, report: Reporter) -> PushResult:
    """Run the `push` command. Everything is checked before anything is saved."""
    by, keep = (_time(*each) for each in (("by", command.by), ("keep", command.keep)))
    if by and keep and keep <= by:
        raise InputError("--keep must be later than --by")
    _check(server, command)
    given = dict.fromkeys(path for part in command.parts for path in part.paths)
    roots = await find(server.library, given, lambda size: report(Progress("fetching", size)))
    parts = tuple(
        Part(p.sites, tuple(dict.fromkeys(map(roots.__getitem__, p.paths)))) for p in command.parts
    )
    warnings = list[str]()
    listed = tuple(
        sorted((await titles(server.library, set(roots.values()), warnings.append)).items())
    )
    async with server.placement.settled():
        if server.caches.targets is None:
            raise CodedcastError("the saved plan is damaged; run `codedcast place` first")
        wanted = SavedJob(0, 0, command.name, parts, by, keep, command.now, listed)
        job = server.jobs.make(_numbered(server, wanted))
        await job.gather()
        if earlier := server.jobs.get(job.name):
            job.inherit(earlier, server.caches.targets.ranked)
        if not command.dry_run:
            await server.jobs.add(job)
            log.info("the job %s was saved", job.name)
    size = await server.estimator.payload(job)
    await server.estimator.predict(job if command.dry_run else None)
    evictions = tuple(await server.estimator.evictions(job)) if command.dry_run else ()
    status, library = JobReport(server).of(job), server.library
    if command.dry_run:
        # The requirements have cached the proposed job's sets, which must not stay.
        server.caches.requirements.invalidate()
    remote = (r for r in roots.values() if route_for(library.origins.routes, r + "/"))
    firsts = ((root, library.index.listing(root and root + "/", "", 1)) for root in remote)
    if unlisted := [
        r or "/" for r, first in firsts if first and library.entries[first[0]].from_origin
    ]:
        warnings.append(
            f"An origin cannot be listed, so the job has only those files of {abridged(unlisted)} "
            "that somebody has read or reads later. Name the others in a --list."
        )
    status = replace(status, warnings=(*status.warnings, *warnings[-_MOST_WARNINGS:]))
    return PushResult(status, size, server.estimator.rate * 8, evictions)


async def list_jobs(server: Server, command: GetJobs) -> JobList:
    deadline = trio.current_time() + min(command.wait, _LONGEST_WAIT)
    for session, cache in server.caches.connected.items() if command.check else ():
        jobs = [server.jobs.named(command.name)] if command.name else server.jobs
        if cache.phase != Phase.JOINING and any(job.is_for(session.name) for job in jobs):
            cache.retry_store(audit=True)
            session.send(Audit())
    while True:
        began, report = trio.current_time(), JobReport(server)
        found = (report.of(server.jobs.named(command.name)),) if command.name else report.all()
        is_checking = command.check and any(c.auditing for c in server.caches.connected.values())
        now = trio.current_time()
        if not is_checking and (now >= deadline or all(job.has_ended for job in found)):
            return JobList(found)
        await server.receipts.changed.wait(0.1 if is_checking else deadline - now)
        await trio.sleep_until(began + (now - began) / _GATHERING_SHARE)


async def cancel(server: Server, name: str) -> Done:
    async with server.placement.settled():
        await server.jobs.remove(server.jobs.named(name))
    log.info("the job %s was cancelled", name)
    return Done(f"Cancelled {name}. Its files stay in the caches until their room is needed.")


def _time(option: str, text: str) -> float | None:
    try:
        return parse_moment(text, time.time()) if text else None
    except InputError as error:
        raise InputError(f"--{option}: {error}") from None


def _check(server: Server, command: Push) -> None:
    if command.name:
        check_name(command.name, "job")
    if not (command.parts and all(part.sites and part.paths for part in command.parts)):
        raise InputError("a job needs paths and sites")
    if not (names := server.registry.clients):
        raise InputError("no site has joined yet, so there is none to push to")
    patterns = dict.fromkeys(pattern for part in command.parts for pattern in part.sites)
    strange = (pattern for pattern in patterns if pattern not in names)
    if unknown := [repr(p) for p in strange if not any(matches(name, p) for name in names)]:
        raise InputError(
            f"no site matches {abridged(unknown)}; these have joined: {abridged(sorted(names))}"
        )


def _unordered(job: SavedJob) -> set[tuple[frozenset[str], frozenset[str]]]:
    return {(frozenset(part.sites), frozenset(part.paths)) for part in job.parts}


def _numbered(server: Server, job: SavedJob) -> SavedJob:
    """Return the job with its number and name, or raise InputError.

    Pushing the same job again under its name changes only its times, so a script can safely repeat
    the command.
    """
    if earlier := server.jobs.get(job.name):
        if _unordered(earlier.saved) != _unordered(job):
            raise InputError(
                f"the job {job.name} has other paths or sites. To change its times, repeat its "
                "paths and its --to. Otherwise cancel it, or give another --name"
            )
        old = earlier.saved
        by = job.by or (old.by if (old.by or 0) > time.time() else None)
        return replace(old, by=by, keep_until=job.keep_until or old.keep_until, now=job.now)
    others = [each.saved for each in server.jobs]
    paths = sum(len(part.paths) for each in (*others, job) for part in each.parts)
    if len(others) >= MAX_JOBS or paths > MAX_JOB_PATHS:
        raise InputError(
            f"the server allows at most {MAX_JOBS} jobs, with {MAX_JOB_PATHS:,} paths in total; "
            "cancel some jobs, or name folders instead of files"
        )
    number = max((each.number for each in others), default=0) + 1
    free = (name for n in count(number) if not server.jobs.get(name := f"job-{n}"))
    return replace(job, serial=secrets.randbits(62), number=number, name=job.name or next(free))
