"""The messages of the control channel, and their encoding. No I/O."""
