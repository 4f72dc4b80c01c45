"""The files that are served: an index of their digests, kept in line with a source and origins.

`indexer.py` lists and hashes a source ahead of its readers. `source.py` is its seam, and `folder/`
its one kind. Origins cannot be listed, so `origin/` puts their files into the index as they are
asked for. Delivery, the caches and the plan treat all entries alike.
"""

from .entry import Entry, Location
from .indexer import Progress
from .journal import Changes, Moves
from .library import Library
from .reading import ChangedError, LaggingError
from .source import AWAY, NoSource, Source, UnavailableError

__all__ = ["AWAY", "ChangedError", "Changes", "Entry", "LaggingError", "Library", "Location"]
__all__ += ["Moves", "NoSource", "Progress", "Source", "UnavailableError"]
