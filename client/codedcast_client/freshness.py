"""When the gateway may answer from its cache, and when it must hear from the server. No I/O.

The server grants a *lease* on the client's whole catalog (`Vouch` on the wire), and *invalidates*
paths as they change (`Changed`). A request is always reported to the server. What the client knows
beforehand, as `Known`, decides how long it waits for the answer, and what it does without one.
"""

from collections.abc import Iterable
from math import inf
from typing import NamedTuple

from codedcast_coding.errors import CodedcastError
from codedcast_protocol.control.messages import Found, Manifest
from codedcast_protocol.limits import folders_of

_MOST_INVALID = 20_000  # Beyond this many paths, everything is invalidated, to bound memory.


class NotFoundError(CodedcastError):
    """The library has no such file or folder."""


class OfflineError(CodedcastError):
    def __init__(self) -> None:
        super().__init__("the server cannot be reached")


class Freshness:
    """Tracks which paths are under the server's lease."""

    def __init__(self) -> None:
        self._invalid: dict[str, int] = {"": 0}  # Each with the epoch of its invalidation.
        self.epoch = 0  # Counts invalidations, so that a lease cannot undo a later one.
        self._watched = False

    @property
    def settled(self) -> bool:
        """Whether nothing has been invalidated since the last lease."""
        return not self._invalid

    def leased(self, path: str) -> bool:
        return self._watched and self._invalid.keys().isdisjoint((path, *folders_of(path)))

    def invalidate(self, paths: Iterable[str]) -> None:
        """A folder ends in a slash and covers all that is in it. The empty path is everything."""
        self.epoch += 1
        self._invalid.update(dict.fromkeys(paths, self.epoch))
        if len(self._invalid) > _MOST_INVALID:
            self._invalid = {"": self.epoch}

    def renew(self, epoch: int, *, watched: bool) -> None:
        """Apply a lease that arrived in `epoch`. It holds only if the library is `watched`."""
        self._invalid = {path: at for path, at in self._invalid.items() if at > epoch}
        self._watched = watched

    def known(self, path: str, cached: Manifest | None, recent: Manifest | None) -> "Known":
        """Weigh a wholly `cached` copy against the server's most `recent` answer."""
        leased = self.leased(path)
        if not (cached and recent) or cached.version == recent.version:
            return Known(recent or cached, cached, leased)
        # Either may be the outdated one. Only a settled lease shows that the cached one is not.
        if leased and self.settled:
            return Known(cached, cached, leased)
        return Known(recent, None, leased)


class Known(NamedTuple):
    """What the client knows of one file before it asks, and so what each reply leads to."""

    manifest: Manifest | None  # The server need not send this one again.
    fallback: Manifest | None  # A wholly cached copy, which can be served without the server.
    leased: bool
    absent: bool = False  # The catalog has all of the file's folder, and lacks the file.

    @property
    def has_fallback(self) -> bool:
        return self.absent or self.fallback is not None

    def on_answer(self, answer: Found) -> Manifest:
        if answer.busy and self.fallback:
            return self.fallback
        manifest = answer.manifest or self.manifest
        if answer.error or manifest is None:
            raise (CodedcastError if answer.busy else NotFoundError)(answer.error)
        return manifest

    def on_silence(self) -> Manifest:
        if self.fallback is None:
            raise NotFoundError("no such file in the library") if self.absent else OfflineError()
        return self.fallback


class Timeouts(NamedTuple):
    """How long a question waits for the server, in seconds."""

    short_path: float
    with_fallback: float
    without_fallback: float

    def choose(
        self, offline_for: float | None, answer_seconds: float, *, leased: bool, has_fallback: bool
    ) -> tuple[float, float]:
        """The longest silence, and the longest wait even if the server shows signs of life."""
        if has_fallback and leased:
            return self.short_path, self.short_path if answer_seconds < self.short_path else 0
        if offline_for is None:
            return self.with_fallback if has_fallback else 3 * self.without_fallback, inf
        # The server may only be restarting. Once it has been away for a while, say so at once.
        return 0 if has_fallback else self.without_fallback - offline_for, inf
