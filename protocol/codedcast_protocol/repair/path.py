"""Path MTU discovery for each receiver. Sizes are MTUs; times are in seconds.

Multicast brings no "too big" errors, and neither does a switch. So the sender sends padded
probes, and the receiver reports the largest that came. That is done when it joins, and when its
path is a *black hole*: it hears small probes, but no data. A narrow path is tried again now and
then. An earlier release reports no sizes, so its black hole leads straight to `SAFE_MTU`.
"""

from math import inf

from .datagram import MIN_MTU, SAFE_MTU

_LADDER = (MIN_MTU, 800, 1000, 1200, *range(1280, 1481, 20), 1492, 1500, 2000, 4000)
_STRIKES = 3  # Reports in a row without data. An outage gives only one.
_TRIES, _COPIES = 4, 2  # Rounds before a size is given up, and probes of it in each.
_FIRST_REST, _LONGEST_REST = 4.0, 300.0  # Between tries of a narrow path.


class Path:
    """The largest datagram known to reach one receiver, and the search for it."""

    def __init__(self, ceiling: int, *, reporting: bool) -> None:
        self.ceiling = ceiling  # What the hosts' interfaces allow.
        self.mtu = ceiling  # 0 if only the smallest datagrams get through.
        self._reporting = reporting
        self._strikes = self._widest = 0
        self._tries_left = _TRIES * reporting
        self._awaited = 0  # The sequence number that follows its last round of probes.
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
        """The sizes of the next round of probes."""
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
        """Full datagrams were sent since its last report."""
        self._strikes = 0 if heard else self._strikes + 1
        if heard and not self._reporting:
            self._tries_left = 0
        elif self._strikes == _STRIKES and self.mtu and not self._tries_left:
            self._tries_left, self._widest, self._awaited = _TRIES, 0, 0

    def on_report(self, sequence: int, widest: int, now: float) -> bool:
        """Returns whether the path has turned out narrower."""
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
        """Nothing gets through. An earlier release cannot report a recovery, so assume one."""
        if not self._reporting:
            self.mtu = self.ceiling
