"""Popularity, planning, scheduling and XOR coding, without I/O. Internal: use `codedcast`."""
