"""The scheduler: from the stripes that clients want to the steps that deliver them.

A coded step costs little more for all its lanes than for a few, so steps should be either full or
nearly empty. Two things bring streams together. A new request waits for others for a short
*batching window* (`batching.py`). And a viewer's next stripes are known long before they are
needed, so they are *held* until the earliest is within the *lead* of its due time. Every other
lane is then filled with what its viewers want next: they *piggyback*.

Some sites have more viewers than others. If the quiet ones piggybacked whenever they had a stripe,
every step would be half full, which costs nearly as much as full. So held wants go in *sweeps*. A
sweep takes all that is due by the time to which the typical lane has read ahead. Its first steps
have every lane, and its last only the busiest. It ends when that is sent, or when a full step is
on hand again. A start takes the sweep's next step along, if that does not delay it much. Once
a player has begun, what fills its buffer waits briefly for the next coded step.

Wants queue by lane and urgency (`wants.py`). A turn goes to the first `Rank` that has any
(`turns.py`), and takes one or a few stripes from each lane. `dispatch.py` makes steps of those:
coded where all hold their shares of each other's stripes, and plain where they do not, or where
so many want one stripe that plain is cheaper. `rules.py` has every number.

It does no I/O, takes time as an argument, and knows no plan. It codes with whatever shares the
clients have confirmed, so delivery is right before, during and after any placement.
"""

from .batching import BatchingWindow
from .dispatch import Dispatch
from .rules import SchedulerRules
from .turns import LinkState, Scheduler
from .wants import QueuedWant, Urgency

__all__ = ["BatchingWindow", "Dispatch", "LinkState", "QueuedWant", "Scheduler"]
__all__ += ["SchedulerRules", "Urgency"]
