"""Terminal output. Markup is off everywhere, so that users' text stays text."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

from rich import box, progress
from rich.console import Console
from rich.table import Table

_QUIET_SECONDS = 2.0  # Work that ends sooner shows no progress.
_LINE_SECONDS = 10.0


def note(message: str) -> None:
    """One line on standard error."""
    print(" ".join(message.split()), file=sys.stderr)


def progress_bars() -> progress.Progress:
    return progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        console=Console(stderr=True),
    )


@contextmanager
def progress_of(title: str, total: int = 100) -> Iterator[Callable[[float], None]]:
    """A function to call with the share done. It draws a bar, or in a log writes a few lines."""
    bars = progress_bars()
    task = bars.add_task(title, total=total)
    due = time.monotonic() + _QUIET_SECONDS

    def show(share: float) -> None:
        nonlocal due
        bars.update(task, completed=round(min(share, 1.0) * total))
        if time.monotonic() < due:
            return
        due = time.monotonic() + _LINE_SECONDS
        if bars.console.is_terminal:
            bars.start()
        else:
            note(f"{title}: {share:.0%}")

    try:
        yield show
    finally:
        if bars.live.is_started:
            bars.stop()


def print_table(
    header: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int = 1
) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for i, name in enumerate(header):
        table.add_column(name, justify="left" if i < text_columns else "right", no_wrap=True)
    for row in rows:
        table.add_row(*row)
    # A wide console, because a narrow one would cut digits off.
    Console(markup=False, highlight=False, emoji=False, width=400).print(table)
