"""The scheduler's numbers, as one value that `replay` and tests can vary."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SchedulerRules:
    """A rule is switched off by a value of 0."""

    window: float = 0.3  # A reader of coded stripes waits this long for others: `serve --window`.
    recent_seconds: float = 2.0  # A client that has asked this recently is likely to ask again.
    # The lead is the time of two full steps, plus a margin for decoding and for errors in a
    # reader's pace. The lead is capped, because a longer one would leave no held wants to
    # piggyback.
    margin_seconds: float = 1.5
    most_lead_seconds: float = 12.0
    batch_seconds: float = 4.0  # A paced step brings about this much of each film.
    sweeps: bool = True  # If this is off, held wants never piggyback.
    # A sweep covers at least this long, even while most viewers are new and read little ahead.
    least_sweep_seconds: float = 12.0
    # The next sweep begins early once this fraction of the lanes each hold `sweep_stripes` wants.
    full_sweep: float = 0.9
    sweep_stripes: int = 3
    # Held wants join any step whose payload they raise by at most this factor.
    cheap_piggyback: float = 1.2
    piggyback_seconds: float = 0.5  # A sweep's next step may delay a start by this many seconds.
    awaited_seconds: float = 1.0  # A player that fills its buffer may wait this long for a step.
    # A reader that may be a download waits no longer than this many steps take.
    buffering_steps: float = 3
    tiny_bytes: int = 64 << 10  # Coding less than this cannot repay anyone's wait.
    # A tiny step counts as this many seconds overdue, so it overtakes all but long overdue steps.
    tiny_head_start: float = 5.0
    # Under overload, undated wants still get a turn after this many bytes.
    starved_bytes: int = 8 << 20
    # A plain step lasts this long, to spread its fixed cost, but has at most `plain_step_bytes`.
    plain_step_seconds: float = 0.03
    plain_step_bytes: int = 4 << 20
    # A lane may hold this many stripes, to even out files of uneven sizes, provided that the step
    # stays within `wide_step_bytes`.
    wide_lane: int = 3
    wide_step_bytes: int = 32 << 20
