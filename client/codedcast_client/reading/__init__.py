"""Reads library files for the gateway from the cache, and fetches ahead of each reader."""

from .streams import Streams, Write

__all__ = ["Streams", "Write"]
