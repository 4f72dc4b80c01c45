"""The server: library, registry, placement and delivery.

This package is internal. Programs should import `codedcast` instead.
"""
