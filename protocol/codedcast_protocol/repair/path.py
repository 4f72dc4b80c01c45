"""Path MTU discovery for each receiver. Sizes are MTUs, and times are in seconds.

Multicast gets no "packet too big" errors, and a switch sends none either. The sender therefore
sends padded probes, and the receiver reports the largest that arrived. This happens when a receiver
joins, and when its path is a *black hole*, which means that it hears small probes but no data. A
narrow path is probed again from time to time. A client of an earlier release reports no sizes, so
after a black hole its MTU drops straight to `SAFE_MTU`.
"""

from math import inf

from .datagram import MIN_MTU, SAFE_MTU

_LADDER = (MIN_MTU, 800, 1000, 1200, *range(1280, 1481, 20), 1492, 1500, 2000, 4000)
_STRIKES = 3  # This many reports in a row without data show a black hole. An outage gives only one.
# A size is given up after `_TRIES` rounds, each of which has `_COPIES` probes of that size.
_TRIES, _COPIES = 4, 2
# The pause between probes of a narrow path doubles from the first value up to the second.
_FIRST_REST, _LONGEST_REST = 4.0, 300.0


class Path:
    """The largest datagram known to reach one receiver, and the search for it."""

    def __init__(self, ceiling: int, *, reporting: bool) -> None:
        self.ceiling = ceiling  # The hosts' interfaces allow this MTU.
        self.mtu = ceiling  # This is 0 if only the smallest datagrams get through.
        self._reporting = reporting
        self._strikes = self._widest = 0
        self._tries_left = _TRIES * reporting
        # This is the sequence number after the last round of probes, until a report reaches it.
        self._awaited = 0
        self._retry_at, self._rest = inf, _FIRST_REST

    @property
    def suspect(self) -> bool:
        return self._strikes > 0

    @property
    def black_holed(self) -> bool:
        return self._strikes >= _STRIKES and self._tries_left > 0

    def set_ceiling(self, ceiling: int) -> None:
        self.mtu = ceiling if self.mtu == self.ceiling else min(self.mtu, ceiling)
        self.ceiling = ceiling

    def due_at(self) -> float:
        return inf if self._awaited else -inf if self._tries_left else self._retry_at

    def sizes(self) -> list[int]:
        """Return the sizes of the next round of probes."""
        if not self._tries_left:
            return [size for size in (*_LADDER, self.ceiling) if self.mtu < size <= self.ceiling]
        searching = self._reporting and self._tries_left < _TRIES
        return [size for size in _LADDER if searching and size < self.mtu] + [self.mtu] * _COPIES

    def on_probed(self, sequence: int, now: float) -> None:
        self._awaited = sequence + 1
        if not self._tries_left:
            self._rest = min(2 * self._rest, _LONGEST_REST)
            self._retry_at = now + self._rest if self.mtu < self.ceiling else inf

    def on_data(self, *, heard: bool) -> None:
        """Record whether the receiver heard the full-sized datagrams sent since its last report."""
        self._strikes = 0 if heard else self._strikes + 1
        if heard and not self._reporting:
            self._tries_left = 0
        elif self._strikes == _STRIKES and self.mtu and not self._tries_left:
            self._tries_left, self._widest, self._awaited = _TRIES, 0, 0

    def on_report(self, sequence: int, widest: int, now: float) -> bool:
        """Record a report, and return whether the path has turned out to be narrower."""
        self._widest = max(self._widest, widest)
        if widest >= max(self.mtu, MIN_MTU):
            self.mtu, self._tries_left, self._strikes = min(widest, self.ceiling), 0, 0
        if not 0 < self._awaited <= sequence:
            return False
        self._awaited, last = 0, self._tries_left == 1
        self._tries_left = max(self._tries_left - 1, 0)
        if last:
            self._strikes = 0
            if self._reporting:
                self.mtu = self._widest if self._widest >= MIN_MTU else 0
                self._retry_at, self._rest = now + _FIRST_REST, _FIRST_REST
            else:
                self.mtu = SAFE_MTU if self.mtu > SAFE_MTU else 0
        return last

    def give_up(self) -> None:
        """Stop the search, because no size gets through.

        A client of an earlier release cannot report that its path has recovered, so assume that it
        will.
        """
        if not self._reporting:
            self.mtu = self.ceiling
