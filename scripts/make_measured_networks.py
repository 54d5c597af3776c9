"""Makes the bundled networks whose sizes and losses are measured, in mec_gym/networks/data.

    pip install '.[torch,onnx]' onnxscript transformers scikit-image
    python scripts/make_measured_networks.py FOLDER [resnet50 | vit_b_16 ...]

The models and samples are those of make_example.py. They stay in FOLDER, and only the profiles are
bundled. Crops of one photograph are alike, so the losses are less sure than their intervals say.
"""

import dataclasses
import json
import sys
from pathlib import Path

from huggingface_hub import hf_hub_download
from make_example import MODELS, SIDE, write_crops, write_onnx

from mec_gym import measure_encodings
from mec_gym.networks.loading import DATA


def make(architecture: str, folder: Path) -> None:
    model = folder / f"{architecture}.onnx"
    if not model.exists():
        write_onnx(MODELS[architecture], model)
    settings_file = Path(hf_hub_download(MODELS[architecture], "preprocessor_config.json"))
    settings = json.loads(settings_file.read_text())
    network = measure_encodings(
        model,
        folder / "photographs",
        widths=(8, 4, 2),
        num_cuts=9,
        input_shapes=(1, 3, SIDE, SIDE),
        mean=settings["image_mean"],
        std=settings["image_std"],
    )
    name = f"{architecture}_measured"
    dataclasses.replace(network, name=name, bundled=True).to_csv(DATA / f"{name}.csv")
    print(f"{name}: {network.num_cuts} rows")


if __name__ == "__main__":
    if len(sys.argv) < 2:
        raise SystemExit(__doc__)
    write_crops(Path(sys.argv[1], "photographs"))
    for chosen in sys.argv[2:] or MODELS:
        make(chosen, Path(sys.argv[1]))
