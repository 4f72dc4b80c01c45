"""Which of the folder's files a site may serve without hearing from the server. It does no I/O.

The server grants a *lease* (`Vouch` on the wire) on the client's catalog and on its own answers,
and *invalidates* paths as they change (`Changed`). That a file is absent is never leased, since it
may have been made this instant.
"""

from collections.abc import Iterable

from cachetools import LRUCache

from codedcast_protocol.control.messages import Manifest
from codedcast_protocol.limits import folders_of

_MOST_INVALID = 20_000  # Beyond this many paths, everything is invalidated, to bound memory.
_REMEMBERED_STRIPES = 100_000  # Their digests take some 20 MB.
_MANIFEST_STRIPES = 20  # A manifest itself takes as much memory as this many stripes.


def recent_manifests() -> LRUCache[str, Manifest]:
    def weight(file: Manifest) -> int:
        return min(_MANIFEST_STRIPES + file.size // file.stripe_bytes, _REMEMBERED_STRIPES)

    return LRUCache(_REMEMBERED_STRIPES, weight)


class Leases:
    """Tracks which paths are under the server's lease, and the server's latest answers."""

    def __init__(self) -> None:
        self._invalid: dict[str, int] = {"": 0}  # Each path has the epoch of its invalidation.
        self.epoch = 0  # This counts invalidations, so that a lease cannot undo a later one.
        self._watched = False
        self.answers = recent_manifests()
        self._current: set[str] = set()  # No invalidation has followed these answers.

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
        """Keep the server's answer to a question that was asked in that epoch."""
        self.answers[manifest.path] = manifest
        (self._current.add if asked_in == self.epoch else self._current.discard)(manifest.path)
        if len(self._current) > 2 * len(self.answers):
            self._current.intersection_update(self.answers)

    def on_answer(self, manifest: Manifest | None) -> None:
        """Nobody may be waiting for this answer. A new plan changes manifests, and no file."""
        if manifest and self.answers.get(manifest.path) != manifest:
            self._current.discard(manifest.path)

    def forget(self, path: str) -> None:
        self.answers.pop(path, None)

    def current(self, path: str) -> Manifest | None:
        """Return the server's last answer for a path, if that is under the lease."""
        return self.answers.get(path) if path in self._current and self.leased(path) else None

    def latest(self, path: str, cached: Manifest | None) -> tuple[Manifest | None, bool]:
        """Return a file's latest known manifest, and whether that is leased.

        `cached` is a wholly cached copy. It may be of an older version than the last answer.
        """
        answer, leased = self.answers.get(path), self.leased(path)
        if answer and (path in self._current or not cached):
            return answer, leased and path in self._current
        if answer and cached and answer.version != cached.version:
            # Either may be the outdated one. Only a settled lease shows that the cached one is not.
            return cached, leased and self.settled
        return answer or cached, leased and cached is not None
