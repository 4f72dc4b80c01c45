"""Uncoded delivery: stripes end to end, less any prefix that all their receivers hold."""

from dataclasses import dataclass

from ..codes.shares import Cache, Prefix
from ..stripes import Data, Reader, Stripe


@dataclass(frozen=True, slots=True)
class Part:
    stripe: Stripe
    skip: int = 0

    def __post_init__(self) -> None:
        if not 0 <= self.skip < self.stripe.size:
            raise ValueError("a part skips less than its stripe")


@dataclass(frozen=True)
class PlainStep:
    """Stripes sent uncoded."""

    parts: tuple[Part, ...]

    def size(self) -> int:
        return sum(part.stripe.size - part.skip for part in self.parts)

    def stripes(self, role: int | None = None) -> list[Stripe]:
        return [part.stripe for part in self.parts]

    def encode(self, read: Reader) -> Data:
        runs = [memoryview(read(part.stripe))[part.skip :] for part in self.parts]
        return runs[0] if len(runs) == 1 else b"".join(runs)

    def decode(self, payload: Data, role: int, cache: Cache) -> list[Data]:
        rest = memoryview(payload)
        decoded: list[Data] = []
        for part in self.parts:
            length = part.stripe.size - part.skip
            run, rest = rest[:length], rest[length:]
            decoded.append(
                b"".join([cache(part.stripe, Prefix(part.skip)), run]) if part.skip else run
            )
        return decoded
