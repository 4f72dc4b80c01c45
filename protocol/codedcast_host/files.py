"""File helpers for both daemons: atomic writes, folder locks and versioned records."""

import ctypes
import errno
import fcntl
import json
import logging
import os
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

from codedcast_coding.errors import CodedcastError

from .text import describe

log = logging.getLogger(__name__)

_FULL_BYTES = 1 << 20
_READING = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK


def write_atomically(path: Path, data: bytes) -> None:
    """Write a file so that a crash leaves either the old or the new content.

    Only the owner can read the file. A file that has this content already is left alone, so a full
    disk does not stop a restart.
    """
    with suppress(OSError):
        status = path.lstat()
        is_alike = status.st_size == len(data) and not status.st_mode & 0o077
        if is_alike and read_part(str(path), len(data)) == data:
            return
    temporary = path.with_name(path.name + ".new")
    try:
        flags = os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_NOFOLLOW
        with open(os.open(temporary, flags, 0o600), "wb") as stream:
            stream.write(data)
            stream.flush()
            os.fsync(stream.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
    sync_path(path.parent)


def sync_path(path: str | Path, *, whole_disk: bool = False) -> None:
    """Sync a file's content, or a folder's names, so that they survive a power cut."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        if not whole_disk:
            os.fsync(descriptor)
        elif ctypes.CDLL(None, use_errno=True).syncfs(descriptor):
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    finally:
        os.close(descriptor)


def lock_folder(folder: Path, what: str) -> int:
    """Create and lock `folder`. The lock lasts until the returned descriptor is closed."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    except OSError as error:
        raise CodedcastError(f"cannot use {folder} as the {what}: {describe(error)}") from None
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        os.close(descriptor)
        raise CodedcastError(f"the {what} {folder} is in use by another daemon") from None
    with suppress(OSError):
        disk = os.statvfs(folder)
        if disk.f_blocks and disk.f_bavail * disk.f_frsize < _FULL_BYTES:
            log.warning("the disk of the %s %s is full, so nothing new may be kept", what, folder)
    return descriptor


def is_read_only(file: Path) -> bool:
    """Return whether a file's disk is read-only, as a worn memory card becomes.

    This tries to open the file for writing, since a mount's flags do not always tell.
    """
    try:
        os.close(os.open(file, os.O_WRONLY))
    except OSError as error:
        return error.errno == errno.EROFS
    return False


def read_record(path: Path, version: int) -> dict[str, Any] | None:
    """Read a JSON file and check its format version. Return None if the file does not exist."""
    try:
        record = json.loads(path.read_bytes())
        found = record["format"]
    except FileNotFoundError:
        return None
    except OSError as error:
        raise CodedcastError(f"cannot read {path}: {describe(error)}") from None
    except (ValueError, KeyError, TypeError, RecursionError):
        raise CodedcastError(f"{path} is damaged; restore it, or move it away") from None
    if found != version:
        raise CodedcastError(
            f"{path} has format {found!r}, and this release reads format {version}; "
            "upgrade codedcast"
        )
    return dict(record)


def write_record(path: Path, version: int, fields: dict[str, Any]) -> None:
    write_atomically(path, json.dumps({"format": version, **fields}, indent=1).encode() + b"\n")


def read_part(path: str, size: int, offset: int = 0) -> bytes:
    """Read part of a file. It is opened as by `open_regular`, but at less cost."""
    descriptor = os.open(path, _READING)
    try:
        return read_fully(descriptor, size, offset)
    finally:
        os.close(descriptor)


def read_into(path: str, buffers: list[memoryview]) -> int:
    """Read a file's start in one system call, which may read short. Return the length read."""
    descriptor = os.open(path, _READING)
    try:
        return os.readv(descriptor, buffers)
    finally:
        os.close(descriptor)


def read_fully(descriptor: int, size: int, offset: int = 0) -> bytes:
    """Read `size` bytes, or fewer only at the file's end. A single read may be short on FUSE."""
    parts = []
    while size and (part := os.pread(descriptor, size, offset)):
        parts.append(part)
        size, offset = size - len(part), offset + len(part)
    return b"".join(parts)


def open_regular(path: str | Path) -> BinaryIO:
    """Open a file for reading, without following a final symlink or hanging on a pipe."""
    return open(os.open(path, _READING), "rb", buffering=0)
