"""The commands for jobs, and their replies. Times in replies are ISO 8601, in the server's zone."""

from dataclasses import dataclass

WAITING, FILLING, COMPLETE, FAILED = STATES = "waiting", "filling", "complete", "failed"


@dataclass(frozen=True)
class Part:
    """These paths are for the sites whose names match any of these patterns."""

    sites: tuple[str, ...]
    paths: tuple[str, ...]


@dataclass(frozen=True)
class Push:
    parts: tuple[Part, ...]
    name: str = ""
    by: str = ""  # The server reads both times, since they are in its zone.
    keep: str = ""
    now: bool = False
    dry_run: bool = False


@dataclass(frozen=True)
class GetJobs:
    name: str = ""  # Without one, all jobs are given.
    wait: float = 0  # The reply may be held for so many seconds, until the jobs have ended.
    check: bool = False  # Have the jobs' sites read all that they hold.


@dataclass(frozen=True)
class Cancel:
    name: str


@dataclass(frozen=True)
class SiteProgress:
    """One site's receipt for one job."""

    client: str
    state: str
    bytes: int
    total_bytes: int
    reason: str = ""
    completed_at: str | None = None  # It last came to have all of the job then.


@dataclass(frozen=True)
class JobStatus:
    name: str
    sites: tuple[SiteProgress, ...]
    files: int
    total_bytes: int
    paths: tuple[str, ...]  # Only the first few are given.
    by: str | None = None
    keep_until: str | None = None
    now: bool = False
    predicted_end: str | None = None
    late: bool = False  # The deadline has passed or cannot be met, and some site lacks files.
    warnings: tuple[str, ...] = ()

    def count(self, state: str) -> int:
        return sum(site.state == state for site in self.sites)

    @property
    def has_ended(self) -> bool:
        return all(site.state in (COMPLETE, FAILED) for site in self.sites)


@dataclass(frozen=True)
class JobSummary:
    """How many of a job's sites are in each state."""

    name: str
    waiting: int
    filling: int
    complete: int
    failed: int
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class JobList:
    jobs: tuple[JobStatus, ...]


@dataclass(frozen=True)
class Eviction:
    """What one site is predicted to give up for a job."""

    client: str
    bytes: int
    paths: tuple[str, ...] = ()  # The first few files to go are given for the first few sites.


@dataclass(frozen=True)
class PushResult:
    job: JobStatus
    predicted_bytes: int  # This much payload is to be sent for this job alone.
    predicted_rate: float  # The prediction of the end assumes at most so many bits a second.
    evictions: tuple[Eviction, ...] = ()  # Only a dry run has these.
