"""Python's zstd module, or its backport. `zstd` is None if this host has neither."""

import sys

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    try:
        from backports import zstd
    except ImportError:  # The backport has no wheel for 32-bit ARM.
        zstd = None  # type: ignore[assignment]

__all__ = ["zstd"]
