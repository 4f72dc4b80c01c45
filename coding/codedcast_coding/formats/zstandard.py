"""Python's zstd module, wherever this host has it. `zstd` is None if it has not."""

import sys

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    try:
        from backports import zstd
    except ImportError:  # It has no wheel for 32-bit ARM.
        zstd = None  # type: ignore[assignment]

__all__ = ["zstd"]
