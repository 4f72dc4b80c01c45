"""Which mounts can be changed by other hosts, or behind this one's back."""

import os
import time
from functools import lru_cache

import psutil

_SHARED = ("nfs", "cifs", "smb", "fuse", "9p", "virtiofs", "ceph", "gfs", "ocfs", "lustre", "afs")
_FRESH_SECONDS = 10


def is_shared(real_path: str) -> bool:
    kinds = _kinds(time.monotonic() // _FRESH_SECONDS)
    return kinds.get(_mount_of(real_path, kinds), "").startswith(_SHARED)


def shared_under(root: str) -> str | None:
    """One such mount, in words: the one that has `root`, or one inside it."""
    inside, kinds = os.path.join(root, ""), _kinds(time.monotonic() // _FRESH_SECONDS)
    own = _mount_of(inside, kinds)
    for point, kind in kinds.items():
        if (point == own or point.startswith(inside)) and kind.startswith(_SHARED):
            return f"{point} is mounted as {kind}"
    return None


def _mount_of(path: str, kinds: dict[str, str]) -> str:
    return max(filter(path.startswith, kinds), key=len, default="")


@lru_cache(maxsize=1)
def _kinds(moment: float) -> dict[str, str]:
    return {os.path.join(m.mountpoint, ""): m.fstype for m in psutil.disk_partitions(all=True)}
