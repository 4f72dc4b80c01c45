"""Backoff for files that placement cannot read. It goes on without them, and retries later."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from math import inf

from pyroaring import BitMap

from codedcast_host.text import printable

_FIRST_PAUSE, _LONGEST_PAUSE = 0.5, 600.0
_TELLING_FAILURES = 3
# A file's failures are forgotten if it does not fail for this long after a retry.
_CURED_SECONDS = 30.0


@dataclass
class _Hold:
    stripes: BitMap  # This is emptied once the file may be tried again.
    reason: str
    failures: int
    until: float
    # A deleted file is no fault. It stays in the plan only while it may have been renamed.
    is_deleted: bool = False


class Backoff:
    """Leaves unreadable files out of placement, for twice as long after each failure."""

    def __init__(self) -> None:
        self._holds: dict[str, _Hold] = {}
        self.stripes = BitMap()  # These are the stripes of all files that are left out now.

    @property
    def retrying(self) -> bool:
        """Whether some file is being retried, and has not failed often enough to be reported."""
        return any(hold.failures < _TELLING_FAILURES for _, hold in self._failing())

    def troubles(self) -> list[str]:
        return [
            f"{printable(path)} is not placed: {hold.reason}"
            for path, hold in self._failing()
            if hold.failures >= _TELLING_FAILURES
        ]

    def hold(self, path: str, stripes: BitMap) -> None:
        """Leave a file out until `on_failure` sets its next try, or it is forgotten."""
        hold = self._holds.setdefault(path, _Hold(stripes, "it cannot be read", 0, inf))
        hold.stripes, hold.until = stripes, inf
        self.stripes |= stripes

    def on_failure(self, path: str, reason: str | None, now: float, *, is_deleted: bool) -> None:
        if hold := self._holds.get(path):
            hold.is_deleted = is_deleted
            hold.until = now + min(_FIRST_PAUSE * 2 ** min(hold.failures, 20), _LONGEST_PAUSE)
            hold.reason, hold.failures = reason or hold.reason, hold.failures + 1

    def forget(self, paths: Iterable[str] | None = None) -> None:
        """Forget the failures of these files, or of all files if `paths` is None."""
        for path in self._holds.keys() & (self._holds if paths is None else paths):
            self.stripes -= self._holds.pop(path).stripes

    def expire(self, now: float) -> bool:
        """End the pauses that are over, and return whether any file is to be tried again."""
        due = [hold for hold in self._holds.values() if hold.stripes and hold.until <= now]
        for hold in due:
            self.stripes, hold.stripes = self.stripes - hold.stripes, BitMap()
        self.forget([p for p, hold in self._holds.items() if now > hold.until + _CURED_SECONDS])
        return bool(due)

    def _failing(self) -> Iterator[tuple[str, _Hold]]:
        return (
            (p, hold) for p, hold in self._holds.items() if hold.stripes and not hold.is_deleted
        )
