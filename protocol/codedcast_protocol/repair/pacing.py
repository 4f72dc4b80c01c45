"""Pacing, and finding the link's rate from feedback. Rates here are wire bytes a second.

The rate finder steers by queueing delay, so it keeps the link's queue short and gives way to TCP,
which fills that queue. Loss without delay could come from congestion or from a noisy link, so the
finder runs a *trial*: it slows down by the share that was lost. If the loss stays, it is noise, and
is ignored from then on. Each client has its own level of noise. All clients share the one slow
link, so the finder follows the median client, and no single bad client can set the rate.
"""

from math import inf
from statistics import median_high, median_low
from typing import NamedTuple

START_RATE = 2e6
_MIN_RATE = 8e3
_MAX_RATE = 2.5e9
_CATCH_UP_SECONDS = 0.03  # A sender that wakes late may catch up by this much time.
BURST_SECONDS = 0.004  # The rate finder does not mistake a burst this short for a queue.
# A queue that overflows before it shows any delay is shallow. It must get shorter bursts.
_SHALLOW_BURST_SECONDS, _SHALLOW_CATCH_UP_SECONDS = 0.001, 0.002
_OWN_QUEUE_BYTES = 16_000  # The sender may keep this much in a queue that other flows have filled.

# An epoch lasts until most clients have measured this many bytes and seconds, which is enough to
# tell a rate from noise.
_STARTING_BYTES, _STARTING_SECONDS = 45_000, 0.004
_STEADY_BYTES, _STEADY_SECONDS = 150_000, 0.05
# These end an epoch on a slow link, which would take too long to carry those bytes.
_SLOW_DATAGRAMS, _SLOW_SECONDS = 8, 0.5
_KEPT_SAMPLES = 64
_LONGEST_EPOCH = 2.0

# The target queueing delay is a fixed part plus a share of the round trip, because long paths have
# more jitter.
_QUEUE_SECONDS, _QUEUE_PER_TRIP = 0.015, 0.06
# A smaller queueing delay, or a smaller rise in it, is only the hosts' scheduling jitter.
_JITTER_SECONDS = 0.004
# If less than this share of the sending rate gets through, the queue is filling.
_FILLING_SHARE = 0.85
# A sender that used a smaller share of its rate has learned nothing about the link.
_BUSY_SHARE = 0.6
_DEEPEST_CUT = 0.1  # One bad epoch leaves at least this share of the rate.
_LEAST_DRAIN, _DRAIN_SECONDS = 0.75, 0.25  # Empty a queue gently, so as not to idle the link.
# The rate grows by this factor towards our own share of a queue that other flows keep full.
_CLAIM_GROWTH = 1.1

# Loss within these margins is put down to chance.
_LEAST_NOISE, _LOSS_MARGIN, _LOSS_DEVIATIONS = 0.01, 0.02, 3
_MOST_NOISE = 0.6  # More loss than this is congestion, whatever a trial says.
# A trial sends at this share of the rate that got through, to give a clear result.
_TRIAL_SHARE = 0.9
# The estimate of noise decays by this factor in each epoch, so that a wrong one is tested again.
_NOISE_MEMORY = 0.995

# The rate grows by a share between these two in each epoch.
_FIRST_GROWTH, _MOST_GROWTH = 0.01, 0.6
# In each epoch, the growth itself is multiplied by the first factor near the last known limit, and
# by the second past it.
_NEAR_SPEED_UP, _FAR_SPEED_UP = 1.3, 2
_PAST_LIMIT = 1.15
_RETURN_SHARE = 0.97  # Once a queue has drained, go straight back to just under the limit.


class Pacer:
    """Paces multicast bursts at a rate, and keeps everything that is sent under a ceiling."""

    def __init__(self, rate: float) -> None:
        self.rate, self.ceiling = rate, inf
        self.is_shallow = False
        self._free_at = self._ceiling_free_at = 0.0

    @property
    def burst_seconds(self) -> float:
        return _SHALLOW_BURST_SECONDS if self.is_shallow else BURST_SECONDS

    @property
    def allowed(self) -> float:
        return min(self.rate, self.ceiling)

    def set_ceiling(self, ceiling: float, now: float) -> None:
        """Change the ceiling. Bytes that are already booked are timed at the new ceiling."""
        if ceiling != self.ceiling and self._ceiling_free_at > now:
            self._ceiling_free_at = now + (self._ceiling_free_at - now) * self.ceiling / ceiling
        self.ceiling = ceiling

    def charge(self, size: float, now: float) -> float:
        """Book bytes against the ceiling only, and return the time from which they may be sent."""
        start = max(self._ceiling_free_at, now - _CATCH_UP_SECONDS)
        self._ceiling_free_at = start + size / self.ceiling
        return start

    def reserve(self, size: int, now: float) -> float:
        """Book `size` bytes, and return the time from which they may be sent."""
        start = max(self._free_at, self.charge(size, now))
        if self.is_shallow:
            start = max(start, now - _SHALLOW_CATCH_UP_SECONDS)
        self._free_at = start + size / self.rate
        return max(start, now)

    def resume(self, now: float) -> None:
        """Start again after a pause. Idle time earns no credit, since that would cause a burst."""
        self._free_at = max(self._free_at, now)


class Sample(NamedTuple):
    """What one report says about the last datagram that its client heard."""

    sequence: int
    heard: int
    sent_at: float
    sent_bytes: int
    queue: float
    base_round_trip: float


class _Vote(NamedTuple):
    loss: float
    # This is the share lost beyond the client's noise, or 0 if chance can explain the loss.
    congestion: float
    queue: float
    rise: float  # The queueing delay rose by this much during the epoch.
    sent_rate: float
    passed_rate: float  # This is the bytes sent, divided by the time that they took to arrive.
    base_round_trip: float


class _Trial(NamedTuple):
    """The rate before a trial slowed it down, and the loss of each client that lost too much."""

    rate: float
    losses: dict[str, float]


class RateFinder:
    """Congestion control: sets the pacer's rate from the receivers' delay and loss."""

    def __init__(self, pacer: Pacer) -> None:
        self._pacer = pacer
        # The rate doubles in each epoch until the link first shows congestion.
        self.starting = True
        self._growth = _FIRST_GROWTH
        self._limit = 0.0  # The link carried this rate when it last showed congestion.
        self._squeezed_from = 0.0  # This was the limit when the present queue appeared.
        # This is each client's loss that slowing down does not cure.
        self._noise: dict[str, float] = {}
        self._trial: _Trial | None = None
        # The loss of the clients in `_blamed` has lowered the rate from `_unblamed_rate`.
        self._blamed, self._unblamed_rate = set[str](), 0.0
        self._since, self._changed_at = 0, 0.0
        self._samples: dict[str, list[Sample]] = {}
        self._votes: dict[str, _Vote] = {}

    @property
    def limit(self) -> float | None:
        """Return the rate that the link can give us, or None until it has shown congestion."""
        return max(self._limit, self._squeezed_from, self._pacer.rate) if self._limit else None

    def observe(self, name: str, sample: Sample, voters: int, sequence: int, now: float) -> bool:
        """Record a report. Return True if it ends an epoch, so that a new rate applies from now."""
        if sample.sequence <= self._since:
            return False
        samples = self._samples.setdefault(name, [])
        samples.append(sample)
        del samples[1:-_KEPT_SAMPLES]
        # A loss that has only just begun may be the start of an MTU black hole, so wait for the
        # next report.
        begun = _loses(samples[-2:]) and not _loses(samples[:-1])
        if not begun and (vote := self._vote(samples, self._noise.get(name, 0))) is not None:
            self._votes[name] = vote
        if 2 * len(self._votes) <= max(voters, 1):
            return False
        columns = zip(*self._votes.values(), strict=True)
        picks = [median_high if name.endswith("rate") else median_low for name in _Vote._fields]
        verdict = _Vote(*(pick(column) for pick, column in zip(picks, columns, strict=True)))
        rate = self._next_rate(verdict, min(now - self._changed_at, _LONGEST_EPOCH))
        self._pacer.rate = min(max(rate, _MIN_RATE), _MAX_RATE)
        self.restart(sequence, now)
        return True

    def discard(self, name: str) -> None:
        """Forget this client's samples and vote in the present epoch.

        The datagrams that it loses may be too large for its path, which says nothing about the
        rate.
        """
        self._samples.pop(name, None)
        self._votes.pop(name, None)

    def on_leave(self, name: str) -> None:
        """Forget a client that has left.

        If the rate was lowered only for clients that have now left, restore it at once.
        """
        self.discard(name)
        if self._blamed == {name}:
            self._pacer.rate, self._trial = max(self._pacer.rate, self._unblamed_rate), None
            self._limit = self._limit and max(self._limit, self._unblamed_rate)
            self._pacer.is_shallow = False
        self._blamed.discard(name)

    def restart(self, sequence: int, now: float) -> None:
        self._since, self._changed_at = sequence, now
        self._samples.clear()
        self._votes.clear()

    def _vote(self, samples: list[Sample], noise: float) -> _Vote | None:
        first, last = samples[0], samples[-1]
        datagrams, seconds = last.sequence - first.sequence, last.sent_at - first.sent_at
        size = last.sent_bytes - first.sent_bytes
        if self.starting:
            enough = size >= _STARTING_BYTES and seconds >= _STARTING_SECONDS
        else:
            enough = size >= _STEADY_BYTES and seconds >= _STEADY_SECONDS
            enough |= datagrams >= _SLOW_DATAGRAMS and seconds >= _SLOW_SECONDS
        if not enough:
            return None
        loss = min(max(1 - (last.heard - first.heard) / datagrams, 0), 1)
        expected = max(noise, _LEAST_NOISE)
        margin = _LOSS_MARGIN + _LOSS_DEVIATIONS * (expected * (1 - expected) / datagrams) ** 0.5
        congestion = (loss - noise) / (1 - noise) if loss > noise + margin else 0
        # Jitter delays some datagrams; a queue delays them all.
        queue = min(sample.queue for sample in samples[len(samples) // 2 :])
        rise = max(last.queue - first.queue, -seconds / 2)
        speeds = size / seconds, size / (seconds + rise)
        return _Vote(loss, congestion, queue, rise, *speeds, last.base_round_trip)

    def _next_rate(self, vote: _Vote, epoch: float) -> float:
        rate, trial = self._pacer.rate, self._trial
        self._trial = None
        target = _QUEUE_SECONDS + _QUEUE_PER_TRIP * vote.base_round_trip
        survived = 1 - vote.congestion
        busy = vote.sent_rate > _BUSY_SHARE * rate
        losses = {name: each.loss for name, each in self._votes.items() if each.congestion}

        filling = vote.rise > _JITTER_SECONDS and vote.passed_rate < _FILLING_SHARE * vote.sent_rate
        if vote.queue > target or (filling and vote.queue > _JITTER_SECONDS):
            # Behind a queue, datagrams arrive at exactly the rate that the link has for us.
            carried = max(vote.passed_rate * survived, rate * _DEEPEST_CUT) if busy else rate
            self._push_back(carried)
            self._pacer.is_shallow &= vote.queue <= target
            self._blamed, self._unblamed_rate = set(losses), min(rate, vote.passed_rate)
            self._squeezed_from = self._squeezed_from or carried
            fair = min(_OWN_QUEUE_BYTES / vote.queue, min(rate, carried) * _CLAIM_GROWTH)
            drain = 1 - (vote.queue - target / 2) / max(2 * epoch, _DRAIN_SECONDS)
            drained = carried * min(max(drain, _LEAST_DRAIN), 1)
            return max(drained, fair if vote.rise < target else 0)

        # If a queue made us back off this far, it was another flow's, and that flow has now ended.
        self.starting |= self._limit < self._squeezed_from / 2
        self._squeezed_from = 0.0
        if trial is not None:
            if not self._is_cured(trial):
                return trial.rate if vote.loss < _MOST_NOISE else rate / 2
            self._push_back(rate / _TRIAL_SHARE)
            self._pacer.is_shallow = True
        if rate >= self._unblamed_rate or not self._blamed:
            self._blamed, self._unblamed_rate = set(), rate
        if vote.congestion:
            self._trial = _Trial(rate, losses)
            self._blamed.update(losses)
            return rate * max(_DEEPEST_CUT, _TRIAL_SHARE * survived)
        noises = ((name, noise * _NOISE_MEMORY) for name, noise in self._noise.items())
        self._noise = {name: noise for name, noise in noises if noise > _LEAST_NOISE}

        if not busy:
            return rate
        if self.starting:
            return rate * 2
        # Go gently near the last known limit, and ever faster once that is clearly gone.
        speed_up = _FAR_SPEED_UP if rate > _PAST_LIMIT * self._limit else _NEAR_SPEED_UP
        self._growth = min(self._growth * speed_up, _MOST_GROWTH)
        grown = rate * (1 + self._growth * (1 - max(vote.queue, 0) / target))
        return max(grown, _RETURN_SHARE * self._limit)

    def _is_cured(self, trial: _Trial) -> bool:
        """Return whether the trial's slow-down has halved the loss of the clients that caused it.

        Only those clients can tell. If their loss has stayed, record it as noise.
        """
        now = {name: vote.loss for name, vote in self._votes.items()}
        halved = [
            2 * now[name] <= loss + self._noise.get(name, 0)
            for name, loss in trial.losses.items()
            if name in now
        ]
        if not halved or median_low(halved):
            return bool(halved)
        for name, loss in (trial.losses | now).items():
            self._noise[name] = min((loss + trial.losses.get(name, loss)) / 2, loss, _MOST_NOISE)
        return False

    def _push_back(self, limit: float) -> None:
        self.starting, self._growth, self._limit = False, _FIRST_GROWTH, limit


def _loses(samples: list[Sample]) -> bool:
    return len(samples) > 1 and (
        samples[-1].sequence - samples[0].sequence > samples[-1].heard - samples[0].heard
    )
