"""When to ask the receivers for reports. Times are in seconds."""

from collections.abc import Collection
from math import inf

from .datagram import PROBE_ALL, PROBE_BUSY
from .history import History
from .pacing import RateFinder
from .peer import Peer

BEACON_SECONDS = 1.0  # An idle group still hears this often that multicast works.
_POLL_PAUSE = 0.05  # Between polls of receivers that have only just joined.
_TAIL_PAUSE = 0.002  # After the last data: its loss is found only by a probe.
_PROMPT_PAUSE = 0.04  # When a report is wanted: a block has ended, or the rate has changed.
_BUSY_PAUSE = 0.25  # Otherwise, while steps are open.
_FIRST_IDLE_PAUSE, _IDLE_BACK_OFF, _MOST_BACK_OFFS = 0.02, 1.5, 10  # Repeats without an answer.
_LONGEST_PAUSE = 0.6  # Well short of the silence that a receiver takes for deafness.
_FEW_PEERS, _SLOW_DOWN_POWER = 12, 1.5  # With more receivers than this, probes are spaced out.
_PER_BUFFER = 2  # Probes for each receive buffer of data, so that the window never closes.
_REPORT_BYTES = 24_000  # The least data for each report that the rate finder asks for.
_STARTING_SPACING, _STEADY_SPACING = 0.003, 0.015  # The finder needs several for each epoch.


class Prober:
    """Schedules the empty datagrams that ask receivers for a report."""

    def __init__(self, history: History, peers: Collection[Peer], finder: RateFinder | None):
        self._history, self._peers, self._finder = history, peers, finder
        self._probed_at, self._probed_bytes, self._idle_probes = -inf, 0, 0
        self._wanted = self._polling_all = False

    def call_all(self) -> None:
        self._polling_all = True

    def end_mtu_probes(self) -> None:
        self._polling_all, self._probed_at = True, -inf

    def ask_soon(self) -> None:
        self._wanted = True

    def ask_now(self, now: float) -> None:
        self._probed_at = min(self._probed_at, now - self._pause(_PROMPT_PAUSE))
        self._wanted = True

    def resume(self) -> None:
        self._idle_probes = 0

    def idle_until(self, *, open_steps: bool) -> float:
        """When a probe is due if nothing else is sent."""
        if not self._peers:
            return inf
        if self._polling_all:
            return self._probed_at + self._pause(_POLL_PAUSE)
        if not open_steps:
            return self._probed_at + BEACON_SECONDS
        if self._probed_bytes < self._history.total_bytes:
            return self._probed_at + self._pause(_TAIL_PAUSE)
        backed_off = _FIRST_IDLE_PAUSE * _IDLE_BACK_OFF**self._idle_probes
        return self._probed_at + self._pause(min(backed_off, _BUSY_PAUSE))

    def due(self, audience: Collection[Peer], rate: float, now: float) -> bool:
        """Whether a probe goes before the next data for `audience`."""
        spacing = min(peer.buffer for peer in audience) / _PER_BUFFER
        if self._finder and self._finder.starting:
            spacing = min(spacing, max(_REPORT_BYTES, rate * _STARTING_SPACING))
        elif self._finder:
            reports = _REPORT_BYTES * max(len(audience), 2)
            spacing = min(spacing, max(reports, rate * _STEADY_SPACING))
        pause = self._pause(_PROMPT_PAUSE if self._wanted else _BUSY_PAUSE)
        unprobed = self._history.total_bytes - self._probed_bytes
        return unprobed >= spacing or now - self._probed_at >= pause

    @property
    def kind(self) -> int:
        return PROBE_ALL if self._polling_all else PROBE_BUSY

    def on_probe(self, at: float, *, idle: bool) -> None:
        self._idle_probes = min(self._idle_probes + 1, _MOST_BACK_OFFS) if idle else 0
        self._probed_at, self._probed_bytes = at, self._history.total_bytes
        self._wanted = self._polling_all = False
        for peer in self._peers:
            peer.asked_at = min(peer.asked_at, at)

    def _pause(self, seconds: float) -> float:
        """Each probe brings a report from every receiver, so large groups are asked less often."""
        slow_down: float = max(len(self._peers) / _FEW_PEERS, 1) ** _SLOW_DOWN_POWER
        return min(seconds * slow_down, _LONGEST_PAUSE)
