"""Writing the tables into the pages, between `<!-- figures NAME -->` and `<!-- end -->`."""

import re
from collections import defaultdict

from . import chart, headline, runs
from .parts import PARTS
from .tables import Rows, table

PAGES = [runs.PROJECT / page for page in ("README.md", "docs/performance.md", "docs/proxy.md")]
_MARKED = re.compile(r"(<!-- figures ([\w-]+) -->\n).*?(<!-- end -->)", re.DOTALL)


def write():
    for page in PAGES:
        page.write_text(filled(page.read_text()))
    if rounds := _rows("rounds"):
        chart.draw_rounds(rounds, runs.PROJECT / "docs/comparison.png")


def filled(text):
    """A table stays as it is until all its commands have finished."""

    def fill(found):
        new = _table(found[2])
        return f"{found[1]}{new}\n{found[3]}" if new else found[0]

    return _MARKED.sub(fill, text)


def _table(name):
    if name == "runs":
        return _provenance()
    if name == "headline":
        rows = [_rows(part) for part in headline.PARTS]
        return all(rows) and headline.headline(*rows)
    return (rows := _rows(name)) and PARTS[name].table(rows)


def _rows(name):
    found = [runs.load(command) for command in PARTS[name].commands]
    return Rows(row for run in found for row in run["rows"]) if all(found) else None


def _provenance():
    machines = defaultdict(list)
    for name, part in PARTS.items():
        for command in part.commands:
            if run := runs.load(command):
                machines[run["machine"]].append((f"`{name}`", f"`{command}`", run["commit"]))
    return "\n\n".join(
        f"On {machine}:\n\n" + table("Part | `python -m benchmarks.`… | Commit", lines, words=3)
        for machine, lines in machines.items()
    )
