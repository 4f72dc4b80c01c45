"""When the gateway may answer from its cache, and when it must hear from the server. No I/O.

The server grants a *lease* (`Vouch` on the wire) on the client's catalog and on its own answers,
and *invalidates* paths as they change (`Changed`). A request is always reported to the server. What
the client knows beforehand, as `Known`, decides how long it waits for the answer, and what it does
without one. That a file is absent is never leased: it may have been made this instant.
"""

from collections import OrderedDict
from collections.abc import Iterable
from math import inf
from typing import NamedTuple

from codedcast_coding.errors import CodedcastError
from codedcast_protocol.control.messages import Found, Manifest
from codedcast_protocol.limits import folders_of

_MOST_INVALID = 20_000  # Beyond this many paths, everything is invalidated, to bound memory.
_REMEMBERED_STRIPES, _MANIFEST_STRIPES = 100_000, 20  # Some 20 MB; and what a manifest counts as.


class NotFoundError(CodedcastError):
    """The library has no such file or folder."""


class LiveError(CodedcastError):
    """The file is a live channel's, and has no manifest."""

    def __init__(self, channel: str) -> None:
        super().__init__("the file is part of a live channel")
        self.channel = channel


class OfflineError(CodedcastError):
    def __init__(self) -> None:
        super().__init__("the server cannot be reached")


class Manifests:
    """The most recently used, by path."""

    def __init__(self) -> None:
        self._manifests: OrderedDict[str, Manifest] = OrderedDict()
        self._weight = 0
        self.get = self._manifests.get

    def put(self, manifest: Manifest) -> list[str]:
        """Returns the paths that make way for it."""
        self.discard(manifest.path)
        self._manifests[manifest.path], self._weight = manifest, self._weight + _weight(manifest)
        dropped = []
        while self._weight > _REMEMBERED_STRIPES and len(self._manifests) > 1:
            dropped.append(next(iter(self._manifests)))
            self.discard(dropped[-1])
        return dropped

    def discard(self, path: str) -> None:
        if manifest := self._manifests.pop(path, None):
            self._weight -= _weight(manifest)


def _weight(manifest: Manifest) -> int:
    return _MANIFEST_STRIPES + manifest.size // manifest.stripe_bytes


class Freshness:
    """Tracks which paths are under the server's lease."""

    def __init__(self) -> None:
        self._invalid: dict[str, int] = {"": 0}  # Each with the epoch of its invalidation.
        self.epoch = 0  # Counts invalidations, so that a lease cannot undo a later one.
        self._watched = False
        self._answers = Manifests()
        self._current: set[str] = set()  # The answers that no invalidation has followed.

    @property
    def settled(self) -> bool:
        """Whether nothing has been invalidated since the last lease."""
        return not self._invalid

    def leased(self, path: str) -> bool:
        return self._watched and self._invalid.keys().isdisjoint((path, *folders_of(path)))

    def invalidate(self, paths: Iterable[str]) -> None:
        """A folder ends in a slash and covers all that is in it. The empty path is everything."""
        self.epoch += 1
        self._invalid.update(changed := dict.fromkeys(paths, self.epoch))
        self._current -= changed.keys()
        if folders := tuple(path for path in changed if path[-1:] in ("", "/")):
            self._current = {path for path in self._current if not path.startswith(folders)}
        if len(self._invalid) > _MOST_INVALID:
            self._invalid = {"": self.epoch}

    def renew(self, epoch: int, *, watched: bool) -> None:
        """Apply a lease that arrived in `epoch`. It holds only if the library is `watched`."""
        self._invalid = {path: at for path, at in self._invalid.items() if at > epoch}
        self._watched = watched

    def remember(self, manifest: Manifest, asked_in: int) -> None:
        """The server's answer to a question of that epoch."""
        self._current.difference_update(self._answers.put(manifest))
        (self._current.add if asked_in == self.epoch else self._current.discard)(manifest.path)

    def on_found(self, manifest: Manifest | None) -> None:
        """Nobody may be waiting for this answer. A new plan changes manifests, and no file."""
        known = manifest and self._answers.get(manifest.path)
        if known and known != manifest:
            self._current.discard(known.path)

    def distrust(self, path: str) -> None:
        self._answers.discard(path)
        self._current.discard(path)

    def known(self, path: str, cached: Manifest | None) -> "Known":
        """`cached` is a wholly cached copy. It may be of an older version than the last answer."""
        answer, leased = self._answers.get(path), self.leased(path)
        if path in self._current or (answer and not cached):
            return Known(answer, cached, leased and path in self._current)
        if answer and cached and answer.version != cached.version:
            # Either may be the outdated one. Only a settled lease shows that the cached one is not.
            return Known(cached, cached, leased and self.settled)
        return Known(answer or cached, cached, leased and cached is not None)


class Known(NamedTuple):
    """What the client knows of one file before it asks, and so what each reply leads to."""

    manifest: Manifest | None  # The server need not send this one again.
    fallback: Manifest | None  # A wholly cached copy, which can be served without the server.
    leased: bool  # Whether `manifest` can be used without an answer.
    absent: bool = False  # The catalog has all of the file's folder, and lacks the file.

    @property
    def has_fallback(self) -> bool:
        return self.absent or self.fallback is not None

    def on_answer(self, answer: Found) -> Manifest:
        if answer.channel:
            raise LiveError(answer.channel)
        if answer.busy and self.fallback:
            return self.fallback
        manifest = answer.manifest or self.manifest
        if answer.error or manifest is None:
            raise (CodedcastError if answer.busy else NotFoundError)(answer.error)
        return manifest

    def on_silence(self) -> Manifest:
        if (manifest := self.manifest if self.leased else self.fallback) is None:
            raise NotFoundError("no such file in the library") if self.absent else OfflineError()
        return manifest


class Timeouts(NamedTuple):
    """How long a question waits for the server, in seconds."""

    short_path: float
    with_fallback: float
    without_fallback: float

    def choose(
        self, offline_for: float | None, round_trip: float, *, leased: bool, has_fallback: bool
    ) -> tuple[float, float]:
        """The longest silence, and the longest wait even if the server shows signs of life."""
        if leased and round_trip >= self.short_path:
            return self.short_path, 0
        if leased and has_fallback:
            return self.short_path, self.short_path
        if offline_for is None:
            return self.with_fallback if has_fallback or leased else 3 * self.without_fallback, inf
        # The server may only be restarting. Once it has been away for a while, say so at once.
        return 0 if has_fallback else self.without_fallback - offline_for, inf
