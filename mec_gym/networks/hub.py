"""Fetches an ONNX file from Hugging Face by its name, ``hf://OWNER/MODEL/FILE.onnx``."""

import os
import re
from pathlib import Path, PurePosixPath
from typing import Any

from mec_gym.util import checks

# A Path makes one slash of the two, and a scenario puts its folder before the name of any file.
_MARK = re.compile(r"(?:^|/)hf:/+")
_NAME = re.compile(r"(?P<repository>[\w.-]+/[\w.-]+)(?:@(?P<revision>[\w.-]+))?/(?P<file>.+\.onnx)")


def is_named(model: str | os.PathLike[str]) -> bool:
    return bool(_MARK.search(Path(model).as_posix()))


def local_path(model: Any, with_weights: bool = False) -> Path:
    """The model's own path, or where it is after fetching. External weights come only if asked."""
    if not isinstance(model, str | os.PathLike):
        raise ValueError(f"path must be a file's name, got {checks.brief(model)}")
    if not is_named(model):
        return Path(model)
    name = _MARK.split(Path(model).as_posix(), maxsplit=1)[1]
    parts = _NAME.fullmatch(name)
    if parts is None or ".." in name.split("/"):
        raise ValueError(
            f"hf://{name} does not name an ONNX file; write hf://OWNER/MODEL/FILE.onnx, such as "
            "hf://Xenova/all-MiniLM-L6-v2/onnx/model.onnx"
        )
    path = _fetch(parts["repository"], parts["file"], parts["revision"])
    if with_weights:
        from mec_gym.networks import onnx_file, onnx_weights

        for file in onnx_weights.files(path, onnx_file.load(path)):
            beside = PurePosixPath(parts["file"]).parent / file
            _fetch(parts["repository"], str(beside), parts["revision"])
    return path


def _fetch(repository: str, file: str, revision: str | None) -> Path:
    client = checks.require("huggingface_hub", "onnx")
    try:
        return Path(client.hf_hub_download(repository, file, revision=revision))
    except Exception as error:  # Its errors come from several HTTP libraries.
        reason = str(error).strip().partition("\n")[0]
        raise OSError(
            f"cannot fetch {file} of {repository} from Hugging Face ({reason}); check the name, "
            "or download the file and give its path"
        ) from error
