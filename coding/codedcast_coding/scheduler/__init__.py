"""The step scheduler: from the stripes that clients want to the steps that deliver them.

It does no I/O, takes time as an argument, and knows no plan. It codes with whatever shares the
clients have confirmed, so delivery is right before, during and after any placement.
"""

from .batching import BatchingWindow
from .dispatch import Dispatch
from .turns import LinkState, Scheduler, Turn
from .wants import QueuedWant, Urgency

__all__ = ["BatchingWindow", "Dispatch", "LinkState", "QueuedWant", "Scheduler", "Turn", "Urgency"]
