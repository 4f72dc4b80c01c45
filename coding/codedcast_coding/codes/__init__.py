"""The codes: arrays and shares for coded caching, and erasure codes for lost datagrams."""
