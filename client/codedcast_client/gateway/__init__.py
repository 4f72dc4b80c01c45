"""The HTTP gateway: the library as ordinary URLs, for browsers, players and curl."""

from .routes import Gateway

__all__ = ["Gateway"]
