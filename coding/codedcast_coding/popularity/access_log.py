"""Count requests in a web server's access log, in common or combined format."""

import re
from collections.abc import Iterable
from urllib.parse import unquote

from ..errors import InputError
from .counts import Counts

_ENTRY = re.compile(
    r'\[[^\[\]]{6,40}\]\s+"(?P<method>[A-Z]{3,10}) +(?P<target>\S.*?)(?: +HTTP/[\w.]+)? *"'
    r"\s+(?P<status>\d{3})\s+(?P<size>\d{1,18}|-)(?!\S)"
)
_ORIGIN = re.compile(r"^https?://[^/]*")
_ESCAPE = re.compile(r"\\x([0-9a-fA-F]{2})")  # How nginx and Apache log bytes above ASCII.
_MAX_LINE = 20_000


def url_path(url: str) -> str:
    path = re.split("[?#]", _ORIGIN.sub("", url))[0] or "/"
    return unquote(path, errors="surrogateescape")


def looks_like_log(lines: list[str]) -> bool:
    return any(_ENTRY.search(line[:_MAX_LINE]) for line in lines)


def read_log(lines: Iterable[str]) -> Counts:
    """Count the GETs that were answered with a file (200, 206) or from a cache (304)."""
    counts = Counts()
    broken = first_broken = ignored = 0
    for number, line in enumerate(lines, 1):
        entry = _ENTRY.search(line[:_MAX_LINE])
        if entry is None:
            if line.strip():
                broken, first_broken = broken + 1, first_broken or number
        elif entry["method"] != "GET" or entry["status"] not in ("200", "206", "304"):
            ignored += 1
        else:
            name = url_path(_ESCAPE.sub(r"%\1", entry["target"]))
            sent = entry["status"] != "304" and entry["size"] not in ("-", "0")
            counts.add(name, 1, int(entry["size"]) if sent else None)
    if not counts.counts:
        raise InputError("the log has no successful GET request")
    if broken:
        counts.notes.append(f"skipped {broken:,} broken lines, the first at line {first_broken}")
    if ignored:
        counts.notes.append(f"left out {ignored:,} requests that were not successful GETs")
    return counts
