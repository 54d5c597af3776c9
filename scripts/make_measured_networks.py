"""Makes the bundled networks whose sizes and losses are measured, in mec_gym/networks/data.

    pip install '.[torch,onnx]' onnxscript transformers scikit-image
    python scripts/make_measured_networks.py FOLDER [NAME ...]

The weights come from Hugging Face: microsoft/resnet-50 and google/vit-base-patch16-224, both under
the Apache 2.0 licence. The ONNX models and the samples stay in FOLDER, and only the profiles are
bundled.

The samples are 64 crops of only eight photographs, which scikit-image ships. Crops of one
photograph are alike, so the losses are less sure than their intervals say.
"""

import dataclasses
import json
import sys
from importlib import resources
from pathlib import Path

import numpy as np
import torch
from PIL import Image

from mec_gym import measure_encodings
from mec_gym.networks.loading import DATA

MODELS = {
    "resnet50_measured": "microsoft/resnet-50",
    "vit_b_16_measured": "google/vit-base-patch16-224",
}
PHOTOGRAPHS = (
    "astronaut.png",  # NASA, public domain
    "rocket.jpg",  # SpaceX, public domain
    "chelsea.png",  # Stefan van der Walt, CC0
    "coffee.png",  # Rachel Michetti, CC0
    "camera.png",  # Lav Varshney, CC0
    "clock_motion.png",  # Stefan van der Walt, public domain
    "coins.png",  # Brooklyn Museum, no known copyright restrictions
    "brick.png",  # CC0Textures, CC0
)
CROPS_OF_EACH = 8
SIDE = 224


def write_crops(folder: Path) -> None:
    """Squares of 60% to 100% of each photograph's shorter side, at random places."""
    folder.mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(0)
    for name in PHOTOGRAPHS:
        with Image.open(str(resources.files("skimage") / "data" / name)) as photograph:
            for number in range(CROPS_OF_EACH):
                side = int(rng.uniform(0.6, 1) * min(photograph.size))
                left = int(rng.integers(photograph.width - side + 1))
                top = int(rng.integers(photograph.height - side + 1))
                crop = photograph.convert("RGB").crop((left, top, left + side, top + side))
                crop.resize((SIDE, SIDE)).save(folder / f"{Path(name).stem}-{number}.png")


def write_onnx(repository: str, path: Path) -> None:
    from transformers import AutoModelForImageClassification

    model = AutoModelForImageClassification.from_pretrained(repository).eval()
    torch.onnx.export(
        model,
        (torch.zeros(2, 3, SIDE, SIDE),),
        path,
        input_names=["image"],
        output_names=["logits"],
        dynamic_shapes=({0: torch.export.Dim("batch")},),
        opset_version=18,
        verbose=False,
    )


def normalisation(repository: str) -> dict[str, list[float]]:
    from huggingface_hub import hf_hub_download

    settings = json.loads(Path(hf_hub_download(repository, "preprocessor_config.json")).read_text())
    return {"mean": settings["image_mean"], "std": settings["image_std"]}


def make(name: str, folder: Path) -> None:
    model = folder / f"{name.removesuffix('_measured')}.onnx"
    if not model.exists():
        write_onnx(MODELS[name], model)
    network = measure_encodings(
        model,
        folder / "photographs",
        widths=(8, 4, 2),
        num_cuts=9,
        input_shapes=(1, 3, SIDE, SIDE),
        **normalisation(MODELS[name]),
    )
    dataclasses.replace(network, name=name, bundled=True).to_csv(DATA / f"{name}.csv")
    print(f"{name}: {network.num_cuts} rows")


if __name__ == "__main__":
    if len(sys.argv) < 2:
        raise SystemExit(__doc__)
    scratch = Path(sys.argv[1])
    write_crops(scratch / "photographs")
    for chosen in sys.argv[2:] or MODELS:
        make(chosen, scratch)
