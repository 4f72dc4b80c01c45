"""Reading library files for the gateway: from the cache, and from the link ahead of each reader."""

from .lookups import Child, Listings, Lookups
from .resources import Resource, Resources, UpstreamError
from .streams import Streams, Write

__all__ = [
    "Child",
    "Listings",
    "Lookups",
    "Resource",
    "Resources",
    "Streams",
    "UpstreamError",
    "Write",
]
