"""Coded caching on a real network.

The names in `__all__` are the public API, which docs/api.md describes. Everything else, and the
`codedcast_*` packages, is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from codedcast_coding.errors import CodedcastError, InputError
    from codedcast_coding.formats.popularity import zipf
    from codedcast_coding.planning.analysis import (
        GroupedRate,
        grouped_rate,
        hpf_rate,
        lower_bound,
        peak_rate,
        popularity_groups,
        two_group_rate,
    )

__all__ = [
    "CodedcastError",
    "GroupedRate",
    "InputError",
    "grouped_rate",
    "hpf_rate",
    "lower_bound",
    "peak_rate",
    "popularity_groups",
    "two_group_rate",
    "zipf",
]
_HOMES = {"CodedcastError": "errors", "InputError": "errors", "zipf": "formats.popularity"}


def __getattr__(name: str) -> object:
    # Import on first use only, so that the command line starts without numpy.
    if name not in __all__:
        raise AttributeError(f"module 'codedcast' has no attribute {name!r}")
    return getattr(import_module("codedcast_coding." + _HOMES.get(name, "planning.analysis")), name)


def __dir__() -> list[str]:
    return __all__
