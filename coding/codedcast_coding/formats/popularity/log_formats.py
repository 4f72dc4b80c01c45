"""One line of an access log, in the formats that web servers and caches write.

Each parser takes time in proportion to its line, whatever that holds.
"""

import json
import re
from collections.abc import Callable, Iterator
from functools import lru_cache
from operator import itemgetter
from typing import Any

import orjson

from ...errors import InputError

# An entry's fields are the time, client, method, target, status and size.
Entry = tuple[str, str, str, str, str, str]
_Path = tuple[str, ...]

MAX_DEPTH = 400
_SHORT_LINE = 2 * MAX_DEPTH  # Valid JSON of this length cannot be nested too deeply.
_SEARCHED_DEPTH = 3
_CLOCK_LENGTH = len("10:00:00.000")
# These keys may hold each part of an entry. The surest come first, and case and punctuation are
# left out.
_KEYS = {
    "time": "ts timeiso8601 timelocal msec timestamp startutc edgestarttimestamp datetime time "
    "date",
    "date": "date",
    "client": "clientip remoteip remoteaddr clienthost cip clientaddr remoteaddress remotehost "
    "remote client ip",
    "method": "requestmethod method csmethod clientrequestmethod httpmethod verb",
    "target": "requesturi csuristem clientrequesturi requestpath requesturl request uri url path",
    "status": "status statuscode downstreamstatus scstatus edgeresponsestatus responsestatus "
    "responsecode httpstatus response",
    "size": "bodybytessent size downstreamcontentsize edgeresponsebodybytes bytessent scbytes "
    "edgeresponsebytes responsesize byteswritten bodybytes bytes",
}
_STRINGS = re.compile(r'"(?:[^"\\]|\\.)*+"?')
_RAW_BYTE = re.compile(r"\\(?:x([0-9a-fA-F]{2})|.)")
Parser = Callable[[str], Entry | None]

_COMMON = re.compile(
    r'(?>(.*?)\[([^\[\]]{6,40})\]\s++")([A-Z]{3,10}) ++(\S.*?)"\s++(\d{3})\s++(\d{1,18}|-)(?!\S)'
)
# Nearly every line matches this simpler pattern, which takes half the time.
_PLAIN = re.compile(
    r'(\S++) \S++ \S++ \[([^]]{6,40}+)] "([A-Z]++) ([^ "]++) HTTP/..." (\d{3}) (\d++)(?!\S)'
)
_SPAN = "[0-9]{0,15}+-[0-9]{0,15}+"
# Formats differ in where they put Range or Content-Range, but its value is easy to recognise.
_RANGE = re.compile(rf'["\s]bytes[= ]({_SPAN}(?:, ?{_SPAN}){{0,63}}+)(?![0-9-])')
_ONE_RANGE = re.compile(r"([0-9]*)-([0-9]*)")
_SQUID = re.compile(r"\s*+(\d{9,10}\.\d++) ++-?\d++ (\S++) \w++/(\d{3}) (\d++) (\S++) (\S++)")
_ADDRESS = re.compile(r"\d+(\.\d+){3}|(?=.*::|(.*:){7})[\da-f:.]+")
_LONGEST_ADDRESS = 45
# These W3C fields may hold each part of an entry. IIS and CloudFront write this format.
_W3C_FIELDS = (
    ("date",),
    ("time",),
    ("c-ip", "cs-ip", "c-dns"),
    ("cs-method",),
    ("cs-uri-stem", "cs-uri", "cs-url"),
    ("sc-status",),
    ("sc-bytes", "bytes"),
    ("sc-content-len",),
)


class NestingError(InputError):
    pass


class JsonLog:
    """A parser for lines of JSON, as nginx, Caddy, Traefik, CloudFront and others write them."""

    def __init__(self) -> None:
        # The last line's layout is kept, since the next line usually has the same.
        self._layout: list[_Path] = []
        self._keys = 0

    def parse(self, line: str) -> Entry | None:
        record = _load(line) if line[:1] == "{" or line.lstrip()[:1] == "{" else None
        if record is None:
            return None
        try:
            parts = self._pick(record) if len(record) == self._keys else None
        except (KeyError, TypeError):
            parts = None
        if parts is None:
            if (layout := _lay_out(record)) is None:
                return None
            self._layout, self._keys = layout, len(record)
            parts = self._pick(record)
        time, date, client, method, target, status, size = parts
        if target[:1] != "/" and " " in target:  # The field holds the whole request line.
            method, _, target = target.partition(" ")
            target = target.rpartition(" HTTP/")[0] or target
        if date and len(time) <= _CLOCK_LENGTH:
            time = f"{date} {time}"
        # The address ends with a port.
        if ":" in client and (client.count(":") == 1 or client[0] == "["):
            client = client.rpartition(":")[0]
        return (time, client, method or "GET", target, status, size) if target else None

    def _pick(self, record: Any) -> list[str]:
        parts = []
        for path in self._layout:
            value: Any = record if path else ""
            for key in path:
                value = value[key]
            parts.append(f"{value}")
        return parts


def _load(line: str) -> Any:
    if len(line) > _SHORT_LINE:
        _check_depth(line)
    try:
        return orjson.loads(line)
    except orjson.JSONDecodeError:
        _check_depth(line)
    # Without escape=json, nginx writes \xNN. With that setting, it lets invalid UTF-8 through.
    line = _RAW_BYTE.sub(lambda found: f"%{found[1]}" if found[1] else found[0], line)
    try:
        return json.loads(line, strict=False)
    except ValueError:
        return None


def _check_depth(line: str) -> None:
    if line.count("{") + line.count("[") > MAX_DEPTH and _depth(line) > MAX_DEPTH:
        raise NestingError(f"its JSON is nested more than {MAX_DEPTH} deep")


def _depth(line: str) -> int:
    depth = deepest = 0
    for mark in re.findall(r"[][{}]", _STRINGS.sub("", line)):
        depth += 1 if mark in "[{" else -1
        deepest = max(deepest, depth)
    return deepest


def _lay_out(record: dict[str, Any]) -> list[_Path] | None:
    """Return the path of keys to each part of an entry, or None if the record is not a request."""
    return _find_parts(tuple(_leaves(record, ())))


@lru_cache(maxsize=64)
def _find_parts(leaves: tuple[_Path, ...]) -> list[_Path] | None:
    paths: dict[str, _Path] = {}
    for path in sorted(leaves, key=len):
        paths.setdefault(re.sub("[^a-z0-9]", "", path[-1].lower()), path)
    found = {
        part: next((paths[key] for key in keys.split() if key in paths), ())
        for part, keys in _KEYS.items()
    }
    if found["date"] == found["time"]:
        found["date"] = ()
    return list(found.values()) if found["target"] and found["status"] else None


def _leaves(record: dict[str, Any], above: _Path) -> Iterator[_Path]:
    for key, value in record.items():
        if not isinstance(value, dict | list):
            yield (*above, key)
        elif isinstance(value, dict) and len(above) < _SEARCHED_DEPTH and "header" not in key:
            yield from _leaves(value, (*above, key))


def logged_ranges(line: str, sent: int) -> list[tuple[int, int]]:
    """Return the offsets and lengths that a 206 has sent, if its line has a range header.

    The length may be less than was asked for. A negative offset counts from the file's end.
    """
    found, ranges = _RANGE.search(line), []
    for first, last in _ONE_RANGE.findall(found[1]) if found else ():
        asked = int(last) + 1 - int(first) if first and last else int(last or sent * bool(first))
        if (length := min(asked, sent)) > 0:
            ranges.append((int(first) if first else -length, length))
            sent -= length
    return ranges


def parsers() -> list[Parser]:
    """Return new parsers for one log. Some of them remember what earlier lines said."""
    return [_W3cLog().parse, JsonLog().parse, _squid, _common]


def _common(line: str) -> Entry | None:
    """Parse a line in common or combined format.

    The line may begin with a prefix from a virtual host, syslog or LanCache.
    """
    if found := _PLAIN.match(line):
        client, time, method, target, status, size = found.groups()
        return time, client, method, target, status, size
    if (found := _COMMON.match(line)) is None:
        return None
    prefix, time, method, request, status, size = found.groups()
    target, _, version = request.rstrip().rpartition(" ")
    target = target if version.startswith("HTTP/") else request
    client = _client(prefix[-300:])
    return time, client, method, target.strip(), status, size


@lru_cache(maxsize=1 << 14)
def _client(prefix: str) -> str:
    words = prefix.split()
    if len(words) > 3:
        addresses = (w for w in words if len(w) <= _LONGEST_ADDRESS and _ADDRESS.fullmatch(w))
        return next(addresses, words[-3])
    return words[0] if words else ""


def _squid(line: str) -> Entry | None:
    if (found := _SQUID.match(line)) is None:
        return None
    time, client, status, size, method, url = found.groups()
    return time, client, method, url, status, size


class _W3cLog:
    def __init__(self) -> None:
        self._width, self._date = 0, ""
        self._pick = itemgetter(0, 0)

    def parse(self, line: str) -> Entry | None:
        if line.startswith("#"):
            self._direct(*line.partition(":")[::2])
            return None
        cells = line.split("\t") if "\t" in line else line.split()
        if len(cells) != self._width or not cells:
            return None
        cells.append("")  # Fields that the log lacks have index -1, so they read this cell.
        date, time, client, method, target, status, sent, length = self._pick(cells)
        # The bytes sent include headers, so prefer the content length. For a range, though, the
        # length may not be what was read.
        size = length if status == "200" and length.isdigit() else sent
        moment = f"{date or self._date} {time}"
        return moment, client, method or "GET", target, status or "200", size

    def _direct(self, directive: str, value: str) -> None:
        """Apply a #Date or #Fields line.

        IIS repeats #Fields at each restart, maybe with changes.
        """
        words = value.lower().split()
        if directive == "#Date" and words:
            self._date = words[0]
        elif directive == "#Fields":
            places = [next((words.index(n) for n in ns if n in words), -1) for ns in _W3C_FIELDS]
            self._pick, self._width = itemgetter(*places), len(words) * (places[4] >= 0)
