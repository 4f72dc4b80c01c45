"""The commands for jobs, and their replies. Times in replies are ISO 8601, in the server's zone."""

from dataclasses import dataclass

WAITING, FILLING, COMPLETE, FAILED = STATES = "waiting", "filling", "complete", "failed"


@dataclass(frozen=True)
class Part:
    """A part of a job, which gives its paths to every site whose name matches a pattern."""

    sites: tuple[str, ...]
    paths: tuple[str, ...]


@dataclass(frozen=True)
class Push:
    parts: tuple[Part, ...]
    name: str = ""
    by: str = ""  # The server parses `by` and `keep`, because they are in its time zone.
    keep: str = ""
    now: bool = False
    dry_run: bool = False


@dataclass(frozen=True)
class GetJobs:
    name: str = ""  # If the name is empty, the reply lists all jobs.
    # The server may delay its reply by this many seconds, until the jobs have ended.
    wait: float = 0
    check: bool = False  # The jobs' sites first read their whole caches, to find damage.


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
    completed_at: str | None = None  # This is when the site most recently completed the job.


@dataclass(frozen=True)
class JobStatus:
    name: str
    sites: tuple[SiteProgress, ...]
    files: int
    total_bytes: int
    paths: tuple[str, ...]  # Only the job's first few paths are listed.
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
    """What one site is predicted to evict to make room for a job."""

    client: str
    bytes: int
    # These are the first few files to be evicted. Only the first few sites have this list.
    paths: tuple[str, ...] = ()


@dataclass(frozen=True)
class PushResult:
    job: JobStatus
    predicted_bytes: int  # This much payload is to be sent for this job alone.
    predicted_rate: float  # The predicted end assumes a rate of at most this many bits a second.
    evictions: tuple[Eviction, ...] = ()  # Only a dry run has these.
