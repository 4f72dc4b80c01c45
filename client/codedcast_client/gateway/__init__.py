"""The HTTP gateway: the library as ordinary URLs, for browsers, players and curl."""

from .routes import Ports, Reconfigure, open_ports

__all__ = ["Ports", "Reconfigure", "open_ports"]
