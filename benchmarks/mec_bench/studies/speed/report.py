"""Runs all the timings, and prints and stores them."""

import os
import platform
from contextlib import suppress
from pathlib import Path

from mec_bench.output.console import print_table
from mec_bench.runs.provenance import code, versions
from mec_bench.runs.store import write_json
from mec_bench.studies.speed import steps, waits


def _processor() -> str:
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        return next(line.split(":", 1)[1].strip() for line in lines if "model name" in line)
    return platform.processor() or platform.machine()


def speed(quick: bool, out: Path | None) -> None:
    rows = [*steps.measure(0.1 if quick else 1.0), *waits.measure(quick)]
    machine = f"{_processor()}, {os.cpu_count()} cores, {platform.system()}"
    shown = ("what", "measured", "against", "figure", "target")
    cells = [[str(row[key]) for key in shown] + ["yes" if row["met"] else "NO"] for row in rows]
    print_table(["what", "measured", "against", "ratio or seconds", "target", "met"], cells)
    print(machine)
    if out is not None:
        record = {"machine": machine, "code": code(), "versions": versions(), "results": rows}
        write_json(out, record, indent=1)
