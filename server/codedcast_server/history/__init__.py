"""The history of traffic, by day and by site.

`link/accounts.py` gathers the bytes as they are sent. `service.py` adds what sites have served, and
saves it all in the tables of `table.py`, from which reports are made.
"""

from .service import TrafficHistory

__all__ = ["TrafficHistory"]
