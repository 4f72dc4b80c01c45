"""`demo`: a whole network on this host, with rounds or with viewers."""
