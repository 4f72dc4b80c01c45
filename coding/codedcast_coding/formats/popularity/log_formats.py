"""One line of an access log, in the formats that web servers and caches write.

Each parser takes time in proportion to its line, whatever that holds.
"""

import re
from collections.abc import Callable
from functools import lru_cache
from operator import itemgetter

from .json_log import Entry, JsonLog

Parser = Callable[[str], Entry | None]

_COMMON = re.compile(
    r'(?>(.*?)\[([^\[\]]{6,40})\]\s++")([A-Z]{3,10}) ++(\S.*?)"\s++(\d{3})\s++(\d{1,18}|-)(?!\S)'
)
# Nearly every line is like this, which takes half the time.
_PLAIN = re.compile(
    r'(\S++) \S++ \S++ \[([^]]{6,40}+)] "([A-Z]++) ([^ "]++) HTTP/..." (\d{3}) (\d++)(?!\S)'
)
_SQUID = re.compile(r"\s*+(\d{9,10}\.\d++) ++-?\d++ (\S++) \w++/(\d{3}) (\d++) (\S++) (\S++)")
_ADDRESS = re.compile(r"\d+(\.\d+){3}|(?=.*::|(.*:){7})[\da-f:.]+")
_LONGEST_ADDRESS = 45
# For each part of an entry, the W3C fields that may hold it. IIS and CloudFront write these.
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


def parsers() -> list[Parser]:
    """For one log, since some remember what its earlier lines said."""
    return [_W3cLog().parse, JsonLog().parse, _squid, _common]


def _common(line: str) -> Entry | None:
    """Also combined format, and both behind a virtual host, syslog's or LanCache's prefix."""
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
        cells.append("")  # For the fields that it lacks.
        date, time, client, method, target, status, sent, length = self._pick(cells)
        # What was sent includes headers. But a range's length is not all that was read of it.
        size = length if status == "200" and length.isdigit() else sent
        moment = f"{date or self._date} {time}"
        return moment, client, method or "GET", target, status or "200", size

    def _direct(self, directive: str, value: str) -> None:
        """IIS names its fields again at each restart, and they may have changed."""
        words = value.lower().split()
        if directive == "#Date" and words:
            self._date = words[0]
        elif directive == "#Fields":
            places = [next((words.index(n) for n in ns if n in words), -1) for ns in _W3C_FIELDS]
            self._pick, self._width = itemgetter(*places), len(words) * (places[4] >= 0)
