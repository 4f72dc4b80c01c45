"""The cache policy's rules and numbers, as one value that `replay` and tests can vary."""

from dataclasses import dataclass


@dataclass(frozen=True)
class CacheRules:
    """Each rule has a value that switches it off: False, 0 or infinity."""

    overhearing: bool = True  # If this is set, clients keep what others asked for.
    # Telling a client about a file costs part of this many bytes. A file that is smaller than this
    # times the number of sites is overheard only if it is requested repeatedly.
    notice_bytes: int = 1000
    # A swap must gain this factor, or files of equal worth would replace each other for ever.
    swap_margin: float = 1.1
    # A swap that takes shares from every site must gain this factor. The passing file has just been
    # requested, so its chance is overrated, and a lost share comes back only by being sent.
    coded_margin: float = 2.0
    # Shares are evicted rather than a whole file trimmed, up to this multiple of its utility.
    trim_margin: float = 2.0
    # This many requests for a file are ignored if the popularity table has proved right.
    discount: float = 1.0
    repeated: float = 1.5  # A decayed count above this means more than one request.
    # A change that costs bytes on the link must be repaid within this time. The unit is the wait
    # for a request for the cache's least useful byte. For a library of films, that is a day or two.
    payback: float = 0.5
    least_reuse: float = 0.25  # Small objects keep their room as if this share were read again.
    group_price: bool = True  # If this is set, a site that evicts shares pays for the others' loss.
    in_use_seconds: float = 30.0  # A file's shares stay for this long after a want or a step.
    # A burst of requests fades, so a chance is averaged over future requests. The horizon is this
    # fraction of the wait for the next request for what would be evicted. The gain sets how fast
    # the forecast's horizon moves to that target.
    horizon: float = 0.05
    horizon_gain: float = 0.02
    # These set how long measured concurrency is remembered, and how much the plan's expected
    # concurrency counts. Both are in delivered bytes, as multiples of the cache's size.
    concurrency_half_life: float = 2.0
    plan_trust: float = 0.25
    least_coding_gain: float = 1.2  # A smaller gain does not repay the wait and the processor time.
    # A smaller file is sent at once, so it meets no other file to be coded with.
    least_coded_bytes: int = 64 << 10
    # The server looks for an array once this many clients are busy at once.
    least_busy: float = 1.8
