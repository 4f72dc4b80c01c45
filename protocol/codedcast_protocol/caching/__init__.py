"""The part of an HTTP cache that both ends share: keys, freshness and links. It does no I/O."""
