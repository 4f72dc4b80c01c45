"""Tracks which of the folder's files a site may serve without asking the server. It does no I/O.

The server grants a *lease* (`Vouch` on the wire) on the client's catalog and on its own answers,
and *invalidates* paths as they change (`Changed`). A file's absence is never leased, since the file
may have been created this instant.
"""

from collections.abc import Iterable

from cachetools import LRUCache

from codedcast_protocol.control.messages import Manifest
from codedcast_protocol.limits import folders_of

_MOST_INVALID = 20_000  # Beyond this many paths, everything is invalidated, to bound memory.
_REMEMBERED_STRIPES = 100_000  # The digests of this many stripes take about 20 MB.
_MANIFEST_STRIPES = 20  # A manifest itself takes as much memory as this many stripes.


def recent_manifests() -> LRUCache[str, Manifest]:
    def weight(file: Manifest) -> int:
        return min(_MANIFEST_STRIPES + file.size // file.stripe_bytes, _REMEMBERED_STRIPES)

    return LRUCache(_REMEMBERED_STRIPES, weight)


class Leases:
    """Tracks which paths are under the server's lease, and the server's latest answers."""

    def __init__(self) -> None:
        # This maps each invalid path to the epoch in which it was invalidated.
        self._invalid: dict[str, int] = {"": 0}
        self.epoch = 0  # This counts invalidations, so that a lease cannot undo a later one.
        self._watched = False
        self.answers = recent_manifests()
        # These paths have not been invalidated since their answers.
        self._current: set[str] = set()

    @property
    def settled(self) -> bool:
        """Return whether nothing has been invalidated since the last lease."""
        return not self._invalid

    def leased(self, path: str) -> bool:
        return self._watched and self._invalid.keys().isdisjoint((path, *folders_of(path)))

    def invalidate(self, paths: Iterable[str]) -> None:
        """Take these paths out of the lease.

        A path that ends in a slash covers its whole folder, and the empty path covers everything.
        """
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
        """Keep the server's answer to a question that was asked in the epoch `asked_in`."""
        self.answers[manifest.path] = manifest
        (self._current.add if asked_in == self.epoch else self._current.discard)(manifest.path)
        if len(self._current) > 2 * len(self.answers):
            self._current.intersection_update(self.answers)

    def on_answer(self, manifest: Manifest | None) -> None:
        """Stop treating the remembered answer as current if the server sends another manifest.

        This sees every answer, even one that no reader waits for. That matters because a new plan
        changes manifests without changing any file.
        """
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
            # Either version may be outdated. Only a settled lease shows that the cached one is
            # current.
            return cached, leased and self.settled
        return answer or cached, leased and cached is not None
