"""Terminal output. Markup is off everywhere, so that users' text stays text."""

import sys
from collections.abc import Iterable, Sequence

from rich import box, progress
from rich.console import Console
from rich.table import Table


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
