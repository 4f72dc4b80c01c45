"""What a table or a log says about its files."""

from dataclasses import dataclass, field


@dataclass
class Counts:
    """Requests by file name, sizes in bytes where known, and remarks for the person who asked."""

    counts: dict[str, float] = field(default_factory=dict)
    sizes: dict[str, int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def add(self, name: str, count: float, size: int | None) -> None:
        self.counts[name] = self.counts.get(name, 0) + count
        if size is not None and size > self.sizes.get(name, -1):
            self.sizes[name] = size
