"""What each site must hold whole: the pins, and then each job's files as far as they fit."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from pyroaring import BitMap

from codedcast_coding.holdings.required import FileSet, Required

from ..plan.targets import Targets
from ..registry import Enrolment

PINS = ""  # The pins form a set with this name, which no job can have.


class Assignment(NamedTuple):
    """One set of files for one site. All its files change over together."""

    name: str
    files: FileSet
    folders: tuple[str, ...]  # These folders are pinned or pushed with all that is in them.
    priority: tuple[bool, float] = (True, 0)  # The lowest value is sent first.
    any_hour: bool = False


class SiteSets(NamedTuple):
    """One site's sets. Placement sends the pins, and the scheduler sends the jobs."""

    pins: Assignment | None
    jobs: tuple[Assignment, ...]  # These jobs fit in the cache, and are in the order of sending.
    required: Required  # This is the union of the pins and those jobs.
    shortfalls: dict[str, int]  # Each job that does not fit lacks this many bytes of room.
    refused: tuple[Assignment, ...]

    @property
    def all(self) -> tuple[Assignment, ...]:
        return (self.pins, *self.jobs) if self.pins else self.jobs


class Requirements:
    """Works out each site's sets when they are first needed after a change."""

    def __init__(self) -> None:
        # This returns a site's jobs, the oldest first. Older jobs have the first claim to room.
        self.jobs_of: Callable[[str], Iterable[Assignment]] = lambda site: ()
        self.revision = 0
        self._pins: Assignment | None = None
        # Each site's sets are stored with the cache size that they were fitted to.
        self._sites: dict[str, tuple[int, SiteSets]] = {}
        self._unions: dict[tuple[FileSet, ...], Required] = {}  # Most sites have the same sets.

    @property
    def pinned(self) -> BitMap:
        return self._pins.files.stripes if self._pins else BitMap()

    def follow(self, targets: Targets) -> None:
        pins, self._pins = targets.saved.pins, None
        if pins:
            self._pins = Assignment(PINS, FileSet(targets.ranked, targets.pinned), pins)
        self.invalidate()

    def invalidate(self, site: str | None = None) -> None:
        self.revision += 1
        if site is None:
            self._sites, self._unions = {}, {}
        else:
            self._sites.pop(site, None)

    def of(self, client: Enrolment) -> SiteSets:
        size, sets = self._sites.get(client.name, (None, None))
        if sets is None or size != client.cache_size:
            sets = self.fit(self.jobs_of(client.name), client.cache_size)
            self._sites[client.name] = client.cache_size, sets
        return sets

    def fit(self, jobs: Iterable[Assignment], capacity: int) -> SiteSets:
        taken = (self._pins.files,) if self._pins else tuple[FileSet, ...]()
        fitting, refused, shortfalls = [], [], {}
        for job in jobs:
            if lacking := self._union((*taken, job.files)).lacks(capacity):
                shortfalls[job.name] = lacking
                refused.append(job)
            else:
                taken = (*taken, job.files)
                fitting.append(job)
        fitting.sort(key=lambda job: job.priority)
        return SiteSets(self._pins, tuple(fitting), self._union(taken), shortfalls, tuple(refused))

    def _union(self, sets: tuple[FileSet, ...]) -> Required:
        if sets not in self._unions:
            self._unions[sets] = self._union(sets[:-1]).adding(sets[-1]) if sets else Required()
        return self._unions[sets]
