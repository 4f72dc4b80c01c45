"""The scheduler, which turns the stripes that clients want into the steps that deliver them.

A coded step costs little more with all its lanes than with a few, so steps should be either full or
nearly empty. Two things bring streams together. First, a new request waits for others during a
short *batching window* (`batching.py`). Second, a viewer's next stripes are known long before they
are needed, so they are *held* until the earliest is within the *lead* of its due time. Every other
lane is then filled with the stripes that its viewers want next. Those stripes *piggyback*.

Some sites have more viewers than others. If the quiet sites piggybacked whenever they had a stripe,
every step would be half full, and would cost nearly as much as a full one. So held wants go out in
*sweeps*. A sweep takes every want that is due by the time to which the typical lane has read ahead.
Its first steps use every lane, and its last steps only the busiest. The sweep ends when those wants
are sent, or when there are again enough for a full step. A viewer's start takes the sweep's next
step along, if that does not delay the start much. Once a player has begun, the stripes that fill
its buffer wait briefly for the next coded step.

Wants queue by lane and urgency (`wants.py`). A turn goes to the first `Rank` that has any wants
(`turns.py`), and takes one or a few stripes from each lane. `dispatch.py` makes steps from those
stripes. A step is coded if all its clients hold their shares of each other's stripes. It is plain
if they do not, or if so many want one stripe that plain is cheaper. `rules.py` has every number.

The scheduler does no I/O, takes time as an argument, and knows no plan. It codes with whatever
shares the clients have confirmed, so delivery is correct before, during and after any placement.
"""

from .batching import BatchingWindow
from .dispatch import Dispatch
from .rules import SchedulerRules
from .turns import LinkState, Scheduler
from .wants import QueuedWant, Urgency

__all__ = ["BatchingWindow", "Dispatch", "LinkState", "QueuedWant", "Scheduler"]
__all__ += ["SchedulerRules", "Urgency"]
