"""The scheduler's numbers, as one value that `replay` and tests can vary."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SchedulerRules:
    """A rule is switched off by a value of 0."""

    window: float = 0.3  # How long a reader of coded stripes waits for others: `serve --window`.
    recent_seconds: float = 2.0  # A client that has asked this lately is likely to ask again.
    # The lead is the time of two full steps, and a margin for errors in a reader's pace and for
    # decoding. A longer one than the most would leave nothing held to piggyback.
    margin_seconds: float = 1.5
    most_lead_seconds: float = 12.0
    batch_seconds: float = 4.0  # A paced step brings about this much of each film.
    sweeps: bool = True  # Whether held wants piggyback at all.
    least_sweep_seconds: float = 12.0  # Also while most viewers are new, and read little ahead.
    # The next sweep begins early once this share of its lanes has so many stripes to send.
    full_sweep: float = 0.9
    sweep_stripes: int = 3
    cheap_piggyback: float = 1.2  # Held wants join any step that they make at most so much dearer,
    piggyback_seconds: float = 0.5  # and a sweep's next step may delay a start by this much.
    awaited_seconds: float = 1.0  # A player that fills its buffer may wait this long for a step.
    buffering_steps: float = 3  # One that may be a download waits at most as long as so many take.
    tiny_bytes: int = 64 << 10  # Coding less than this cannot repay anyone's wait.
    tiny_head_start: float = 5.0  # Seconds. It overtakes all but long overdue steps on the link.
    starved_bytes: int = 8 << 20  # Under overload, undated wants still get a turn after this much.
    plain_step_seconds: float = 0.03  # Longer steps spread their fixed cost, up to a size.
    plain_step_bytes: int = 4 << 20
    wide_lane: int = 3  # In stripes: room to even out lanes of ragged files, up to a step's size.
    wide_step_bytes: int = 32 << 20
