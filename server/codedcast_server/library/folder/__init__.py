"""A folder as a source."""
