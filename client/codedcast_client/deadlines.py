"""When a stripe is needed."""

from collections.abc import Iterable
from math import inf
from typing import NamedTuple

from codedcast_coding.scheduler import Urgency

# The server is told of a new due time only if it is this far from the old: seconds, and a share of
# the time that is left.
_SLACK_SECONDS, _SLACK_SHARE = 0.5, 0.15


class Deadline(NamedTuple):
    urgency: Urgency  # Bulk, awaited or held.
    due: float = inf

    def differs(self, told: "Deadline", now: float) -> bool:
        """Whether the change from what the server was `told` is worth a message."""
        if self.urgency != told.urgency or self.due == told.due:
            return self != told
        return abs(self.due - told.due) > _SLACK_SECONDS + _SLACK_SHARE * max(self.due - now, 0)


SOON = Deadline(Urgency.BULK)


def most_urgent(deadlines: Iterable[Deadline]) -> Deadline:
    """A deadline for all these readers: the earliest, and not held back if any of them waits."""
    urgencies, dues = zip(*deadlines, strict=True)
    if min(dues) == inf:
        return SOON
    return Deadline(max(min(urgencies), Urgency.AWAITED), min(dues))
