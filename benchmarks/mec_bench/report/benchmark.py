"""The table and the plot of ``mec-gym benchmark``."""

from collections.abc import Sequence
from pathlib import Path

from mec_bench.evaluation.estimates import with_interval
from mec_bench.evaluation.sites import SITES
from mec_bench.output.console import print_table
from mec_bench.report import plots
from mec_bench.report.rows import ALSO, Row, caution_lines

_TRACKS = {"general": "one policy for all sites", "each": "trained on each site"}
_KINDS = {1: ("like the training sites", "#0072B2", "o"), 0: ("unlike them", "#D55E00", "s")}


def _score(rows: Sequence[Row], summary: Row) -> str:
    kind = "score" if len(rows) == len(SITES) else "partial score"
    return kind + " {score:.3f} (95%: {score_low:.3f} to {score_high:.3f})".format(**summary)


def show(rows: Sequence[Row], summary: Row) -> None:
    header = [
        "site",
        "it tests",
        "like training",
        "cost per step (95%)",
        "over priced-q's",
        "dropped",
    ]
    cells = [
        [
            row["site"],
            SITES[row["site"]].tests,
            "yes" if row["like_training"] else "no",
            with_interval(row["mean_cost"], row["ci95"]),
            with_interval(row["relative_cost"], row["relative_ci95"], forms=".3f .3f"),
            f"{row['dropped_share']:.1%}" if "dropped_share" in row else "n/a",
        ]
        for row in rows
    ]
    print_table(header, cells, text_columns=3)
    worst = max(rows, key=lambda row: row["relative_cost"])
    print(f"{summary['agent']}, {_TRACKS[summary['track']]}: {_score(rows, summary)}")
    if len(rows) > 1:
        print(
            "It is the interquartile mean of the relative costs, so lower is better, and it can "
            f"hide the worst site: {worst['relative_cost']:.3f} on {worst['site']}."
        )
    if summary["knows"]:
        print(f"Not model-free: it is given {summary['knows']}.")
    for line in caution_lines(summary):
        print(line)
    sites_by_caution: dict[str, list[str]] = {}
    for row in rows:
        for caution in row["caveat"].split(ALSO):
            if caution and "was trained elsewhere" not in caution:  # That is what is being tested.
                sites_by_caution.setdefault(caution, []).append(row["site"])
    for caution, names in sites_by_caution.items():
        print(f"Caution on {', '.join(names)}: {caution}.")


def draw(stem: Path, rows: Sequence[Row], summary: Row) -> None:
    with plots.figure(stem, formats=["png"], panel=(5.2, 3.0)) as (axis,):
        for kind, (label, colour, marker) in _KINDS.items():
            if places := [i for i, row in enumerate(rows) if row["like_training"] == kind]:
                costs = [rows[i]["relative_cost"] for i in places]
                errors = [rows[i]["relative_ci95"] for i in places]
                axis.errorbar(costs, places, xerr=errors, fmt=marker, color=colour, label=label)
        axis.axvline(1, color="black", linestyle="--", linewidth=0.9, label="priced-q")
        axis.axvspan(summary["score_low"], summary["score_high"], alpha=0.2, label="the score")
        axis.set_yticks(range(len(rows)), [row["site"] for row in rows])
        axis.invert_yaxis()
        axis.set_xlabel("cost over that of a priced-q trained on the site")
        lines = [f"{summary['agent']}: {_score(rows, summary)}", *caution_lines(summary)]
        axis.set_title(plots.as_text("\n".join(lines)))
