"""Jobs as an operator sees them: each site's state, and the reason for it."""

import time
from collections.abc import Iterator, Sequence
from datetime import datetime
from itertools import islice
from math import inf

import trio

from codedcast_host.text import abridged
from codedcast_host.timetable import format_moment
from codedcast_host.units import format_size
from codedcast_protocol.control.jobs import (
    COMPLETE,
    FAILED,
    FILLING,
    STATES,
    WAITING,
    JobStatus,
    JobSummary,
    SiteProgress,
)
from codedcast_protocol.limits import KEEPING_LEVEL

from ..caches.required import Assignment
from ..components import Server
from ..jobs.job import Job
from ..jobs.saved import Receipt
from ..link.session import Session
from ..plan.targets import ORPHANED
from ..registry import Enrolment

_MOST_PATHS = 10
_NO_PLAN = "the saved plan is damaged; run `codedcast place`"


def summaries(jobs: Sequence[JobStatus]) -> tuple[JobSummary, ...]:
    counts = ({state: job.count(state) for state in STATES} for job in jobs)
    return tuple(
        JobSummary(job.name, warnings=job.warnings, **each)
        for job, each in zip(jobs, counts, strict=True)
    )


class JobReport:
    """Describes the jobs at one moment.

    If `names` is false, the report reveals nothing about what is in the library.
    """

    def __init__(self, server: Server, *, names: bool = True) -> None:
        self._server, self._caches, self._names = server, server.caches, names
        self._may_fill, self._quiet = server.link.schedule.may_fill, server.link.quiet()
        self._opening = inf if self._may_fill else server.link.schedule.next_opening()
        # This maps each site to the job that it is being sent, or will be sent next.
        self._next: dict[str, Assignment] = {}
        for session in self._caches.connected if len(server.jobs) else ():
            server.receipts.count(session)
            if session.route.transport and (job := self._caches.next_job(session)):
                self._next[session.name] = job
        heard = (job for site, job in self._next.items() if site not in self._quiet)
        self._first = min(heard, key=lambda job: job.priority, default=None)

    def all(self) -> tuple[JobStatus, ...]:
        return tuple(map(self.of, self._server.jobs))

    def of(self, job: Job) -> JobStatus:
        """Return a job's status. The job may be one that is only proposed, and not saved."""
        clients = sorted(self._server.registry.clients.items())
        sites = tuple(self._site(job, client) for name, client in clients if job.is_for(name))
        files = job.everything(self._caches.targets.ranked) if self._caches.targets else None
        saved, warnings = job.saved, []
        unfinished = [site.client for site in sites if site.state != COMPLETE]
        is_overdue = time.time() > (saved.by or inf)
        # A site that had the files in time does not become late when they change afterwards.
        late = [
            site.client for site in sites if site.completed_at is None and site.client in unfinished
        ]
        if saved.by and late and is_overdue:
            warnings.append(
                f"It was due by {format_moment(saved.by)}, and is not complete at {abridged(late)}."
            )
        elif saved.by and late and job.is_doomed:
            end = job.predicted_end or inf
            when = f"about {format_moment(end)}" if end < inf else "in over a year"
            warnings.append(f"It cannot end by {format_moment(saved.by)}. It would end {when}.")
        is_late = bool(warnings)
        if job.missing:
            which = (
                abridged([p or "/" for p in job.missing])
                if self._names
                else f"{len(job.missing):,} of its paths"
            )
            warnings.append(f"The library has nothing at {which}.")
        is_running = any(site.state in (WAITING, FILLING) for site in sites)
        if is_running and (job.predicted_end or 0) > (saved.keep_until or inf):
            warnings.append("Its --keep time will pass before it can be complete.")
        warnings += self._risks(job)
        return JobStatus(
            job.name,
            sites,
            files=len(files.names) if files else 0,
            total_bytes=files.file_bytes if files else 0,
            paths=tuple(path or "/" for path in islice(job.paths, _MOST_PATHS * self._names)),
            by=_iso(saved.by),
            keep_until=_iso(saved.keep_until),
            now=saved.now,
            predicted_end=_iso(job.predicted_end) if is_running else None,
            late=is_late,
            warnings=tuple(warnings),
        )

    def _risks(self, job: Job) -> Iterator[str]:
        """Yield a warning for each reason why the job's files may not be served in an outage.

        A site may hold a response, and yet not be allowed to serve it without the link.
        """
        risks = dict[str, list[str]]()
        for path in job.origin_paths:
            if risk := self._server.library.origins.outage_risk(path):
                risks.setdefault(risk, []).append(path.partition("#")[0])
        for risk, paths in risks.items():
            which = abridged(paths, 3) if self._names else "some of its files"
            yield f"In an outage, readers may not get {which}: {risk}."

    def _site(self, job: Job, client: Enrolment) -> SiteProgress:
        receipt, targets = job.receipts.get(client.name, Receipt()), self._caches.targets
        if targets is None:
            return SiteProgress(client.name, WAITING, 0, 0, _NO_PLAN)
        assignment = job.assignment(client.name, targets.ranked)
        is_complete = receipt.content == job.content(client.name, targets.ranked)
        state, reason = self._state(job, client, assignment, is_complete=is_complete)
        total = assignment.files.file_bytes
        held = total if state == COMPLETE else min(receipt.bytes, total)
        return SiteProgress(client.name, state, held, total, reason, _iso(receipt.completed_at))

    def _state(
        self, job: Job, client: Enrolment, assignment: Assignment, *, is_complete: bool
    ) -> tuple[str, str]:
        server, session = self._server, self._server.link.sessions.get(client.name)
        proposed = None if server.jobs.get(job.name) is job else job
        if not assignment.files.names:
            return FAILED, "the library has none of its files any more"
        if lacking := server.estimator.sets(client, proposed).shortfalls.get(job.name):
            return (
                FAILED,
                f"its cache is too small: it lacks {format_size(lacking)} ({lacking:,} bytes)",
            )
        if session and session.level < KEEPING_LEVEL:
            return FAILED, "its release is too old to take jobs; upgrade it"
        if session and self._caches.connected[session].auditing:
            return WAITING, "it is checking what it holds"
        if is_complete:
            return COMPLETE, "" if session else "it is offline; this is its last known state"
        if not (session and session.route.transport):
            return WAITING, "it is offline, and catches up when it returns"
        return self._progress(session, assignment, is_proposed=proposed is not None)

    def _progress(self, session: Session, job: Assignment, *, is_proposed: bool) -> tuple[str, str]:
        cache, caches = self._caches.connected[session], self._caches
        if trouble := cache.obstacle(trio.current_time()):
            return FAILED, (
                trouble if self._names else "it cannot write to its store"
            ) + "; it is tried again"
        lacking = job.files.stripes - cache.whole
        if caches.targets and caches.targets.orphaned:
            return WAITING, ORPHANED
        if session.route.stalled or session.name in self._quiet:
            return WAITING, "it is not answering"
        if lacking and not (self._may_fill or job.any_hour or lacking <= cache.in_flight):
            return WAITING, f"the fill hours begin {format_moment(self._opening)}"
        if is_proposed:
            return WAITING, ""
        if lacking and (lacking <= caches.backoff.stripes or self._server.filling.obstacle):
            return WAITING, "some of the files cannot be read; `codedcast status` names them"
        others = sorted(cache.retained.sets - {job.name})
        if others and not lacking and job.files.keys.intersect(cache.retained.withheld):
            other = f"the job {others[0]}" if others[0] else "the pins"
            return WAITING, f"its files switch to their new versions together with {other}"
        if not lacking or lacking.intersect(cache.in_flight):
            return FILLING, "" if lacking else "it has the content, and has yet to confirm it"
        own = self._next.get(session.name, job)
        ahead = self._first if self._first and self._first.priority < own.priority else own
        return (
            (FILLING, "")
            if ahead.name == job.name
            else (WAITING, f"the job {ahead.name} goes first")
        )


def _iso(moment: float | None) -> str | None:
    if moment is None or moment == inf:
        return None
    return datetime.fromtimestamp(moment).astimezone().isoformat(timespec="seconds")
