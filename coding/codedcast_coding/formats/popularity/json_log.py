"""Access logs with a JSON object on each line: nginx, Caddy, Traefik, CloudFront and the like."""

import json
import re
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import orjson

from ...errors import InputError

Entry = tuple[str, str, str, str, str, str]  # Time, client, method, target, status and size.
_Path = tuple[str, ...]

MAX_DEPTH = 400
_SHORT_LINE = 2 * MAX_DEPTH  # Sound JSON of this length cannot be too deep.
_SEARCHED_DEPTH = 3
_CLOCK_LENGTH = len("10:00:00.000")
# The keys that may hold each part, the surest first, without their case and punctuation.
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


class NestingError(InputError):
    pass


class JsonLog:
    """Parses lines of JSON, as nginx, Caddy, Traefik, CloudFront and the like write them."""

    def __init__(self) -> None:
        self._layout: list[_Path] = []  # That of the last line, since the next is mostly alike.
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
        if target[:1] != "/" and " " in target:  # The whole request line.
            method, _, target = target.partition(" ")
            target = target.rpartition(" HTTP/")[0] or target
        if date and len(time) <= _CLOCK_LENGTH:
            time = f"{date} {time}"
        if ":" in client and (client.count(":") == 1 or client[0] == "["):  # It has a port.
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
    # Without escape=json, nginx writes \xNN. With it, it lets bytes that are not UTF-8 pass.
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
    """Where each part is, or None if this is no request."""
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
