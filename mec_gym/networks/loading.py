"""Finds a network by its name or its file."""

import dataclasses
import functools
import os
from pathlib import Path
from typing import Any

from mec_gym.networks import hub
from mec_gym.networks.network import SIZE_OPTIONS, Network
from mec_gym.util import checks

NETWORKS = ("alexnet", "vgg16", "resnet18", "resnet50", "mobilenet_v2", "vit_b_16")
MEASURED_NETWORKS = ("resnet50_measured", "vit_b_16_measured")
BUNDLED = (*NETWORKS, *MEASURED_NETWORKS)
DATA = Path(__file__).parent / "data"
_SELECTING = ("cuts", "max_answers_changed")
_READING = ("input_shapes", "measure", "threads", "encoding", "decimal")
_PICKLES = (".pt", ".pth", ".pt2", ".pkl", ".pickle", ".ckpt", ".bin", ".joblib")


def load_network(name_or_path: str | os.PathLike[str], **options: Any) -> Network:
    """A bundled network, a ``.csv`` or ``.onnx`` file, or ``hf://OWNER/MODEL/FILE.onnx``.

    No code from a file is run. `options` are those of `Network.with_sizes` and `Network.select`,
    and of `Network.from_csv` or `Network.from_onnx`. A bundled network with assumed sizes takes
    ``measure`` and ``threads``, as an ONNX file does.
    """
    checks.check_names("option", options, (*SIZE_OPTIONS, *_SELECTING, *_READING))
    selection = {key: options.pop(key) for key in _SELECTING if key in options}
    network = _load(name_or_path, **options)
    return network.select(**selection) if selection else network


def _load(name_or_path: Any, /, **options: Any) -> Network:
    if not isinstance(name_or_path, str | os.PathLike):
        raise ValueError(f"a network must be a name or a path, got {checks.brief(name_or_path)}")
    if isinstance(name_or_path, str) and name_or_path in BUNDLED:
        return _load_bundled(name_or_path, **options)
    path = Path(name_or_path)
    suffix = path.suffix.lower()
    if suffix == ".onnx" or hub.is_named(path):
        return Network.from_onnx(path, **options)
    if suffix in (".csv", ".tsv", ".txt"):  # Spreadsheets save tabs under the last two.
        if options.pop("measure", False):
            raise ValueError(
                f"{path} holds no operations to run; measure an ONNX file or a bundled network"
            )
        return Network.from_csv(path, **options)
    if suffix in _PICKLES:
        raise ValueError(
            f"{path} is not opened, because loading a pickled model can run code from it; export "
            "it to ONNX, or build it in Python and call Network.from_torch(model, example)"
        )
    if suffix or len(path.parts) > 1 or not isinstance(name_or_path, str):
        raise ValueError(f"{path} is not a .csv or .onnx file; convert the model to ONNX")
    raise ValueError(checks.unknown("network", name_or_path, BUNDLED))


@functools.cache
def _profile(name: str) -> Network:
    return Network.from_csv(DATA / f"{name}.csv")


def _load_bundled(name: str, /, **options: Any) -> Network:
    timing = {key: options.pop(key) for key in ("measure", "threads") if key in options}
    checks.check_names("option", options, (*SIZE_OPTIONS, "measure", "threads"))
    network = _profile(name).with_sizes(**options) if options else _profile(name)
    if not any(timing.values()):
        return network
    if name in MEASURED_NETWORKS:
        raise ValueError(
            f"{name} has no weights, without which its encodings cannot be timed; time "
            f"{name.removesuffix('_measured')}, or an ONNX model with samples"
        )
    timed = Network.from_onnx(DATA / f"{name}.onnx", **timing)
    # The graph has every cut of the profile, and one more inside each attention.
    cuts = [timed.macs.index(macs) for macs in network.macs]
    seconds: dict[str, Any] = {
        field: [values[cut] for cut in cuts]
        for field, values in timed.to_dict().items()
        if field.endswith("_seconds")
    }
    return dataclasses.replace(network, **seconds)
