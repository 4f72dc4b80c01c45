"""Finding the files of a library folder, without ever leaving it."""

import logging
import os
import stat
from collections.abc import Callable, Iterator
from pathlib import Path

from codedcast_coding.errors import InputError
from codedcast_host.files import open_regular
from codedcast_host.text import describe, printable
from codedcast_protocol.limits import MAX_FILE_BYTES, check_path

log = logging.getLogger(__name__)

Stamp = tuple[int, int, int]  # Size, and the times of the last write and the last change.
_LASTING = (FileNotFoundError, NotADirectoryError, PermissionError)


def check_folder(folder: Path) -> Path:
    if not folder.is_dir():
        problem = "is not a folder" if folder.exists() else "does not exist"
        raise InputError(f"the library {folder} {problem}")
    if not os.access(folder, os.R_OK | os.X_OK):
        raise InputError(f"the library {folder} cannot be read")
    return folder.resolve()


class Folder:
    """The regular files under a root. Links count only if they lead to a file inside it."""

    def __init__(self, root: Path, private: Path | None = None) -> None:
        self.root = check_folder(root)
        self._inside = os.path.join(self.root, "")
        self._private = os.path.join(private.resolve(), "") if private else "\0"
        self._skipped: set[str] = set()
        self.on_folder: Callable[[str], None] = lambda folder: None  # Before it is listed.
        if self._inside.startswith(self._private):
            raise InputError("the library cannot be in the state folder, which holds the tokens")

    def locate(self, path: str) -> str:
        real = os.path.realpath(given := self._inside + path)
        folder = os.path.dirname(given)
        linked_folder = real != given and os.path.realpath(folder) != folder
        if linked_folder or not real.startswith(self._inside) or real.startswith(self._private):
            raise FileNotFoundError("it is a link that leads out of the library")
        return real

    def read(self, path: str) -> bytes:
        with open_regular(self.locate(path)) as stream:
            return stream.read()

    def stamp(self, path: str) -> Stamp | None:
        try:
            return stamp_of(os.stat(self.locate(check_path(path))))
        except (OSError, InputError):
            return None

    def present(self) -> bool:
        """False if the root is gone or bare, as the mount point of a missing disk is."""
        try:
            with os.scandir(self.root) as items:
                return any(os.path.join(item.path, "") != self._private for item in items)
        except OSError:
            return False

    def walk(
        self, unreadable: list[str] | None = None, top: str = ""
    ) -> Iterator[tuple[str, Stamp]]:
        """The files under `top`, which is empty or ends in a slash.

        Folders that exist but cannot be listed just now are added to `unreadable`.
        """
        folders = (
            [top]
            if os.path.join(os.path.realpath(self._inside + top), "") == self._inside + top
            else []
        )
        while folders:
            folder = folders.pop()
            if (self._inside + folder).startswith(self._private):
                continue
            try:
                self.on_folder(folder)
                with os.scandir(self._inside + folder) as items:
                    for item in items:
                        if item.is_dir(follow_symlinks=False):
                            folders.append(f"{folder}{item.name}/")
                        elif found := self._stamp_item(folder + item.name, item):
                            yield folder + item.name, found
            except OSError as error:
                if not isinstance(error, FileNotFoundError | NotADirectoryError):
                    self.skip(folder or ".", describe(error))
                if unreadable is not None and not isinstance(error, _LASTING):
                    unreadable.append(folder)

    def skip(self, path: str, reason: str) -> None:
        if path not in self._skipped and len(self._skipped) < 1000:
            self._skipped.add(path)
            log.warning("skipping %s: %s", printable(path), reason)

    def _stamp_item(self, path: str, item: os.DirEntry[str]) -> Stamp | None:
        try:
            found = stamp_of(os.stat(self.locate(path)) if item.is_symlink() else item.stat())
        except OSError as error:
            self.skip(path, describe(error))
            return None
        if found is None:
            self.skip(path, f"it is not a regular file of at most {MAX_FILE_BYTES >> 30} GiB")
        return found


def stamp_of(status: os.stat_result) -> Stamp | None:
    if not stat.S_ISREG(status.st_mode) or status.st_size > MAX_FILE_BYTES:
        return None
    return status.st_size, min(status.st_mtime_ns, 1 << 62), status.st_ctime_ns
