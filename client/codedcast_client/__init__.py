"""The client daemon: the cache store, decoding and the HTTP gateway.

This package is internal. The public API is in `codedcast`.
"""
