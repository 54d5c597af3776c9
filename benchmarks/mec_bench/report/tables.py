"""Rows of results as a table with footnotes, for the terminal or in Markdown."""

from collections.abc import Callable, Sequence
from pathlib import Path

from mec_bench.evaluation.estimates import with_interval
from mec_bench.output.console import note, print_table
from mec_bench.report.rows import Row, caution_lines, floor_for, ranked, with_differences
from mec_bench.runs.experiment import Results
from mec_bench.runs.jobs import Run
from mec_gym.catalog.scenarios import scenario_name
from mec_gym.util.files import atomic_open

CAPPED = "marks a percentile that dropped tasks hold down to the deadline, or near it."
_TIE = (
    "A tie means that no agent is clearly cheaper, which may be for lack of seeds. The intervals "
    "of the differences are widened, as the best was picked from among all."
)


def _p99(row: Row) -> str:
    mark = "≥" if row.get("latency_p99_capped") else ""
    return f"{mark}{row['latency_p99_s']:#.3g}"


def _dropped(row: Row) -> str:
    return with_interval(row["dropped_share"], row.get("dropped_ci95"), forms=".2% .2%")


# A title, the column that a row must have, and its cell.
_OPTIONAL: list[tuple[str, str, Callable[[Row], str]]] = [
    ("mean latency (s)", "latency_mean_s", lambda row: f"{row['latency_mean_s']:#.3g}"),
    ("99% (s)", "latency_p99_s", _p99),
    ("dropped", "dropped_share", _dropped),
    ("joules a task", "joules_per_task", lambda row: f"{row['joules_per_task']:#.3g}"),
    ("batch", "batch_size", lambda row: f"{row['batch_size']:.2f}"),
    ("cloud", "cloud_share", lambda row: f"{row['cloud_share']:.0%}"),
    ("changed", "answers_changed", lambda row: f"{row['answers_changed']:.1%}"),
    ("usual cut", "usual_cut", lambda row: row["usual_cut"]),
]


class _Table:
    """Each distinct caution, and each note on what an agent is given, is a numbered footnote."""

    def __init__(self, runs: Sequence[Run], results: Results) -> None:
        self.labels = list(runs[0].labels)
        self.rows = ranked(with_differences(runs, results), self.labels)
        notes = [
            text
            for column in ("difference_caveat", "caveat")
            for row in self.rows
            for text in caution_lines(row, column)
        ]
        notes += [text for row in self.rows for text in self._given(row)]
        self._numbers = {text: number for number, text in enumerate(dict.fromkeys(notes), 1)}

    @staticmethod
    def _given(row: Row) -> list[str]:
        return [f"Not model-free: it is given {row['knows']}."] if row["knows"] else []

    def _marked(self, notes: list[str], cell: str) -> str:
        numbers = ",".join(str(self._numbers[text]) for text in notes)
        return f"({numbers}) {cell}" if numbers else cell

    def _difference(self, row: Row) -> str:
        if "standing" not in row:
            return "n/a"
        cell = with_interval(row["difference"], row["difference_ci95"], forms="+.4g .2g")
        cell = {"best": "best", "tie": f"tie {cell}", "worse": cell}[row["standing"]]
        return self._marked(caution_lines(row, "difference_caveat"), cell)

    def _cells(self, row: Row) -> dict[str, str]:
        gap = "n/a"
        if row["gap"] is not None:
            gap = with_interval(row["gap"], row.get("gap_ci95"), forms="+.1% .1%")
        steps = row["train_steps"] + row["tuning_steps"]
        seconds = row["train_seconds"]
        cells = {name: str(row[name]) for name in [*self.labels, "agent"]}
        cells["cost per step (95%)"] = with_interval(row["mean_cost"], row["ci95"])
        if self._has("standing"):
            cells["above the best (95%)"] = self._difference(row)
        cells["gap"] = self._marked(caution_lines(row), gap)
        if not self._has("dropped_share"):  # With deadlines, nothing lasts for a discount to tell.
            cells["discounted"] = f"{row['discounted_cost']:,.1f}"
        cells["seeds"] = str(row["seeds"])
        cells["steps"] = self._marked(self._given(row), f"{steps:,}")
        cells["seconds"] = "n/a" if seconds is None else f"{seconds:.1f}"
        for title, column, cell in _OPTIONAL:
            if self._has(column):
                cells[title] = cell(row) if column in row else "n/a"
        return cells

    def _has(self, column: str) -> bool:
        return any(column in row for row in self.rows)

    def header(self) -> list[str]:
        return list(self._cells(self.rows[0]))

    def body(self) -> list[list[str]]:
        return [list(self._cells(row).values()) for row in self.rows]

    def footer(self) -> list[str]:
        lines = [f"({number}) {text}" for text, number in self._numbers.items()]
        if any(row.get("standing") == "tie" for row in self.rows):
            lines.append(_TIE)
        if any(row.get("latency_p99_capped") for row in self.rows):
            lines.append(f"≥ {CAPPED}")
        return lines


def show(runs: Sequence[Run], results: Results) -> None:
    """Print the ranked table, and each configuration's bound or why it has none."""
    table = _Table(runs, results)
    if table.rows:
        print_table(table.header(), table.body(), text_columns=len(table.labels) + 1)
        for line in table.footer():
            print(line)
    reasons = set()
    for run in {run.config: run for run in runs}.values():
        where = scenario_name(run.config)
        if (floor := floor_for(run, results)) is not None:
            print(f"{where}: lower bound {with_interval(floor.mean, floor.ci95)} per step")
        elif (reason := results.bound(run)["reason"]) not in reasons:
            note(f"{where}: {reason}")
            reasons.add(reason)


def write_markdown(path: Path, title: str, runs: Sequence[Run], results: Results) -> None:
    """For the published studies, whose labels are our own text."""
    table = _Table(runs, results)
    header = table.header()
    rule = ["---" if i <= len(table.labels) else "---:" for i in range(len(header))]
    with atomic_open(path, text=True) as file:
        file.write(f"# {title}\n\n")
        file.writelines(f"| {' | '.join(row)} |\n" for row in [header, rule, *table.body()])
        file.writelines(f"\n{line}\n" for line in table.footer())
