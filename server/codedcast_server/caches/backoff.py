"""Files that placement cannot read just now. It goes on without them, and tries them again."""

from collections.abc import Iterable
from dataclasses import dataclass
from math import inf

from pyroaring import BitMap

from codedcast_host.text import printable

_FIRST_PAUSE, _LONGEST_PAUSE = 0.5, 600.0
_TELLING_FAILURES = 3
_CURED_SECONDS = 30.0  # A file's failures are forgotten if it has none for this long after a try.


@dataclass
class _Hold:
    stripes: BitMap  # Empty once it may be tried again.
    reason: str
    failures: int
    until: float


class Backoff:
    """Leaves such files out of placement, for twice as long after each failure."""

    def __init__(self) -> None:
        self._holds: dict[str, _Hold] = {}
        self.stripes = BitMap()  # Of all files that are left out now.

    @property
    def retrying(self) -> bool:
        """Whether some file has yet to fail often enough to be reported."""
        return any(h.stripes and h.failures < _TELLING_FAILURES for h in self._holds.values())

    def troubles(self) -> list[str]:
        return [
            f"{printable(path)} is not placed: {hold.reason}"
            for path, hold in self._holds.items()
            if hold.stripes and hold.failures >= _TELLING_FAILURES
        ]

    def hold(self, path: str, stripes: BitMap) -> None:
        """Leave a file out until `on_failure` sets its next try, or it is forgotten."""
        failures = self._holds[path].failures if path in self._holds else 0
        self._holds[path] = _Hold(stripes, "it cannot be read", failures, inf)
        self.stripes |= stripes

    def on_failure(self, path: str, reason: str | None, now: float) -> None:
        if hold := self._holds.get(path):
            hold.until = now + min(_FIRST_PAUSE * 2 ** min(hold.failures, 20), _LONGEST_PAUSE)
            hold.reason, hold.failures = reason or hold.reason, hold.failures + 1

    def forget(self, paths: Iterable[str] | None = None) -> None:
        """These files, or all."""
        for path in self._holds.keys() & (self._holds if paths is None else paths):
            self.stripes -= self._holds.pop(path).stripes

    def expire(self, now: float) -> bool:
        """Returns whether any file is to be tried again."""
        due = [hold for hold in self._holds.values() if hold.stripes and hold.until <= now]
        for hold in due:
            self.stripes, hold.stripes = self.stripes - hold.stripes, BitMap()
        self.forget([p for p, hold in self._holds.items() if now > hold.until + _CURED_SECONDS])
        return bool(due)
