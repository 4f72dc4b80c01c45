"""The client daemon: cache store, decoding and the HTTP gateway. Internal: use `codedcast`."""
