"""Steps: what one announcement describes and one payload carries.

Every kind of step has the same methods. `encode` makes the payload from the library; `decode`
gives one client its stripes from the payload and its own cache. A client's `role` is its slot in
an array step, and its place among the requests in a random step.
"""

from ..codes import erasure
from .array import ArrayStep
from .plain import Part, PlainStep
from .random import RandomStep, Request

__all__ = ["ArrayStep", "Part", "PlainStep", "RandomStep", "Request", "Step", "cheapest"]

Step = PlainStep | ArrayStep | RandomStep


def cheapest(step: Step, *, raptorq: bool = True) -> Step:
    """Return the step that delivers the same stripes with the least payload. Plain wins a tie.

    `raptorq` says whether all receivers have the raptorq package, which linear combinations need.
    """
    if isinstance(step, PlainStep):
        return step
    options: list[Step] = [PlainStep(tuple(Part(stripe) for stripe in step.stripes())), step]
    if isinstance(step, RandomStep) and raptorq and erasure.AVAILABLE:
        options.append(RandomStep(step.layout, step.requests, linear=True))
    return min(options, key=lambda option: option.size())
