"""The arguments of ``mec-gym trace``."""

import argparse
from pathlib import Path
from typing import Any


def _column(text: str) -> str | int:
    return int(text) if text.isdecimal() else text


def _number_or_word(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _condition(text: str) -> tuple[str, str]:
    name, sign, value = text.partition("=")
    if not sign:
        raise argparse.ArgumentTypeError(f"{text!r} is not like direction=UL")
    return name, value


# Each is the option of `from_csv` with the same name: its type, placeholder and help.
_OPTIONS: dict[str, tuple[Any, str, str]] = {
    "column": (_column, "COLUMN", "a channel's, by name or number from 1; repeat it for several"),
    "unit": (str, "UNIT", "that column's: db, linear, bps, kbps, mbps or gbps"),
    "offset_db": (float, "DB", "added to every value"),
    "missing_values": (_number_or_word, "VALUE", "marks a missing value; repeat it for several"),
    "missing": (_number_or_word, "LEVEL", "what fills a gap: hold, error or a number"),
    "max_gap_s": (float, "S", "a longer time with no row is a gap"),
    "time_column": (_column, "COLUMN", "default: the one whose name says so"),
    "seconds_per_row": (float, "S", "for a channel with no time column"),
    "time_unit": (str, "UNIT", "s, ms, us, ns, min or h"),
    "time_format": (str, "FORMAT", "a strptime format"),
    "start_s": (float, "S", "leave out what comes before"),
    "end_s": (float, "S", "leave out what comes after"),
    "device_column": (_column, "COLUMN", "gives a series for each device"),
    "devices": (str, "LABEL", "a device to keep; repeat it for several"),
    "where": (_condition, "COLUMN=VALUE", "keep only such rows; repeat it for several"),
    "count_column": (_column, "COLUMN", "the number of tasks in each row's interval"),
    "interval_s": (float, "S", "that interval's length"),
    "held_out": (float, "SHARE", "the part at the end that is kept for evaluation"),
    "encoding": (str, "NAME", "if the file is not Unicode"),
    "decimal": (str, "MARK", "'.' or ',', if it is ambiguous"),
}
_REPEATED = ("column", "missing_values", "devices", "where")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("files", nargs="+", type=Path, metavar="FILE", help="a log, or one for each device")
    add("--kind", choices=("channel", "arrivals"), help="default: by the options and the columns")
    add("--out", type=Path, metavar="DIR", help="where the plot goes (default: runs/trace)")
    for name, (kind, metavar, text) in _OPTIONS.items():
        action = "append" if name in _REPEATED else "store"
        add(f"--{name.replace('_', '-')}", type=kind, metavar=metavar, help=text, action=action)


def run(args: argparse.Namespace) -> None:
    from mec_bench.studies.trace import trace

    options = {name: getattr(args, name) for name in _OPTIONS if getattr(args, name) is not None}
    if "where" in options:
        options["where"] = {}
        for name, value in args.where:
            options["where"].setdefault(name, []).append(value)
    if len(options.get("column", ())) == 1:
        options["column"] = options["column"][0]
    trace(args.files, args.out, args.kind, **options)
