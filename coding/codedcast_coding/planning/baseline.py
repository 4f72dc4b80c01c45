"""What ordinary caches would be sent: HPF, the most popular files whole."""

from collections.abc import Hashable, Iterable
from typing import NamedTuple


class Demanded(NamedTuple):
    """A file or a stripe that one client asks for."""

    name: Hashable
    size: int
    start: int | None  # Its place with the library laid out by rank; None if it has no rank.
    cache_size: int


def hpf_bytes(requests: Iterable[Demanded]) -> int:
    """The payload of one multicast for each name, of all that its smallest cache lacks."""
    missed: dict[Hashable, int] = {}
    for name, size, start, cache_size in requests:
        held = 0 if start is None else max(cache_size - start, 0)
        missed[name] = max(missed.get(name, 0), size - held)
    return sum(missed.values())
