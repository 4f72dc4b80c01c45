"""Printing: JSON, tables, notes and progress. Results go to stdout, and the rest to stderr."""

import json
import shutil
import sys
import textwrap
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from codedcast_host.text import printable
from codedcast_host.units import format_size
from codedcast_protocol.control.admin import Progress, Reporter

_LINE_SECONDS = 5


def print_json(fields: dict[str, Any]) -> None:
    print(json.dumps(fields), flush=True)


def note(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


def show(*lines: str) -> None:
    """Print lines. Wrap them on a terminal, but leave them whole for pipes and logs."""
    width = shutil.get_terminal_size().columns if sys.stdout.isatty() else 0
    for line in map(printable, lines):
        print(textwrap.fill(line, width) if len(line) > width > 0 else line)
    sys.stdout.flush()


def table(
    titles: Sequence[str], rows: Iterable[Sequence[str]], numbers: Sequence[int]
) -> list[str]:
    """Return the lines of a table. `numbers` lists the columns to align right.

    This does not use rich, whose import would slow down `status`.
    """
    cells = [[printable(cell) for cell in row] for row in (titles, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    aligns = [str.rjust if place in numbers else str.ljust for place in range(len(titles))]
    return [
        "  ".join(
            align(cell, width) for align, cell, width in zip(aligns, row, widths, strict=True)
        ).rstrip()
        for row in cells
    ]


def saving(payload: int, hpf: int) -> str:
    text = f"Payload {format_size(payload)}; ordinary caches would have needed {format_size(hpf)}"
    if payload == hpf or not hpf:
        return text + "."
    if payload > hpf:
        return f"{text}: {payload / hpf - 1:.0%} more."
    return f"{text}: {1 - payload / hpf:.0%} saved" + (
        f" ({hpf / payload:.2f}x)." if payload else "."
    )


@contextmanager
def progress_bar(*, lines: bool = False) -> Iterator[Reporter]:
    """Yield a reporter that draws a progress bar from its first call on.

    If stderr is not a terminal, there is no bar. With `lines`, a line of progress is then printed
    every few seconds.
    """
    noted: set[str] = set()

    def explain(progress: Progress) -> None:
        for each in set(progress.notes) - noted:
            noted.add(each)
            note(each)

    if not sys.stderr.isatty():
        told_at = time.monotonic()

        def tell(progress: Progress) -> None:
            nonlocal told_at
            explain(progress)
            if lines and time.monotonic() > told_at + _LINE_SECONDS:
                told_at = time.monotonic()
                note(progress.task + f": {progress.done / (progress.total or 1):.0%}")

        yield tell
        return
    from rich import progress as bars
    from rich.console import Console

    columns = bars.TextColumn("{task.description}", markup=False), bars.BarColumn()
    timing = bars.TaskProgressColumn(), bars.TimeRemainingColumn()
    bar = bars.Progress(
        *columns, *timing, console=Console(stderr=True), transient=True, redirect_stdout=False
    )
    task = bar.add_task("", total=None)

    def update(progress: Progress) -> None:
        explain(progress)
        bar.start()
        total = progress.total or None
        bar.update(task, description=printable(progress.task), completed=progress.done, total=total)

    try:
        yield update
    finally:
        if bar.live.is_started:
            bar.stop()
