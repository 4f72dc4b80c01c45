"""What the server knows of one client's cache. Only placement changes it."""

from dataclasses import dataclass, field

from codedcast_coding.shares import Share

from .targets import Wish


@dataclass(eq=False)
class Cache:
    holdings: dict[bytes, Share] = field(default_factory=dict)
    catalog: set[bytes] = field(default_factory=set)
    cached_bytes: int = 0
    planned_bytes: int = 0
    stale: bool = True  # `missing` must be worked out again.
    missing: dict[bytes, Wish] = field(default_factory=dict)
    filling: set[bytes] = field(default_factory=set)
    audits: int = 0
    store_trouble: str | None = None
    store_retry_at: float = 0.0

    @property
    def full(self) -> bool:
        return not (self.stale or self.missing or self.filling)
