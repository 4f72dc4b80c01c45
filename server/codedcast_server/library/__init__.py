"""The files that are served: finding them, hashing them, and reading them."""

from .entry import ChangedError, Entry, Location, UnavailableError, UnsettledError
from .library import Library, Progress

__all__ = [
    "ChangedError",
    "Entry",
    "Library",
    "Location",
    "Progress",
    "UnavailableError",
    "UnsettledError",
]
