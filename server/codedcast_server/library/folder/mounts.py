"""Blocking calls, in threads that each mount has to itself.

A call to a mount that hangs cannot be interrupted, so its thread is left behind. The caller waits
for a while and then gets an error. Once a mount is known to hang, later callers hardly wait.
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

# Other hosts can change these, or programs behind the kernel's back.
_SHARED = ("nfs", "cifs", "smb", "fuse", "9p", "virtiofs", "ceph", "gfs", "ocfs", "lustre", "afs")
# These give a file the same inode number for life. exFAT and FUSE may make one up each time.
_KEEPING_INODES = ("ext", "xfs", "btrfs", "zfs", "f2fs", "bcachefs", "tmpfs", "overlay", "nfs")
_THREADS = 8  # For each mount.
_SLOW_SECONDS = 5.0  # `status` names a call that takes longer.
_HUNG_SECONDS = 20.0  # A call then fails. That leaves a sleeping disk the time to spin up.
_TRIAL_SECONDS = 1.0  # Left to other calls on such a mount, since only one file may hang.
_TURN_SECONDS = 0.2  # A thread reports back this often, so that slow is not taken for hung.
_TABLE_SECONDS = 1.0  # The mount table is read again after this.
_HANGS = "the library cannot read the file: its disk or its mount hangs"


class _Call(NamedTuple):
    mount: str
    path: str
    began: float


class Mounts:
    """This host's mounts, and the calls that are under way on each."""

    def __init__(self) -> None:
        self._kinds: dict[str, str] = {}  # By mount point, which ends in a slash.
        self._read_at = -inf
        self._limiters = defaultdict[str, trio.CapacityLimiter](
            lambda: trio.CapacityLimiter(_THREADS)
        )
        self._calls: dict[int, _Call] = {}  # By thread.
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
        """One shared mount, in words: the one that has `root`, or one inside it."""
        own, inside = self.of(root), os.path.join(root, "")
        for point, kind in self._kinds.items():
            if (point == own or point.startswith(inside)) and kind.startswith(_SHARED):
                return f"{point} is mounted as {kind}"
        return None

    def points(self) -> Collection[str]:
        """As they are this instant. This blocks."""
        self._read_table(0)
        return self._kinds

    def troubles(self) -> list[str]:
        slow = {call.mount: printable(call.path or ".") for call in self._older(_SLOW_SECONDS)}
        text = "reading {1} makes no progress: its disk or its mount, {0}, hangs"
        return [text.format(printable(mount), path) for mount, path in sorted(slow.items())]

    async def run(
        self, mount: str, paths: Sequence[str], work: Callable[[int], _Value]
    ) -> list[_Value | UnavailableError]:
        """The results of `work` for each path's index."""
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
        """From /proc, which does not touch the mounts."""
        if time.monotonic() >= self._read_at + age:
            with suppress(OSError):  # Such as EMFILE. The last table is as good.
                self._read_at, found = time.monotonic(), psutil.disk_partitions(all=True)
                self._kinds = {os.path.join(each.mountpoint, ""): each.fstype for each in found}
