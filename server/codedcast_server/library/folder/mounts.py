"""Runs blocking calls in threads, with a separate pool for each mount.

A call to a mount that hangs cannot be interrupted, so its thread is abandoned. The caller waits for
a while and then gets an error. Once a mount is known to hang, later callers wait only briefly.
"""

import os
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from math import inf
from typing import NamedTuple, TypeVar

import psutil
import trio

from codedcast_host.text import printable

from ..source import UnavailableError

_Value = TypeVar("_Value")

# Other hosts, or programs that bypass the kernel, can change the files on these file systems.
_SHARED = ("nfs", "cifs", "smb", "fuse", "9p", "virtiofs", "ceph", "gfs", "ocfs", "lustre", "afs")
# These file systems give a file the same inode number for life. exFAT and FUSE may make one up each
# time.
_KEEPING_INODES = ("ext", "xfs", "btrfs", "zfs", "f2fs", "bcachefs", "tmpfs", "overlay", "nfs")
_THREADS = 8  # Each mount has this many threads.
_SLOW_SECONDS = 5.0  # `status` reports a call that takes longer than this.
# A call fails after this time, which is long enough for a sleeping disk to spin up.
_HUNG_SECONDS = 20.0
# Other calls on a hung mount still get this long, because perhaps only one file hangs.
_TRIAL_SECONDS = 1.0
# A thread returns its results this often, so that a slow mount is not mistaken for a hung one.
_TURN_SECONDS = 0.2
_TABLE_SECONDS = 1.0  # The mount table is read again after this time.
_HANGS = "the library cannot read the file: its disk or its mount hangs"


class _Call(NamedTuple):
    mount: str
    path: str
    began: float


class Mounts:
    """This host's mounts, and the calls that are under way on each."""

    def __init__(self) -> None:
        # This maps each mount point, with a trailing slash, to its file system type.
        self._kinds: dict[str, str] = {}
        self._read_at = -inf
        self._limiters = defaultdict[str, trio.CapacityLimiter](
            lambda: trio.CapacityLimiter(_THREADS)
        )
        self._calls: dict[int, _Call] = {}  # The keys are thread identifiers.
        self._read_table()

    def of(self, real_path: str) -> str:
        kinds, end = self._kinds, len(path := real_path + "/")
        while end and path[:end] not in kinds:
            end = path.rfind("/", 0, end - 1) + 1
        return path[:end]

    def is_shared(self, real_path: str) -> bool:
        return self._kinds.get(self.of(real_path), "").startswith(_SHARED)

    def keeps_inodes(self, real_path: str) -> bool:
        return self._kinds.get(self.of(real_path), "").startswith(_KEEPING_INODES)

    def shared_under(self, root: str) -> str | None:
        """Describe a shared mount that contains `root` or lies inside it, or return None."""
        own, inside = self.of(root), os.path.join(root, "")
        for point, kind in self._kinds.items():
            if (point == own or point.startswith(inside)) and kind.startswith(_SHARED):
                return f"{point} is mounted as {kind}"
        return None

    def points(self) -> Collection[str]:
        """Read the mount table again, and return the mount points. This blocks."""
        self._read_table(0)
        return self._kinds

    def troubles(self) -> list[str]:
        slow = {call.mount: printable(call.path or ".") for call in self._older(_SLOW_SECONDS)}
        text = "reading {1} makes no progress: its disk or its mount, {0}, hangs"
        return [text.format(printable(mount), path) for mount, path in sorted(slow.items())]

    async def run(
        self, mount: str, paths: Sequence[str], work: Callable[[int], _Value]
    ) -> list[_Value | UnavailableError]:
        """Call `work` with each path's index, in the mount's threads, and return the results."""
        results: list[_Value | UnavailableError] = []
        limiter = self._limiters[mount]
        while (done := len(results)) < len(paths):
            now = time.monotonic()
            began = min((call.began for call in self._older(0) if call.mount == mount), default=now)
            least = _TRIAL_SECONDS * bool(limiter.available_tokens)
            with trio.move_on_after(max(began + _HUNG_SECONDS - now, least)):
                results += await trio.to_thread.run_sync(
                    self._turn, mount, paths, work, done, abandon_on_cancel=True, limiter=limiter
                )
                continue
            results += [UnavailableError(_HANGS)] * (len(paths) - done)
        return results

    def _turn(
        self, mount: str, paths: Sequence[str], work: Callable[[int], _Value], start: int
    ) -> list[_Value | UnavailableError]:
        results: list[_Value | UnavailableError] = []
        thread, until = threading.get_ident(), time.monotonic() + _TURN_SECONDS
        hung = {call.path for call in self._older(_HUNG_SECONDS)}
        try:
            for index in range(start, len(paths)):
                self._calls[thread] = _Call(mount, paths[index], time.monotonic())
                results.append(UnavailableError(_HANGS) if paths[index] in hung else work(index))
                if time.monotonic() > until:
                    break
        finally:
            del self._calls[thread]
        self._read_table()
        return results

    def _older(self, seconds: float) -> list[_Call]:
        began_by = time.monotonic() - seconds
        return [call for call in list(self._calls.values()) if call.began <= began_by]

    def _read_table(self, age: float = _TABLE_SECONDS) -> None:
        """Read the mount table if it is older than `age`.

        It comes from /proc, so reading it does not touch the mounts.
        """
        if time.monotonic() >= self._read_at + age:
            with suppress(OSError):  # After an error such as EMFILE, the last table stays in use.
                self._read_at, found = time.monotonic(), psutil.disk_partitions(all=True)
                self._kinds = {os.path.join(each.mountpoint, ""): each.fstype for each in found}
