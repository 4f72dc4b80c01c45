"""The client's cache on disk."""

from .scrubbing import Scrubber
from .shares import Store

__all__ = ["Scrubber", "Store"]
