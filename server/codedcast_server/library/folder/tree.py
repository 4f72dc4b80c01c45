"""Decides which files are part of a library folder, and reads them. These calls block."""

import errno
import logging
import os
import stat
import time
import zlib
from collections.abc import Callable, Collection
from contextlib import suppress
from functools import lru_cache
from itertools import islice, pairwise, takewhile
from math import inf
from pathlib import Path

from codedcast_coding.errors import InputError
from codedcast_coding.formats.playlists.model import MAX_PLAYLIST_BYTES
from codedcast_host.files import open_regular, read_fully
from codedcast_host.text import describe, printable
from codedcast_protocol.limits import MAX_FILE_BYTES, check_path, folders_of

from ..source import AWAY, Content, Span, Stamp, UnavailableError
from .disks import Disks
from .excluding import Exclusions

log = logging.getLogger(__name__)

Resolved = dict[str, str]  # The calls of one batch share this cache of the folders' real paths.
_LINKED = "it is a link to a folder; --follow-links follows such links"
_OUTSIDE = "it is a link that leads out of the library; --follow-links follows such links"
_EXCLUDED = "--exclude leaves it out, or what it links to"
_IRREGULAR = f"it is not a regular file of at most {MAX_FILE_BYTES >> 30} GiB"
_COMPLAINT_SECONDS, _MOST_LINES = 3600.0, 1000
_MOST_LISTED = 32  # The listings of this many folders are cached.
_LARGEST = 1 << 62  # A stamp's numbers must fit in SQLite's integers.
_TRIES = 3  # On NFS, opening a file again cures a stale handle.


def _is_lasting(error: OSError) -> bool:
    """Return whether an error means that a file is gone or withdrawn.

    Errors such as EIO or ESTALE say nothing about the file itself.
    """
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
    """The regular files under a root, and the links to files inside it.

    With `follow_links`, a link is followed wherever it leads, except into the state folder or into
    a loop.
    """

    def __init__(
        self,
        root: Path,
        private: Path | None = None,
        disks: Disks | None = None,
        keeps_inodes: Callable[[str], bool] = lambda real_path: True,
        *,
        follow_links: bool = False,
        exclude: Collection[str] = (),
    ) -> None:
        self.excluded = Exclusions(exclude, root)
        self.root, self._following = check_folder(root), follow_links
        self._inside = os.path.join(self.root, "")
        self._private, self._disks, self._keeps_inodes = private, disks, keeps_inodes
        # This caches the names that each folder had when it was last listed.
        self._listed = lru_cache(_MOST_LISTED)(lambda folder: set[str]())
        # This maps each logged line to the time until which it is not logged again.
        self._told: dict[str, float] = {}
        self.has_links = False  # Whether a link has been followed to a place that inotify misses.
        self.denied = False  # Whether something was left out because permission was denied.
        # This holds the target of each link that leads out of its folder, by folder and then path.
        self._links: dict[str, dict[str, str]] = {}
        # This maps each link in the library to the file that it leads to.
        self._aliases: dict[str, str] = {}
        if private and (self.root.is_relative_to(private.resolve()) or self._is_state(self.root)):
            raise InputError("the library cannot be in the state folder, which holds the tokens")

    def locate(self, path: str, resolved: Resolved) -> str:
        """Return the real path of a file, or of a folder if the path ends in a slash."""
        if path in self.excluded:
            raise FileNotFoundError(_EXCLUDED)
        folder, slash, name = path.rpartition("/")
        if folder not in resolved:
            resolved[folder] = self._resolve(folder + slash)
        real = resolved[folder] + name
        if resolved[folder] != self._inside + folder + slash:
            self._check_target(real)
        if not (name and os.path.islink(real)):
            self._aliases.pop(path, None)
            return real
        self._aliases[path] = (real := self._resolve(path)).removeprefix(self._inside)
        return real

    def links_to(self, paths: Collection[str]) -> list[str]:
        """Return the links that lead to these files, or into these folders. This does no I/O."""
        changed, aliases = set(paths), list(self._aliases.items()) if paths else []
        return [link for link, file in aliases if not changed.isdisjoint((file, *folders_of(file)))]

    def guess_real(self, path: str) -> str:
        """Guess a real path without any I/O, from the links that earlier listings have shown."""
        for each, folder in pairwise((path, *folders_of(path))) if self._links else ():
            if target := self._links.get(folder, {}).get(link := each.removesuffix("/")):
                return target + path[len(link) + 1 :]
        return self._inside + path

    def is_listed(self, path: str) -> bool:
        """Return whether each part of a path is spelled exactly as its folder lists it.

        exFAT and SMB also open a file under other spellings.
        """
        for folder in folders_of(path):
            name = path[len(folder) :].partition("/")[0]
            if name not in (listed := self._listed(folder)):
                names = os.listdir(self._inside + folder)
                listed.clear()
                listed.update(names)
                if name not in names:
                    return False
        return True

    def stamp(self, path: str, resolved: Resolved) -> Stamp | None:
        try:
            status = os.stat(real := self.locate(check_path(path), resolved))
        except InputError:
            return None
        if (stamp := self._stamp_of(real, status)) is None and not stat.S_ISDIR(status.st_mode):
            self._skip(path, _IRREGULAR)
        return stamp

    def read(self, span: Span, resolved: Resolved, tries: int = _TRIES) -> Content:
        try:
            with open_regular(real := self.locate(span.path, resolved)) as file:
                data = read_fully(file.fileno(), span.size, span.offset)
                return data, self._stamp_of(real, os.fstat(file.fileno()))
        except OSError as error:
            if tries == 1 or _is_lasting(error):
                raise
        return self.read(span, resolved, tries - 1)

    def names(self, folder: str, prepare: Callable[[str], None] = lambda folder: None) -> list[str]:
        """Return the sorted paths in a folder.

        A link's target is not examined, because it may hang. If links are followed, each link is
        therefore listed both as a file and as a folder.
        """
        if folder and folder in self.excluded:
            return []
        real, paths, links = self._resolve(folder), [], {}
        prepare(folder)
        if not (folder or self.present()) or self._is_unmounted(folder):
            raise FileNotFoundError(AWAY)
        with os.scandir(real) as items:
            for item in items:
                path = folder + item.name
                paths.append(path + "/" * item.is_dir(follow_symlinks=False))
                with suppress(OSError):
                    target = os.readlink(item) if item.is_symlink() else ""
                    if "/" in target:
                        links[path] = os.path.normpath(os.path.join(real, target)) + "/"
                    paths += [path + "/"] * bool(target and self._following)
        self._links.pop(folder, None)
        self._links.update({folder: links} if links else {})
        return sorted(path for path in paths if path not in self.excluded)

    def present(self) -> bool:
        """Return False if the root is gone or empty, like the mount point of a missing disk."""
        try:
            with os.scandir(self.root) as items:
                # If there are several entries, none is examined, because that could hang.
                first = list(islice(items, 2))
            return len(first) > 1 or any(not self._is_state(item.path) for item in first)
        except OSError:
            return False

    def judge(self, path: str, error: OSError) -> UnavailableError | None:
        """Turn an OSError into an UnavailableError.

        Return None instead if the error means that there is no such file, or none that may be
        served.
        """
        reason = describe(error)
        if self._is_cut_off(path):
            reason = "a link above it leads nowhere"
        elif self._is_unmounted(path):
            return UnavailableError("the library cannot read the file: its disk is not mounted")
        elif _is_lasting(error) and self.present():
            for folder in list(self._links) if path.endswith("/") else ():
                if folder.startswith(path):
                    self._links.pop(folder, None)
            for link in list(self._aliases) if path.endswith("/") else ():
                if link.startswith(path):
                    self._aliases.pop(link, None)
            self.denied |= (denied := isinstance(error, PermissionError))
            if denied or os.path.islink(self._inside + path):
                self._skip(path, reason)
            return None
        elif _is_lasting(error):
            self._tell(f"{AWAY}; its index is kept", _COMPLAINT_SECONDS)
            return UnavailableError(AWAY)
        line = f"cannot read {printable(path or '.')}: {reason}; the caches keep what they have"
        self._tell(line, _COMPLAINT_SECONDS)
        return UnavailableError(f"the library cannot read the file: {reason}")

    def sizes(self) -> dict[str, int]:
        """Return the size of every file, for the commands that need no server."""
        sizes, paths, resolved = {}, [""], Resolved()
        while paths:
            try:
                if (path := paths.pop())[-1:] in ("", "/"):
                    paths += self.names(path)
                elif stamp := self.stamp(path, resolved):
                    sizes[path] = stamp.size
            except OSError as error:
                if path:
                    self.judge(path, error)
        return sizes

    def playlist(self, path: str) -> bytes:
        """Read a playlist, but stop just past the size limit, because the file may have grown."""
        return self.read(Span(path, 0, MAX_PLAYLIST_BYTES + 1), {})[0]

    def _stamp_of(self, real: str, status: os.stat_result) -> Stamp | None:
        """Return a file's stamp, or None if the file is not regular or is too large.

        A file's identity is its inode number, or its real path where inode numbers change.
        """
        if not stat.S_ISREG(status.st_mode) or status.st_size > MAX_FILE_BYTES:
            return None
        number = status.st_ino if self._keeps_inodes(real) else zlib.crc32(os.fsencode(real))
        modified, changed = _storable(status.st_mtime_ns), _storable(status.st_ctime_ns)
        return Stamp(status.st_size, modified, changed, number % _LARGEST + 1)

    def _resolve(self, path: str) -> str:
        given = self._inside + path
        real = os.path.realpath(given) + "/" * given.endswith("/")
        below = takewhile(lambda each: not self._inside.startswith(each), folders_of(real + "x"))
        if any(map(self._is_state, below)):
            raise FileNotFoundError("it leads into the state folder")
        if real == given or not path:
            return given
        folder, is_folder = os.path.dirname(given), os.path.isdir(real)
        self._check_target(real)
        if is_folder or os.path.realpath(folder) != folder or not real.startswith(self._inside):
            if not self._following:
                raise FileNotFoundError(_LINKED if is_folder else _OUTSIDE)
            if self._loops(path.removesuffix("/") + "/" * is_folder):
                raise FileNotFoundError("it is a link to a folder that contains it")
            self.has_links = True
        return real

    def _check_target(self, real: str) -> None:
        """Raise FileNotFoundError for an excluded target, so that a link cannot expose it."""
        if real.startswith(self._inside) and real.removeprefix(self._inside) in self.excluded:
            raise FileNotFoundError(_EXCLUDED)

    def _skip(self, path: str, reason: str) -> None:
        self._tell(f"skipping {printable(path or '.')}: {reason}", inf)

    def _tell(self, line: str, seconds: float) -> None:
        now, told = time.monotonic(), self._told
        if len(told) >= _MOST_LINES:
            self._told = told = {each: until for each, until in list(told.items()) if until > now}
        if told.get(line, now) <= now and len(told) < _MOST_LINES:
            told[line] = now + seconds
            log.warning("%s", line)

    def _is_state(self, folder: str | Path) -> bool:
        """Return whether a folder is a server's state folder.

        It is recognised by its device and inode, or else by its key files, because FUSE gives each
        spelling of a path its own inode.
        """
        with suppress(OSError):
            if self._private and os.path.samefile(folder, self._private):
                return True
        return all(os.path.lexists(f"{folder}/{name}") for name in ("admin.token", "server.pem"))

    def _is_cut_off(self, path: str) -> bool:
        """Return whether a path is under a dangling link, such as one to an unmounted disk."""
        folders = (self._inside + each[:-1] for each in folders_of(path + "x") if self._following)
        return any(os.path.islink(each) and not os.path.exists(each) for each in folders)

    def _is_unmounted(self, path: str) -> bool:
        return self._disks is not None and self._disks.is_away(self._inside, path)

    def _loops(self, path: str) -> bool:
        passed: list[str] = []
        for folder in reversed([*folders_of(path + "x")]):
            real = os.path.join(os.path.realpath(self._inside + folder), "")
            if any(each.startswith(real) for each in passed):
                return True
            passed.append(real)
        return False


def _storable(nanoseconds: int) -> int:
    """Clamp a time to SQLite's integers, which cannot hold dates such as Windows' year 1601."""
    return max(min(nanoseconds, _LARGEST), -_LARGEST)
