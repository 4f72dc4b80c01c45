"""The state folder's `jobs/`: a file for each job, and one for all the receipts.

The methods block on the disk.
"""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from codedcast_host.files import sync_path
from codedcast_protocol.control.codec import Codec, ProtocolError
from codedcast_protocol.control.jobs import Part

from ..plan.saved import read_checked, write_checked

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class SavedJob:
    """A job as it is saved. The fields are a stored format, and times are seconds since 1970."""

    serial: int  # This is random, so that no job inherits the receipts of another.
    number: int  # An older job has a lower number.
    name: str
    parts: tuple[Part, ...]
    by: float | None = None
    keep_until: float | None = None
    now: bool = False
    listed: tuple[tuple[str, tuple[str, ...]], ...] = ()  # Each playlist leads to these files.
    # Each pair is a path and the new name that it was moved to.
    followed: tuple[tuple[str, str], ...] = ()


@dataclass(frozen=True)
class Receipt:
    """What one site was last known to have of one job. The fields are a stored format."""

    bytes: int = 0
    content: int | None = None  # If the site has all of the job, this identifies the versions.
    completed_at: float | None = None  # This stays when the receipt is withdrawn.


Receipts = Mapping[int, Mapping[str, Receipt]]  # The keys are a job's serial, then a site.

_JOB: Codec[SavedJob] = Codec(SavedJob)
_RECEIPTS: Codec[tuple[tuple[int, str, Receipt], ...]] = Codec(tuple[tuple[int, str, Receipt], ...])


class JobFiles:
    def __init__(self, state: Path) -> None:
        self._folder = state / "jobs"
        self.troubles: list[str] = []

    def load(self) -> tuple[list[SavedJob], Receipts]:
        """Load the jobs and their receipts.

        A damaged job's file is left where it is. Damaged receipts are made again as sites connect.
        """
        jobs, receipts = [], dict[int, dict[str, Receipt]]()
        for path in self._folder.glob("*.job"):
            try:
                jobs.append(_JOB.loads(read_checked(path)))
            except (OSError, ProtocolError):
                self.troubles.append(f"jobs/{path.name} in the state folder cannot be read")
                log.warning("%s; push that job again, and delete the file", self.troubles[-1])
        try:
            for serial, site, receipt in _RECEIPTS.loads(read_checked(self._folder / "receipts")):
                receipts.setdefault(serial, {})[site] = receipt
        except FileNotFoundError:
            pass
        except (OSError, ProtocolError):
            log.warning("the jobs' receipts cannot be read; sites give them again as they connect")
        return sorted(jobs, key=lambda job: job.number), receipts

    def save(self, job: SavedJob) -> None:
        if not self._folder.is_dir():
            self._folder.mkdir(mode=0o700)
            sync_path(self._folder.parent)
        write_checked(self._path(job), _JOB.dumps(job))

    def delete(self, job: SavedJob) -> None:
        self._path(job).unlink(missing_ok=True)
        if self._folder.is_dir():
            sync_path(self._folder)

    def save_receipts(self, receipts: Receipts) -> None:
        rows = tuple((serial, *item) for serial, each in receipts.items() for item in each.items())
        write_checked(self._folder / "receipts", _RECEIPTS.dumps(rows))

    def _path(self, job: SavedJob) -> Path:
        return self._folder / f"{job.serial:016x}.job"
