"""The server: library, registry, placement and delivery. Internal: use `codedcast`."""
