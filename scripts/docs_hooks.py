"""Puts the published results into the manual's site. Its pages link to them outside docs/."""

from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

_RESULTS = Path(__file__).parent.parent / "benchmarks/results"


def on_files(files: Files, config: Any) -> Files:
    for path in sorted(_RESULTS.rglob("*.*")):
        address = f"results/{path.relative_to(_RESULTS).as_posix()}"
        files.append(File.generated(config, address, abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    return markdown.replace("](../benchmarks/results/", "](results/")
