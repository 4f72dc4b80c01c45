"""Control connections: admitting them, and serving clients and commands."""
