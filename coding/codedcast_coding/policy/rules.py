"""The cache policy's rules and numbers, as one value that `replay` and tests can vary."""

from dataclasses import dataclass


@dataclass(frozen=True)
class CacheRules:
    """Each rule has a value that switches it off: False, 0 or infinity."""

    overhearing: bool = True  # Whether clients keep what others asked for.
    notice_bytes: int = 1000  # Telling a client costs part of this, so smaller files must repeat.
    swap_margin: float = 1.1  # A swap must gain this much, or equals would swap for ever.
    # One that takes shares from every site must gain this much. The file that passes has just been
    # asked for, so its chance is overrated, and a share that is lost comes back only by being sent.
    coded_margin: float = 2.0
    trim_margin: float = 2.0  # Shares go rather than a whole, up to this times its utility.
    discount: float = 1.0  # Requests that do not count against a table that has proved right.
    repeated: float = 1.5  # A faded count above this is of more than one request.
    # A change that costs the link must be repaid within this many waits for a request for the
    # least useful byte in the cache: for a library of films, a day or two.
    payback: float = 0.5
    least_reuse: float = 0.25  # Small objects keep their room as if this share were read again.
    group_price: bool = True  # Whether a site that evicts shares is charged for the others' loss.
    in_use_seconds: float = 30.0  # A file's shares stay for this long after a want or a step.
    # A burst of requests fades, so a chance is averaged over the requests to come: over this share
    # of the wait for the next request for what would be evicted. It moves there by the gain.
    horizon: float = 0.05
    horizon_gain: float = 0.02
    # In caches' worth of delivered bytes: the measured concurrency's memory, and the plan's say.
    concurrency_half_life: float = 2.0
    plan_trust: float = 0.25
    least_coding_gain: float = 1.2  # Less does not pay for the wait and the processor time.
    least_coded_bytes: int = 64 << 10  # Less is sent at once, so it meets nothing to be coded with.
    least_busy: float = 1.8  # Clients at once, before an array is looked for.
