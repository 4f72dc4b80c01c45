"""Reading library files for the gateway: from the cache, and from the link ahead of each reader."""

from .lookups import Child, Listings, Lookups
from .streams import Streams

__all__ = ["Child", "Listings", "Lookups", "Streams"]
