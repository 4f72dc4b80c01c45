"""The `--exclude` patterns, which leave some of the folder's paths out of the library."""

import logging
import re
from collections.abc import Collection, Iterable
from fnmatch import translate
from pathlib import Path

from codedcast_coding.errors import InputError
from codedcast_host.text import printable

log = logging.getLogger(__name__)

_SECRETS = re.compile(r"(?:^|/)(\.git|\.env)(?:\.[^/]*)?(?:/|$)")


class Exclusions:
    """A set of excluded paths.

    The patterns work as in .gitignore, but without `!`. Everything inside an excluded folder is
    excluded too.
    """

    def __init__(self, patterns: Collection[str] = (), root: Path | None = None) -> None:
        for pattern in patterns:
            if root and root != Path("/") and Path(pattern).is_relative_to(root):
                raise InputError(
                    f"--exclude counts paths from the library's folder, so leave {root} out of "
                    f"{pattern!r}"
                )
        self._rules = [_Rule(pattern) for pattern in patterns]

    def __contains__(self, path: str) -> bool:
        """Return whether a path is excluded. A folder's path ends in a slash."""
        return any(rule.matches(path) for rule in self._rules)


class _Rule:
    def __init__(self, pattern: str) -> None:
        self._only_folders, pattern = pattern.endswith("/"), pattern.rstrip("/")
        names = [name for name in pattern.split("/") if name not in ("", ".")]
        if not names or ".." in names or pattern.startswith("!"):
            raise InputError(f"--exclude takes a pattern like .git, *.tmp or /drafts: {pattern!r}")
        names = names if "/" in pattern else ["**", *names]
        # None stands for any number of folders.
        self._steps = [None if name == "**" else re.compile(translate(name)) for name in names]

    def matches(self, path: str) -> bool:
        steps, names = self._steps, path.removesuffix("/").split("/")
        places = {0}  # Each place is a number of steps that the names so far can have matched.
        for name in names[:-1] if self._only_folders and not path.endswith("/") else names:
            for place, step in enumerate(steps[:-1]):
                if step is None and place in places:
                    places.add(place + 1)
            stay = {place for place in places if steps[place] is None}
            places = stay | {n + 1 for n in places if not (step := steps[n]) or step.match(name)}
            if len(steps) in places:
                return True
        return False


def warn_of_secrets(paths: Iterable[str]) -> None:
    """Warn if the library has .git or .env paths.

    A repository's history and a program's passwords are seldom meant for every reader.
    """
    examples: dict[str, str] = {}
    for path in paths:
        if (".git" in path or ".env" in path) and (found := _SECRETS.search(path)):
            examples.setdefault(found[1], path[: found.end()])
    for kind, path in examples.items():
        log.warning(
            "the library has %s, and every site can read it; to leave it out, give --exclude '%s*'",
            printable(path),
            kind,
        )
