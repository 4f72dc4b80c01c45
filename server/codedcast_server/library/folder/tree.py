"""Finding the files of a library folder."""

import errno
import logging
import os
import stat
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from math import inf
from pathlib import Path

from codedcast_coding.errors import InputError
from codedcast_coding.formats.playlists.model import MAX_PLAYLIST_BYTES
from codedcast_host.files import open_regular, read_fully
from codedcast_host.text import describe, printable
from codedcast_protocol.limits import MAX_FILE_BYTES, check_path, folders_of

log = logging.getLogger(__name__)

Stamp = tuple[int, int, int]  # Size, and the times of the last write and the last change.
_LINKED = "it is a link to a folder; --follow-links follows such links"
_OUTSIDE = "it is a link that leads out of the library; --follow-links follows such links"
_IRREGULAR = f"it is not a regular file of at most {MAX_FILE_BYTES >> 30} GiB"
_COMPLAINT_SECONDS, _MOST_LINES = 3600.0, 1000
_MOST_LISTED = 32


def is_lasting(error: OSError) -> bool:
    """Whether it says that a file is gone or withdrawn. EIO or ESTALE say nothing of the file."""
    kinds = FileNotFoundError | NotADirectoryError | IsADirectoryError | PermissionError
    return isinstance(error, kinds) or error.errno in (errno.ELOOP, errno.ENAMETOOLONG)


def check_folder(folder: Path) -> Path:
    if not folder.is_dir():
        problem = "is not a folder" if folder.exists() else "does not exist"
        raise InputError(f"the library {folder} {problem}")
    if not os.access(folder, os.R_OK | os.X_OK):
        raise InputError(f"the library {folder} cannot be read")
    return folder.resolve()


class Folder:
    """The regular files under a root, and links to files inside it.

    With `follow_links`, links count wherever they lead, but for the state folder and for loops.
    """

    def __init__(
        self, root: Path, private: Path | None = None, *, follow_links: bool = False
    ) -> None:
        self.root, self._following = check_folder(root), follow_links
        self._inside = os.path.join(self.root, "")
        self._private = private
        self._listed: dict[str, set[str]] = {}  # The names in a few folders, as last seen.
        self._told: dict[str, float] = {}  # Until when each line is not logged again.
        self.has_links = False  # Whether a link has been followed to where no watch reaches.
        self.on_folder: Callable[[str], None] = lambda folder: None  # Before it is listed.
        if private and (self.root.is_relative_to(private.resolve()) or self._is_state(self.root)):
            raise InputError("the library cannot be in the state folder, which holds the tokens")

    def locate(self, path: str) -> str:
        """The real path of a file, or of a folder that ends in a slash."""
        given = self._inside + path
        real = os.path.realpath(given) + "/" * given.endswith("/")
        folders = Path(real + "x").parents
        if any(self._is_state(each) for each in folders if not self.root.is_relative_to(each)):
            raise FileNotFoundError("it leads into the state folder")
        if real == given or not path:
            return given
        folder = os.path.dirname(given)
        linked_folder = os.path.realpath(folder) != folder
        if linked_folder or not real.startswith(self._inside):
            if not self._following:
                raise FileNotFoundError(_LINKED if os.path.isdir(real) else _OUTSIDE)
            if self._loops(path):
                raise FileNotFoundError("it is a link to a folder that it is in")
            self.has_links = True
        return real

    def is_listed(self, path: str) -> bool:
        """Whether its folders list it by this very name. exFAT and SMB open any spelling."""
        for folder in folders_of(path):
            name = path[len(folder) :].partition("/")[0]
            if name not in self._listed.get(folder, ()):
                names = set(os.listdir(self._inside + folder))
                self._listed = dict([*self._listed.items(), (folder, names)][-_MOST_LISTED:])
                if name not in names:
                    return False
        return True

    def follows(self, path: str) -> bool:
        """Whether this is a link to a folder that is part of the library."""
        given = self._inside + path
        return self._following and os.path.islink(given) and os.path.isdir(given)

    def read(self, path: str) -> bytes:
        """A playlist. It may have grown since it was taken for one."""
        with open_regular(self.locate(path)) as stream:
            return read_fully(stream.fileno(), MAX_PLAYLIST_BYTES + 1)

    def stamp(self, path: str) -> Stamp | None:
        """None if there is no such file. Raises OSError if that cannot be told just now."""
        try:
            return stamp_of(os.stat(self.locate(check_path(path))))
        except OSError as error:
            if self._is_cut_off(path):
                raise OSError(errno.ENODEV, "a link above it leads nowhere") from None
            if is_lasting(error):
                return None
            raise
        except InputError:
            return None

    def present(self) -> bool:
        """False if the root is gone or bare, as the mount point of a missing disk is."""
        try:
            with os.scandir(self.root) as items:
                return any(not self._is_state(item.path) for item in items)
        except OSError:
            return False

    def walk(
        self, unreadable: list[str] | None = None, top: str = ""
    ) -> Iterator[tuple[str, Stamp]]:
        """The files under `top`, which is empty or ends in a slash.

        Files and folders that exist but cannot be looked at just now are added to `unreadable`.
        """
        folders, unreadable = [top], [] if unreadable is None else unreadable
        while folders:
            folder = folders.pop()
            try:
                real = self.locate(folder)
                self.on_folder(folder)
                with os.scandir(real) as items:
                    for item in items:
                        path = folder + item.name
                        if item.is_dir(follow_symlinks=False) or (
                            item.is_symlink() and self.follows(path)
                        ):
                            folders.append(path + "/")
                        elif found := self._stamp_item(path, item, unreadable):
                            yield path, found
            except OSError as error:
                if not is_lasting(error):
                    self.complain(folder or ".", error)
                    unreadable.append(folder)
                elif self._is_cut_off(folder + "x"):
                    unreadable.append(folder)
                elif isinstance(error, PermissionError) or self.follows(folder[:-1]):
                    self.skip(folder or ".", describe(error))

    def explain(self, path: str) -> None:
        """Log why something that has no stamp is left out, if it is there."""
        given = self._inside + path
        if os.path.islink(given) or (os.path.exists(given) and not os.path.isdir(given)):
            try:
                status = os.stat(self.locate(path))
            except OSError as error:
                self.skip(path, describe(error))
            else:
                if stamp_of(status) is None:
                    self.skip(path, _LINKED if stat.S_ISDIR(status.st_mode) else _IRREGULAR)

    def skip(self, path: str, reason: str) -> None:
        self._tell(f"skipping {printable(path)}: {reason}", inf)

    def complain(self, path: str, error: OSError) -> None:
        line = f"cannot read {printable(path)}: {describe(error)}; the caches keep what they have"
        self._tell(line, _COMPLAINT_SECONDS)

    def _tell(self, line: str, seconds: float) -> None:
        now, told = time.monotonic(), self._told
        if len(told) >= _MOST_LINES:
            self._told = told = {each: until for each, until in list(told.items()) if until > now}
        if told.get(line, now) <= now and len(told) < _MOST_LINES:
            told[line] = now + seconds
            log.warning("%s", line)

    def _stamp_item(self, path: str, item: os.DirEntry[str], unreadable: list[str]) -> Stamp | None:
        try:
            found = self.stamp(path) if item.is_symlink() else stamp_of(item.stat())
        except OSError as error:
            if is_lasting(error):
                self.skip(path, describe(error))
            else:
                self.complain(path, error)
                unreadable += [path, path + "/"] if item.is_symlink() else [path]
            return None
        if found is None:
            self.explain(path)
            if self._is_cut_off(path + "/x"):
                unreadable.append(path + "/")
        return found

    def _is_state(self, folder: str | Path) -> bool:
        """By device and inode, or by its keys: FUSE gives each spelling an inode of its own."""
        with suppress(OSError):
            if self._private and os.path.samefile(folder, self._private):
                return True
        return all(os.path.lexists(f"{folder}/{name}") for name in ("admin.token", "server.pem"))

    def _is_cut_off(self, path: str) -> bool:
        """Whether it is under a link that leads nowhere, as one to an unmounted disk does."""
        folders = (self._inside + folder[:-1] for folder in folders_of(path) if self._following)
        return any(os.path.islink(each) and not os.path.exists(each) for each in folders)

    def _loops(self, path: str) -> bool:
        passed: list[str] = []
        for folder in reversed([*folders_of(path + "x")]):
            real = os.path.join(os.path.realpath(self._inside + folder), "")
            if any(each.startswith(real) for each in passed):
                return True
            passed.append(real)
        return False


def stamp_of(status: os.stat_result) -> Stamp | None:
    if not stat.S_ISREG(status.st_mode) or status.st_size > MAX_FILE_BYTES:
        return None
    return status.st_size, _storable(status.st_mtime_ns), _storable(status.st_ctime_ns)


def _storable(nanoseconds: int) -> int:
    """File systems keep dates, such as Windows' 1601, that do not fit in SQLite's integers."""
    return max(min(nanoseconds, 1 << 62), -1 << 62)
