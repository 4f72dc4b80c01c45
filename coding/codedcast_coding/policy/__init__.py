"""The cache policy."""
