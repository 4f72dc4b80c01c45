"""Which files are part of a library folder, and reading them. All of this blocks."""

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

Resolved = dict[str, str]  # The real paths of folders, which the calls of one batch share.
_LINKED = "it is a link to a folder; --follow-links follows such links"
_OUTSIDE = "it is a link that leads out of the library; --follow-links follows such links"
_EXCLUDED = "--exclude leaves it out, or what it links to"
_IRREGULAR = f"it is not a regular file of at most {MAX_FILE_BYTES >> 30} GiB"
_COMPLAINT_SECONDS, _MOST_LINES = 3600.0, 1000
_MOST_LISTED = 32  # Folders whose names are remembered.
_LARGEST = 1 << 62  # A stamp's numbers must fit in SQLite's integers.
_TRIES = 3  # On NFS, opening a file again cures a stale handle.


def _is_lasting(error: OSError) -> bool:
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
        self,
        root: Path,
        private: Path | None = None,
        disks: Disks | None = None,
        keeps_inodes: Callable[[str], bool] = lambda real_path: True,
        *,
        follow_links: bool = False,
        exclude: Collection[str] = (),
    ) -> None:
        self._excluded = Exclusions(exclude)
        self.root, self._following = check_folder(root), follow_links
        self._inside = os.path.join(self.root, "")
        self._private, self._disks, self._keeps_inodes = private, disks, keeps_inodes
        self._listed = lru_cache(_MOST_LISTED)(lambda folder: set[str]())  # As last seen.
        self._told: dict[str, float] = {}  # Until when each line is not logged again.
        self.has_links = False  # Whether a link has been followed to where no watch reaches.
        self.denied = False  # Whether something was left out for want of permission.
        # By folder and path: where the links that lead out of their folder point.
        self._links: dict[str, dict[str, str]] = {}
        self._aliases: dict[str, str] = {}  # The files that links inside the library lead to.
        if private and (self.root.is_relative_to(private.resolve()) or self._is_state(self.root)):
            raise InputError("the library cannot be in the state folder, which holds the tokens")

    def locate(self, path: str, resolved: Resolved) -> str:
        """The real path of a file, or of a folder that ends in a slash."""
        if path in self._excluded:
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
        """The links to these files, or into these folders. It does no I/O."""
        changed, aliases = set(paths), list(self._aliases.items()) if paths else []
        return [link for link, file in aliases if not changed.isdisjoint((file, *folders_of(file)))]

    def guess_real(self, path: str) -> str:
        """As `locate`, by the links that listings have shown. It alone does no I/O."""
        for each, folder in pairwise((path, *folders_of(path))) if self._links else ():
            if target := self._links.get(folder, {}).get(link := each.removesuffix("/")):
                return target + path[len(link) + 1 :]
        return self._inside + path

    def is_listed(self, path: str) -> bool:
        """Whether its folders list it by this very name. exFAT and SMB open any spelling."""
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
        """A link is not touched, since its target may hang. So it is listed as both kinds."""
        if folder and folder in self._excluded:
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
        return sorted(path for path in paths if path not in self._excluded)

    def present(self) -> bool:
        """False if the root is gone or bare, as the mount point of a missing disk is."""
        try:
            with os.scandir(self.root) as items:
                first = list(islice(items, 2))  # Looking at one of several could hang.
            return len(first) > 1 or any(not self._is_state(item.path) for item in first)
        except OSError:
            return False

    def judge(self, path: str, error: OSError) -> UnavailableError | None:
        """None if the error says that there is no such file, or none that may be served."""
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
        """Of all its files, for commands that need no server."""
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
        """It may have grown since it was taken for one."""
        return self.read(Span(path, 0, MAX_PLAYLIST_BYTES + 1), {})[0]

    def _stamp_of(self, real: str, status: os.stat_result) -> Stamp | None:
        """A file's identity is its inode number, or its real path where such numbers change."""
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
                raise FileNotFoundError("it is a link to a folder that it is in")
            self.has_links = True
        return real

    def _check_target(self, real: str) -> None:
        """A link must not bring back what has been excluded."""
        if real.startswith(self._inside) and real.removeprefix(self._inside) in self._excluded:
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
        """By device and inode, or by its keys: FUSE gives each spelling an inode of its own."""
        with suppress(OSError):
            if self._private and os.path.samefile(folder, self._private):
                return True
        return all(os.path.lexists(f"{folder}/{name}") for name in ("admin.token", "server.pem"))

    def _is_cut_off(self, path: str) -> bool:
        """Whether it is under a link that leads nowhere, as one to an unmounted disk does."""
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
    """File systems keep dates, such as Windows' 1601, that do not fit in SQLite's integers."""
    return max(min(nanoseconds, _LARGEST), -_LARGEST)
