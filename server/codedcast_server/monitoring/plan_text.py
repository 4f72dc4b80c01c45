"""Describes the plan in an operator's words. `status` describes it in the theory's terms."""

from codedcast_coding.codes.shares import FRACTION_UNIT, Layout, Scatter, Whole
from codedcast_host.text import counted

from ..plan.saved import SavedPlan

_FOLLOWING = "Each site keeps what its readers ask for, and what is popular at the other sites."
_WAITING = "Coding starts by itself once a cache is full and two sites often download at once."


def plan_text(saved: SavedPlan | None) -> str:
    if saved is None or not (saved.placed or saved.plan.layouts):
        return f"{_FOLLOWING} {_WAITING}"
    plan = saved.plan
    if not saved.placed:
        return f"{_FOLLOWING} Coding is on. Of some files, {_shares(plan.layouts[0])}."
    sentences = []
    for place, zone in enumerate(plan.zones):
        files = f"the {'next' if place else 'top'} {counted(zone.files, 'file')}"
        if isinstance(zone.layout, Whole):
            sentences.append(f"Every site holds {files} whole.")
        elif zone.layout is not None and zone.files:
            sentences.append(f"Of {files}, {_shares(zone.layout)}.")
    if not plan.layouts:
        sentences.append(
            "Each site holds as many of the most popular files as fit, with no coding."
        )
    follows = "The caches then follow what readers ask for." * (plan.scheme == "auto")
    return " ".join(
        ["The caches were filled ahead of time, by popularity.", *sentences, follows]
    ).strip()


def _shares(layout: Layout) -> str:
    if isinstance(layout, Scatter):
        share, sites = layout.fraction / FRACTION_UNIT, "several"
    else:
        share, sites = layout.cached / layout.rows, f"up to {layout.gain}"
    return (
        f"each site holds a different {share:.0%}, so that one packet can serve {sites} sites "
        "that want different files"
    )
