"""Printing: JSON, tables, notes and progress. Results go to stdout, and the rest to stderr."""

import json
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from codedcast_protocol.admin import Progress
from codedcast_protocol.files import printable
from codedcast_protocol.units import format_size

if TYPE_CHECKING:
    from rich.console import RenderableType
    from rich.table import Table


def print_json(fields: dict[str, Any]) -> None:
    print(json.dumps(fields), flush=True)


def note(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


def show(*parts: "RenderableType") -> None:
    from rich.console import Console

    width = None if sys.stdout.isatty() else 100_000  # Pipes and logs get whole lines.
    console = Console(markup=False, highlight=False, emoji=False, width=width)
    for part in parts:
        console.print(part)


def table(titles: Sequence[str], rows: Iterable[Sequence[str]], numbers: Sequence[int]) -> "Table":
    """`numbers` lists the columns that align right. Cells are text, never markup."""
    from rich.table import Table
    from rich.text import Text

    result = Table(box=None, pad_edge=False, header_style="bold")
    for place, title in enumerate(titles):
        result.add_column(title, justify="right" if place in numbers else "left", overflow="fold")
    for row in rows:
        result.add_row(*(Text(printable(cell)) for cell in row))
    return result


def saving(payload: int, hpf: int) -> str:
    text = f"Payload {format_size(payload)}; HPF caches would have needed {format_size(hpf)}"
    if payload == hpf or not hpf:
        return text + "."
    if payload > hpf:
        return f"{text}: {payload / hpf - 1:.0%} more."
    return f"{text}: {1 - payload / hpf:.0%} saved" + (
        f" ({hpf / payload:.2f}x)." if payload else "."
    )


@contextmanager
def progress_bar() -> Iterator[Callable[[Progress], None]]:
    """A bar that appears with the first progress, on a terminal only."""
    if not sys.stderr.isatty():
        yield lambda progress: None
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
        bar.start()
        total = progress.total or None
        bar.update(task, description=printable(progress.task), completed=progress.done, total=total)

    try:
        yield update
    finally:
        if bar.live.is_started:
            bar.stop()
