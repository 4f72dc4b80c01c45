"""The files that are served: an index of their digests, kept in step with a source and origins.

`library.py` gives each request to one of three backends, which `backend.py` describes. `indexer.py`
lists and hashes a source ahead of its readers; `folder/` is the one kind of source. Origins cannot
be listed, so `origin/` puts their files into the index as they are asked for. `live/` keeps its
files out of the index. Delivery, the caches and the plan treat all entries alike.
"""

from .entry import Entry, Location
from .indexer import Progress
from .journal import Changes, Moves
from .library import Library
from .reading import ChangedError, LaggingError
from .source import AWAY, NoSource, Source, UnavailableError

__all__ = ["AWAY", "ChangedError", "Changes", "Entry", "LaggingError", "Library", "Location"]
__all__ += ["Moves", "NoSource", "Progress", "Source", "UnavailableError"]
