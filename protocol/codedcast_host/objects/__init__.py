"""The cache of small responses, which both ends keep outside the ranked plan.

An *object* is a response that is stored whole, with its metadata, in one row of `table.py`. Only
the disk limits the number of objects. `cache.py` keeps the recent ones in memory, and writes
changes in the background.
"""

from .cache import Group, ObjectCache
from .table import ObjectTable, Tier

__all__ = ["Group", "ObjectCache", "ObjectTable", "Tier"]
