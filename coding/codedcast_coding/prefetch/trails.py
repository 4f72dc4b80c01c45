"""Runs of titles that are watched in order, and how likely each is to go on."""

from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import takewhile

from .order import Evidence, Order, is_alike

DEPTH = 12  # Hardly anyone watches more episodes in a day.
# All times are in days. A trail's chances change at these ages, and at the last it is forgotten.
_AGES = (0, 1 / 8, 1 / 2, 1.25, 2, 4, 8, 16, 32)
_RUNS = (1, 2, 4)  # Trails are counted separately by whether they went on this often within a day.
_VIEWING = 1 / 24  # Requests for one title are one viewing if they are less than this far apart.
_LONGEST_SKIP = 2  # A viewer who leaves out one episode still goes in order.
# A title gets votes as the successor of this many titles that its site began just before.
_VOTERS = 3
# A site checks this many of its latest trails for whether a new title is their missing successor.
_RECONSIDERED = 50
MOST_TRAILS = 2000  # Each site keeps at most this many trails.
_NEGLIGIBLE = 0.025  # Lower chances change no choice, and would take most of the time.
# Unless this share of new trails goes on within a day, the next titles are merely popular. The
# cache policy looks after those.
_LEAST_HABIT = 0.25
_UNTRIED = [0.0] * (DEPTH + 1)
_MEMORY = 2000  # The counts of one kind are halved when they reach this many trials.
# The initial chances come from a public study of viewers' histories. They apply to viewers who have
# watched in order, and are 0 for the others. They weigh as much as `_FIRST_TRIALS` trials.
_FIRST_CHANCE, _FIRST_FALL, _FIRST_TRIALS = 0.45, 0.7, 20

Kind = tuple[int, int, int]  # This is a trail's evidence, its run and its age.


class Habits:
    """Counts for each kind of trail: its trials, and how often it reached each depth in a day."""

    def __init__(self) -> None:
        # Index 0 counts the trials, and each later index counts those that reached that depth.
        self.counts: dict[Kind, list[float]] = {}
        self._chances: dict[Kind, list[float]] = {}

    def on_trial(self, kind: Kind) -> None:
        counts = self.counts.setdefault(kind, _UNTRIED.copy())
        counts[0] += 1
        self._chances.clear()
        if counts[0] >= _MEMORY:
            counts[:] = [count / 2 for count in counts]

    def on_reached(self, kind: Kind, depth: int) -> None:
        if depth <= DEPTH:
            self.counts[kind][depth] += 1
            self._chances.clear()

    def chances(self, kind: Kind) -> list[float]:
        """Return the chance of reaching each depth.

        Trials that are still open count as failed, so new estimates err on the low side.
        """
        if kind not in self._chances:
            self._chances[kind] = self._estimate(kind)
        return self._chances[kind]

    def _estimate(self, kind: Kind) -> list[float]:
        evidence, run, _ = kind
        if self._chance((evidence, run, 0), 1) < _LEAST_HABIT:
            return []
        chances = (self._chance(kind, depth) for depth in range(1, DEPTH + 1))
        return list(takewhile(lambda chance: chance >= _NEGLIGIBLE, chances))

    def _chance(self, kind: Kind, depth: int) -> float:
        (evidence, run, age), first = kind, 0.0
        if run and evidence:
            # Where few trails ever go on, one that has done so is more likely an accident.
            trials, went_on, *_ = self.counts.get((evidence, 0, 0), _UNTRIED)
            belief = min((went_on + 1) / (trials + 2) / _LEAST_HABIT, 1)
            first = belief * _FIRST_CHANCE * _FIRST_FALL ** (depth - 1) / max(_AGES[age], 1)
        counts = self.counts.get(kind, _UNTRIED)
        return min((counts[depth] + first * _FIRST_TRIALS) / (counts[0] + _FIRST_TRIALS), 1)


@dataclass(slots=True)
class Trial:
    kind: Kind
    until: float
    depth: int = 0


@dataclass(eq=False, slots=True)
class Trail:
    """Where one viewer of one series has got to, as far as a site's requests show."""

    title: str
    at: float  # The title was last requested at this time.
    # The viewer went on to a next title at each of these times.
    steps: list[float] = field(default_factory=list)
    # This counts the thresholds in `_RUNS` reached. It is at least 1 if the trail ever went on.
    run: int = 0
    ahead: tuple[str, ...] = ()
    chances: list[float] = field(default_factory=list)
    evidence: Evidence = Evidence.NAMED
    age: int = -1  # This is an index into `_AGES`, or -1 until the trail has been reviewed.
    trials: list[Trial] = field(default_factory=list)

    @property
    def is_playing(self) -> bool:
        return self.age <= 0

    @property
    def kind(self) -> Kind:
        return self.evidence, self.run, self.age


class Trails:
    """One site's trails, the most recent last. Times are in days."""

    def __init__(self, order: Order, habits: Habits, is_held: Callable[[str], bool]) -> None:
        """`is_held` says whether the site has a title without prefetch."""
        self._order, self._habits, self._is_held = order, habits, is_held
        self.trails: list[Trail] = []

    def on_request(self, title: str, now: float) -> bool:
        """Record a request for a title, and return whether it begins a new viewing."""
        recent = self.trails[::-1]
        same = next((trail for trail in recent if trail.title == title), None)
        if same and now < same.at + _VIEWING:
            same.at = now
            return False
        is_new = self._order.see(title)
        # The latest titles' successors may have become known since, or may be this title.
        for place, trail in enumerate(recent[: _RECONSIDERED if is_new else _VOTERS]):
            if may_lead := is_new and not trail.ahead:
                self._order.reconsider(trail.title)
            if may_lead or place < _VOTERS:
                self._review(trail, now, afresh=True)
        leading = [trail for trail in recent if title in trail.ahead[:_LONGEST_SKIP]]
        found = min(leading, key=lambda trail: trail.ahead.index(title), default=same)
        if found:
            self.trails.remove(found)
            if leading:
                self._advance(found, title, now)
        else:
            self._vote(title, now)
        trail = found or Trail(title, now)
        trail.title, trail.at, trail.age = title, now, -1
        self.trails.append(trail)
        del self.trails[:-MOST_TRAILS]
        self._review(trail, now, afresh=True)
        return True

    def chances(self, now: float, *, afresh: bool) -> dict[str, float]:
        """Return the chance that each title is watched within a day.

        With `afresh`, all that has been learned since the last time is taken into account.
        """
        self.expire(now)
        chances: dict[str, float] = {}
        for trail in self.trails:
            if afresh or now - trail.at >= _AGES[trail.age + 1]:
                self._review(trail, now, afresh=afresh)
            for title, chance in zip(trail.ahead, trail.chances, strict=False):
                known = chances.get(title, 0)
                chances[title] = known + (1 - known) * chance
        return chances

    def expire(self, now: float) -> bool:
        """Forget the trails that are too old, and return whether there were any."""
        before, self.trails = self.trails, [t for t in self.trails if now - t.at < _AGES[-1]]
        return len(self.trails) < len(before)

    def dead_ends(self, least: float) -> list[str]:
        """Return the titles whose successor would have at least this chance, if one were known."""
        return [
            (trail.title, *trail.ahead)[-1]
            for trail in self.trails
            for chances in [self._habits.chances((Evidence.NAMED, trail.run, trail.age))]
            if len(trail.ahead) < len(chances) and chances[len(trail.ahead)] >= least
        ]

    def _advance(self, trail: Trail, title: str, now: float) -> None:
        self._review(trail, now, afresh=False)
        depth = trail.ahead.index(title) + 1
        for trial in trail.trials:
            if now < trial.until:
                trial.depth += depth
                self._habits.on_reached(trial.kind, trial.depth)
        trail.steps = [*trail.steps[-_RUNS[-1] :], now]
        trail.run = bisect_right(_RUNS, sum(step > now - 1 for step in trail.steps))
        if depth == 1 and trail.evidence != Evidence.NAMED:
            self._order.vote(trail.title, title, 1)

    def _vote(self, title: str, now: float) -> None:
        """Vote for `title` as the successor of recent titles, with most weight for the latest."""
        playing = (each for each in reversed(self.trails) if now - each.at < _AGES[1])
        unnamed = (each for each in playing if not (each.ahead and each.evidence == Evidence.NAMED))
        alike = (each for each in unnamed if is_alike(each.title, title))
        for place, trail in zip(range(1, _VOTERS + 1), alike, strict=False):
            self._order.vote(trail.title, title, 1 / place)

    def _review(self, trail: Trail, now: float, *, afresh: bool) -> None:
        if afresh:
            trail.ahead, trail.evidence = self._order.ahead(trail.title, DEPTH)
        age = min(bisect_right(_AGES, now - trail.at), len(_AGES) - 1) - 1
        if age > trail.age:
            trail.age = age
            trail.trials = [each for each in trail.trials if now < each.until][-2 * DEPTH :]
            # Titles that are popular enough to be cached say nothing of those that must be sent.
            if trail.ahead and not self._is_held(trail.ahead[0]):
                trail.trials.append(Trial(trail.kind, now + 1))
                self._habits.on_trial(trail.kind)
        trail.chances = self._habits.chances(trail.kind) if trail.ahead else []
