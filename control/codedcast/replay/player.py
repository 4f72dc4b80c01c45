"""A model of a video player's buffer. It does no I/O, and takes the time as an argument."""

START_SECONDS, KEEP_SECONDS = 2.0, 10.0


class Player:
    """A player that starts with 2 s loaded, buffers 10 s, and resumes as soon as data comes."""

    def __init__(self, length: float, now: float) -> None:
        self.length, self._opened_at = length, now
        self.loaded = self.stalled = 0.0
        self.start_up: float | None = None
        # Playing would have begun at this time if there had been no stalls since.
        self.origin = now

    def on_loaded(self, seconds: float, now: float) -> None:
        if self.start_up is not None:
            late = max(now - self.origin - self.loaded, 0)
            self.stalled, self.origin = self.stalled + late, self.origin + late
        self.loaded += seconds
        if self.start_up is None and self.loaded >= min(START_SECONDS, self.length):
            self.start_up, self.origin = now - self._opened_at, now

    def rest(self, now: float) -> float:
        """Return for how many seconds the player needs no more data."""
        if self.start_up is None:
            return 0.0
        return max(self.origin + self.loaded - KEEP_SECONDS - now, 0)
