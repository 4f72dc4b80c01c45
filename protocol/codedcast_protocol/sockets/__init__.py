"""Addresses, TLS connections and multicast sockets."""
