"""Count requests in a web server's access log, in common or combined format."""

import re
from collections import OrderedDict
from collections.abc import Iterable, Iterator
from math import inf
from typing import NamedTuple
from urllib.parse import unquote

from ..errors import InputError
from .counts import Counts
from .times import parse_time
from .trace import Trace

_ENTRY = re.compile(
    r"\[(?P<time>[^\[\]]{6,40})\]"
    r'\s+"(?P<method>[A-Z]{3,10}) +(?P<target>\S.*?)(?: +HTTP/[\w.]+)? *"'
    r"\s+(?P<status>\d{3})\s+(?P<size>\d{1,18}|-)(?!\S)"
)
_ORIGIN = re.compile(r"^https?://[^/]*")
_ESCAPE = re.compile(r"\\x([0-9a-fA-F]{2})")  # How nginx and Apache log bytes above ASCII.
_MAX_LINE = 20_000
_READING_SECONDS, _MOST_READINGS = (
    1800,
    100_000,
)  # The longest pause in one; those followed at once.


def url_path(url: str) -> str:
    path = re.split("[?#]", _ORIGIN.sub("", url))[0] or "/"
    return unquote(path, errors="surrogateescape")


def looks_like_log(lines: list[str]) -> bool:
    return any(_ENTRY.search(line[:_MAX_LINE]) for line in lines)


class Hit(NamedTuple):
    """A GET that was answered with a file (200, 206) or from a cache (304)."""

    line: int
    time: str
    client: str
    name: str
    status: int
    size: int  # 0 if the log does not say.


def hits(lines: Iterable[str], notes: list[str]) -> Iterator[Hit]:
    broken = first_broken = ignored = found = 0
    for number, line in enumerate(lines, 1):
        entry = _ENTRY.search(line[:_MAX_LINE])
        if entry is None:
            if line.strip():
                broken, first_broken = broken + 1, first_broken or number
        elif entry["method"] != "GET" or entry["status"] not in ("200", "206", "304"):
            ignored += 1
        else:
            found += 1
            name = url_path(_ESCAPE.sub(r"%\1", entry["target"]))
            size = 0 if entry["status"] == "304" or entry["size"] == "-" else int(entry["size"])
            client = line[: entry.start()].partition(" ")[0]
            yield Hit(number, entry["time"], client, name, int(entry["status"]), size)
    if not found:
        raise InputError("the log has no successful GET request")
    if broken:
        notes.append(f"skipped {broken:,} broken lines, the first at line {first_broken}")
    if ignored:
        notes.append(f"left out {ignored:,} requests that were not successful GETs")


def readings(found: Iterable[Hit]) -> Iterator[tuple[Hit, bool]]:
    """Each hit, and whether it begins a reading. A player's ranges are one, and their sizes add."""
    under_way: OrderedDict[tuple[str, str], tuple[float, int]] = OrderedDict()
    whole: set[str] = set()
    for hit in found:
        if hit.status != 206:
            if hit.size:
                whole.add(hit.name)
            yield hit, True
            continue
        try:
            time = parse_time(hit.time)[0]
        except InputError:
            time = 0
        last, size = under_way.pop((hit.client, hit.name), (-inf, 0))
        begins = abs(time - last) > _READING_SECONDS
        size = hit.size + (0 if begins else size)
        under_way[hit.client, hit.name] = time, size
        if len(under_way) > _MOST_READINGS:
            under_way.popitem(last=False)
        yield hit._replace(size=0 if hit.name in whole else size), begins


def read_log(lines: Iterable[str]) -> Counts:
    counts = Counts()
    for hit, begins in readings(hits(lines, counts.notes)):
        counts.add(hit.name, int(begins), hit.size or None)
    return counts


def read_log_trace(lines: Iterable[str]) -> Trace:
    """Each reading with a body is a download of its file."""
    trace = Trace()
    for hit, begins in readings(hits(lines, trace.notes)):
        try:
            if not begins:
                trace.enlarge(hit.name, hit.size)
            elif hit.status != 304:
                trace.add(parse_time(hit.time)[0], hit.client, hit.name, hit.size)
        except InputError as error:
            raise InputError(f"line {hit.line}: {error}") from None
    return trace
