"""An experiment's folder: its description, and one file for each finished job."""

import json
import platform
from collections.abc import Iterable, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

from mec_bench._jobs import Job, Result, digest
from mec_gym import _checks
from mec_gym._files import atomic_open

FORMAT_VERSION = 1
MANIFEST = "experiment.json"
_PACKAGES = ("mec-gym", "numpy", "numba", "scipy", "gymnasium", "pettingzoo")
_OPTIONAL_PACKAGES = ("stable-baselines3", "torch", "ray")


def versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for name in _PACKAGES + _OPTIONAL_PACKAGES:
        try:
            found[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            continue
    return found


def write_json(path: Path, data: dict[str, Any], indent: int | None = None) -> None:
    with atomic_open(path, text=True) as file:
        json.dump({"format_version": FORMAT_VERSION} | data, file, indent=indent)
        file.write("\n")


def _read_json(path: Path, needed: str) -> dict[str, Any] | None:
    """The file's contents, or None if it is absent or damaged."""
    try:
        data = json.loads(path.read_bytes())
        version, _ = int(data["format_version"]), data[needed]
    except (FileNotFoundError, ValueError, LookupError, TypeError):
        return None
    if version > FORMAT_VERSION:
        raise _checks.newer_format(path, version, FORMAT_VERSION)
    return data


def identity(name: str, jobs: Iterable[Job]) -> str:
    return digest([name, sorted({job.key for job in jobs})])


class Store:
    """Opens `folder` for these jobs, unless that would touch another experiment's files.

    `outputs` are the names that the caller will write there.
    """

    def __init__(
        self, folder: Path, name: str, jobs: Sequence[Job], outputs: Sequence[str], command: str
    ) -> None:
        self.folder = folder
        if folder.exists() and not folder.is_dir():
            raise ValueError(f"{folder} is a file; give --out a folder")
        manifest = _read_json(folder / MANIFEST, "id")
        if manifest is not None:
            if manifest["id"] != identity(name, jobs):
                raise ValueError(
                    f"{folder} holds another experiment ({manifest.get('command')}); "
                    "choose another --out"
                )
            return
        for taken in (MANIFEST, "jobs", *outputs):
            if (folder / taken).exists():
                raise ValueError(
                    f"{folder / taken} exists and is not known to be from this experiment; "
                    "choose another --out"
                )
        config_ids = {job.key: digest(job.spec["config"]) for job in jobs}
        description = {
            "id": identity(name, jobs),
            "command": command,
            "versions": versions(),
            "configs": {config_ids[job.key]: job.spec["config"] for job in jobs},
            "jobs": {job.key: job.spec | {"config": config_ids[job.key]} for job in jobs},
        }
        write_json(folder / MANIFEST, description, indent=1)

    def _path(self, job: Job) -> Path:
        return self.folder / "jobs" / f"{job.key}.json"

    def get(self, job: Job) -> Result | None:
        stored = _read_json(self._path(job), "result")
        return None if stored is None else stored["result"]

    def put(self, job: Job, result: Result) -> None:
        write_json(self._path(job), {"result": result})
