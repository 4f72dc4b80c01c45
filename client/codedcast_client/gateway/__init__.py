"""The HTTP gateway: the library as ordinary URLs, for browsers, players and curl."""

from .routes import Ports, open_ports

__all__ = ["Ports", "open_ports"]
