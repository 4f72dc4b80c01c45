"""Weekly times as operators write them: timetables, fill hours and deadlines.

All times are local. The hour that a change of clocks skips does not happen, and the hour that it
repeats happens twice. Functions take the time as seconds since 1970, and read no clock.
"""

import re
import time
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from math import inf
from typing import Generic, TypeVar

from codedcast_coding.errors import InputError

from .units import parse_rate, parse_seconds, parse_time_of_day

Value = TypeVar("Value")
_DAYS = "monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"
_DAY, _WEEK = 86_400, 7 * 86_400
_QUARTER = 900  # Clocks change only on a quarter of an hour.
_MOST_ENTRIES = 500
_LATEST_SECONDS = 100 * 365 * _DAY
_WHEN = r"(?:([a-z]+)-)?([0-9][0-9:]*)"


@dataclass(frozen=True)
class Weekly(Generic[Value]):
    """A weekly schedule. Each value holds from its start until the next value's start.

    A start is a number of seconds since Monday 00:00.
    """

    starts: tuple[int, ...]
    values: tuple[Value, ...]

    @staticmethod
    def of(changes: dict[int, Value]) -> "Weekly[Value]":
        starts = tuple(sorted(changes))
        return Weekly(starts, tuple(changes[start] for start in starts))

    def at(self, now: float) -> Value:
        return self.at_second(_second_of_week(now))

    def at_second(self, second: float) -> Value:
        """Return the value at this many seconds after Monday 00:00."""
        return self.values[bisect_right(self.starts, second % _WEEK) - 1]

    def steady_until(self, now: float) -> float:
        """Return a later time before which the value does not change."""
        if len(self.starts) == 1:
            return inf
        place = bisect_right(self.starts, second := _second_of_week(now))
        change = self.starts[place] if place < len(self.starts) else self.starts[0] + _WEEK
        return min(int(now) + change - second, (now // _QUARTER + 1) * _QUARTER)


Timetable = Weekly[float]  # The values are bytes a second.
Hours = Weekly[bool]
UNLIMITED, ALWAYS = Weekly((0,), (inf,)), Weekly((0,), (True,))


def periods(
    rates: Timetable, hours: Hours, now: float, until: float
) -> Iterator[tuple[float, float, float]]:
    """Yield the start, the end and the rate of each period that lies within the hours."""
    while now < until:
        end = min(rates.steady_until(now), hours.steady_until(now), until)
        if hours.at(now):
            yield now, end, rates.at(now)
        now = end


def parse_rates(text: str) -> float | Timetable:
    """Parse one rate, or a timetable like rclone's `--bwlimit`. A later entry wins a tie."""
    if text.strip().lower() == "off":
        return UNLIMITED
    if not set(text) & set(",:"):
        return parse_rate(text)
    changes: dict[int, float] = {}
    for entry in _entries(text, r",?[\s;]+"):
        if (found := re.fullmatch(_WHEN + ",(.+)", entry, re.IGNORECASE)) is None:
            raise InputError(
                f"{entry!r} is not a timetable entry like 08:00,2Mbit or Sat-00:00,off"
            )
        rate = inf if found[3].lower() == "off" else parse_rate(found[3])
        changes |= {day * _DAY + _second_of_day(found[2]): rate for day in _days(found[1])}
    return Weekly.of(changes)


def parse_hours(text: str) -> Hours:
    """Parse ranges like `22:00-06:00` or `Fri-18:00-Mon-06:00`, or the word `always`."""
    if text.strip().lower() == "always":
        return ALWAYS
    spans = [span for entry in _entries(text, r"[\s;,]+") for span in _spans(entry)]
    edges = {edge % _WEEK for start, length in spans for edge in (start, start + length)}
    return Weekly.of({e: any((e - start) % _WEEK < size for start, size in spans) for e in edges})


def parse_moment(text: str, now: float) -> float:
    """Parse a future time: a date, a weekday, a time of day, or a duration from `now`."""
    given, today = text.strip(), datetime.fromtimestamp(now)
    weekly = re.fullmatch(r"(?:([a-z]+)[-\s]*)?([0-9]+:[0-9:]+)?", given, re.IGNORECASE)
    try:
        if re.fullmatch(r"[0-9.]+\s*[a-z]", given, re.IGNORECASE):
            moment = now + parse_seconds(given)
        elif weekly and given:
            at = parse_time_of_day(weekly[2] or "00:00")
            days = (datetime.combine(today + timedelta(ahead), at) for ahead in range(8))
            times = (day.timestamp() for day in days if day.weekday() in _days(weekly[1]))
            moment = next(each for each in times if each > now)
        else:
            moment = datetime.fromisoformat(given).timestamp()
    except (InputError, ValueError, OverflowError, OSError):
        examples = "2031-01-06, '2031-01-06 08:00', Mon-08:00, 06:00 or 36h"
        raise InputError(f"{text[:80]!r} is not a time like {examples}") from None
    if not now < moment < now + _LATEST_SECONDS:
        why = "has passed" if moment <= now else "is over a hundred years away"
        raise InputError(f"{given} {why}; the server's time is {format_moment(now)}")
    return moment


def format_moment(moment: float) -> str:
    return time.strftime("%a %Y-%m-%d %H:%M %Z", time.localtime(moment))


def _entries(text: str, separator: str) -> list[str]:
    if len(entries := re.split(separator, text.strip())) > _MOST_ENTRIES:
        raise InputError(f"a timetable is limited to {_MOST_ENTRIES} entries")
    return entries


def _spans(entry: str) -> list[tuple[int, int]]:
    """Return the start and the length of each of a range's occurrences in a week."""
    found = re.fullmatch(f"{_WHEN}-{_WHEN}", entry, re.IGNORECASE)
    if found is None or (found[3] and not found[1]):
        raise InputError(
            f"{entry!r} is not a range of hours like 01:00-06:00 or Fri-18:00-Mon-06:00"
        )
    days, start = _days(found[1]), _second_of_day(found[2])
    end = _DAY if found[4] == "24:00" else _second_of_day(found[4])
    if found[3]:
        length = ((_days(found[3])[0] - days[0]) * _DAY + end - start) % _WEEK
    else:
        length = end - start + _DAY * (end < start)
    if not length:
        raise InputError(f"{entry} ends when it begins; a whole day is 00:00-24:00")
    return [(day * _DAY + start, length) for day in days]


def _days(name: str | None) -> list[int]:
    """Return a list of the named weekday's number, or of all seven if there is no name."""
    days = [n for n, day in enumerate(_DAYS) if not name or name.lower() in (day, day[:3])]
    if not days:
        raise InputError(f"{name!r} is not a weekday like Mon or Monday")
    return days


def _second_of_day(text: str) -> int:
    at = parse_time_of_day(text)
    return at.hour * 3600 + at.minute * 60 + at.second


def _second_of_week(now: float) -> int:
    local = time.localtime(now)
    return local.tm_wday * _DAY + local.tm_hour * 3600 + local.tm_min * 60 + local.tm_sec
