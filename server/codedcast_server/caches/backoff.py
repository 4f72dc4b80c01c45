"""Files that placement cannot read just now. It goes on without them, and tries them again."""

from collections.abc import Iterable
from dataclasses import dataclass

from pyroaring import BitMap

from codedcast_host.text import printable

_FIRST_PAUSE, _LONGEST_PAUSE = 0.5, 600.0
_TELLING_FAILURES = 3
_CURED_SECONDS = 30.0  # Without another failure after it was tried again.


@dataclass
class _Hold:
    stripes: BitMap  # Empty once it may be tried again.
    reason: str
    failures: int
    until: float


class Backoff:
    def __init__(self) -> None:
        self._holds: dict[str, _Hold] = {}

    @property
    def stripes(self) -> BitMap:
        return BitMap().union(*(hold.stripes for hold in self._holds.values()))

    @property
    def retrying(self) -> bool:
        """Whether some file has yet to fail often enough to be reported."""
        return any(h.stripes and h.failures < _TELLING_FAILURES for h in self._holds.values())

    def troubles(self) -> list[str]:
        told = (
            (p, h) for p, h in self._holds.items() if h.stripes and h.failures >= _TELLING_FAILURES
        )
        return [f"{printable(path)} is not placed: {hold.reason}" for path, hold in told]

    def add(self, path: str, stripes: BitMap, reason: str, now: float) -> None:
        earlier = self._holds[path].failures if path in self._holds else 0
        pause = min(_FIRST_PAUSE * 2 ** min(earlier, 20), _LONGEST_PAUSE)
        self._holds[path] = _Hold(stripes, reason, earlier + 1, now + pause)

    def forget(self, paths: Iterable[str] | None = None) -> None:
        """These files, or all."""
        for path in self._holds.keys() & (self._holds if paths is None else paths):
            del self._holds[path]

    def expire(self, now: float) -> bool:
        """Returns whether any file is to be tried again."""
        due = [hold for hold in self._holds.values() if hold.stripes and hold.until <= now]
        for hold in due:
            hold.stripes = BitMap()
        self.forget([p for p, hold in self._holds.items() if now > hold.until + _CURED_SECONDS])
        return bool(due)
