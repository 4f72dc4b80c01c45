"""The cache on disk."""

from .shares import Store

__all__ = ["Store"]
