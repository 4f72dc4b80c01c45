"""The files that are served: finding them, hashing them, and reading them."""
