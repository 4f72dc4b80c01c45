"""The messages of the control channel, and their encoding. This package does no I/O."""
