"""The HTTP gateway, which serves the library at ordinary URLs to browsers, players and curl."""

from .routes import Ports, Reconfigure, open_ports

__all__ = ["Ports", "Reconfigure", "open_ports"]
