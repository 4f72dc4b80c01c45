"""Reading library files for the gateway: from the cache, and from the link ahead of each reader."""

from .streams import Streams, Write

__all__ = ["Streams", "Write"]
