"""The files that are served: an index of their digests, kept in line with a source.

`source.py` is the seam, and `folder/` the one kind of source so far. Nothing outside this package
knows which kind it has, but for `server.py`, which makes it.
"""

from .entry import Entry, Location
from .journal import Changes, Moves
from .library import Library, Progress
from .reading import ChangedError, LaggingError
from .source import AWAY, Source, UnavailableError

__all__ = ["AWAY", "ChangedError", "Changes", "Entry", "LaggingError", "Library", "Location"]
__all__ += ["Moves", "Progress", "Source", "UnavailableError"]
