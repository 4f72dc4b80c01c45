"""Tracks disks that are mounted inside the library and may come and go. These calls block."""

import logging
import os
from collections.abc import Callable, Collection
from contextlib import suppress
from pathlib import Path

from codedcast_coding.errors import CodedcastError
from codedcast_host.files import read_record, write_record
from codedcast_host.text import describe
from codedcast_protocol.limits import folders_of

log = logging.getLogger(__name__)

_FORMAT = 1


class Disks:
    """Remembers the folders on which something has been mounted, even across a restart.

    While such a folder is empty and has nothing mounted, its disk is away, and its files do not
    count as deleted. The folder is forgotten once it is removed, or has files of its own.
    """

    def __init__(self, state: Path, mount_points: Callable[[], Collection[str]]) -> None:
        """`mount_points` returns the host's current mount points, each with a trailing slash."""
        self._file, self._mount_points = state / "mounts.json", mount_points
        self._known, self._mounted = set[str](), set[str]()
        with suppress(CodedcastError, KeyError, TypeError):
            folders = (read_record(self._file, _FORMAT) or {})["folders"]
            self._known = {folder for folder in folders if isinstance(folder, str)}
        self._saved = self._known

    @property
    def away(self) -> set[str]:
        """The folders whose disk was away at the last refresh. Only this property does no I/O."""
        return self._known - self._mounted

    def refresh(self, root: str) -> set[str]:
        """Return the folders where a disk has come or gone. `root` ends in a slash."""
        points = (point for point in self._mount_points() if point.startswith(root))
        before, mounted = self._mounted, {point.removeprefix(root) for point in points} - {""}
        bare = {folder for folder in self._known - mounted if _is_bare(root + folder)}
        forgotten, self._known, self._mounted = (
            self._known - bare - mounted,
            mounted | bare,
            mounted,
        )
        if self._known != self._saved and self._file.parent.exists():
            self._saved = self._known
            try:
                write_record(self._file, _FORMAT, {"folders": sorted(self._known)})
            except OSError as error:
                log.warning("cannot save %s: %s", self._file, describe(error))
        return (before ^ mounted) | forgotten

    def is_away(self, root: str, path: str) -> bool:
        """Return whether a file or a folder is on a disk that is away."""
        folders = (root + each for each in folders_of(path + "x") if each in self._known)
        return any(each not in self._mount_points() and _is_bare(each) for each in folders)


def _is_bare(folder: str) -> bool:
    with suppress(OSError), os.scandir(folder) as items:
        return next(items, None) is None
    return False
