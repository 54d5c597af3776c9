"""The ``mec-gym`` command. It reports a user's mistake in one line, with no traceback."""

import importlib
import io
import os
import shlex
import sys
import warnings
from collections.abc import Sequence

from mec_bench.cli import commands
from mec_bench.cli.arguments import make_parser
from mec_bench.output.console import note
from mec_bench.runs.experiment import FailedRunsError


def main(argv: Sequence[str] | None = None) -> int:
    """Exit status: 0 done, 1 some runs failed, 2 bad input, 130 interrupted."""
    words = list(sys.argv[1:] if argv is None else argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    args = None
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: note(f"mec-gym: warning: {message}")
            args = make_parser().parse_args(words or ["--help"])
            args.line = shlex.join(["mec-gym", *words])
            if os.getcwd() not in sys.path:  # Last, so that a user's file cannot hide a library.
                sys.path.append(os.getcwd())
            for module in args.modules:
                importlib.import_module(module)
            getattr(commands, args.command)(args)
    except KeyboardInterrupt:
        resumes = "; the same command resumes" if hasattr(args, "workers") else ""
        note(f"mec-gym: interrupted{resumes}")
        return 130
    except (ValueError, OSError, ImportError, MemoryError, FailedRunsError) as error:
        note(f"mec-gym: error: {str(error) or 'out of memory'}")
        return 1 if isinstance(error, FailedRunsError) else 2
    return 0
