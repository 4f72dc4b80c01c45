"""The step scheduler: from the stripes that clients want to the steps that deliver them.

It does no I/O, takes time as an argument, and knows no plan. It codes with whatever shares the
clients have confirmed, so delivery is right before, during and after any placement.
"""

from .dispatch import Dispatch
from .gathering import Gathering
from .turns import Outlook, Scheduler, Turn
from .wants import Urgency, Want

__all__ = ["Dispatch", "Gathering", "Outlook", "Scheduler", "Turn", "Urgency", "Want"]
