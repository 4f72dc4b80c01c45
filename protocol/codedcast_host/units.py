"""Sizes, rates and spans of time, as people write them."""

import re
from datetime import time
from fractions import Fraction

from codedcast_coding.errors import InputError
from codedcast_coding.formats.sizes import SIZE_UNITS

_QUANTITY = re.compile(r"\s*([0-9]{1,20}(?:\.[0-9]{0,20})?|\.[0-9]{1,20})\s*([a-zA-Z/]*)\s*")
_PREFIXES = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9}
_RATES = {p + unit: n for p, n in _PREFIXES.items() for unit in ("bit", "bit/s", "bps", "")}
_SECONDS = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400}


def _parse(text: str, units: dict[str, int], example: str) -> Fraction:
    found = _QUANTITY.fullmatch(text)
    if found is None or found[2].lower() not in units:
        raise InputError(f"{text!r} is not {example}")
    return Fraction(found[1]) * units[found[2].lower()]


def parse_size(text: str) -> int:
    size = int(
        _parse(text, {"": 1, **SIZE_UNITS}, "a size of zero or more, like 1048576, 500MB or 2GiB")
    )
    if size >= 1 << 52:
        raise InputError(f"the size {text} is impossibly large")
    return size


def parse_rate(text: str) -> float:
    """Parse a rate that is written in bits a second, and return it in bytes a second."""
    bits = _parse(text, _RATES, "a rate like 512kbit or 200Mbit")
    if bits < 32_000:
        raise InputError(f"the rate {text} is below the minimum of 32kbit")
    return float(bits / 8)


def parse_seconds(text: str, *, zero: bool = False) -> float:
    seconds = float(_parse(text, _SECONDS, "a time like 90s, 12h or 7d"))
    if not (seconds or zero):
        raise InputError("the time must be more than zero")
    return seconds


def parse_time_of_day(text: str) -> time:
    found = re.fullmatch(r"([01]?[0-9]|2[0-3]):([0-5][0-9])(?::([0-5][0-9]))?", text)
    if found is None:
        raise InputError(f"{text!r} is not a time of day like 03:30")
    return time(int(found[1]), int(found[2]), int(found[3] or 0))


def format_size(size: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB", "TiB"):
        if abs(size) < 1000 or unit == "TiB":
            break
        size /= 1024
    return f"{size:.0f} B" if unit == "B" else f"{size:.1f} {unit}"


def format_rate(bits: float) -> str:
    for unit in ("bit/s", "kbit/s", "Mbit/s", "Gbit/s"):
        if bits < 1000 or unit == "Gbit/s":
            break
        bits /= 1000
    return f"{bits:,.1f} {unit}"
