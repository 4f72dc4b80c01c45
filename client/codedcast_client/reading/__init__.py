"""Reading library files for the gateway: from the cache, and from the link ahead of each reader."""

from .lookups import Lookups, NotFoundError
from .streams import Streams

__all__ = ["Lookups", "NotFoundError", "Streams"]
