"""Writes a real model in ONNX, and sample images for it, to try `profile` and `export` on.

    pip install '.[torch,onnx]' onnxscript transformers scikit-image
    python scripts/make_example.py FOLDER [resnet50 | vit_b_16]

The weights come from Hugging Face. The samples are 64 crops of only eight photographs, which
scikit-image ships.
"""

import importlib
import importlib.resources
import sys
from pathlib import Path

import numpy as np
import torch
from PIL import Image

MODELS = {"resnet50": "microsoft/resnet-50", "vit_b_16": "google/vit-base-patch16-224"}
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
        with Image.open(str(importlib.resources.files("skimage") / "data" / name)) as photograph:
            for number in range(CROPS_OF_EACH):
                side = int(rng.uniform(0.6, 1) * min(photograph.size))
                left = int(rng.integers(photograph.width - side + 1))
                top = int(rng.integers(photograph.height - side + 1))
                crop = photograph.convert("RGB").crop((left, top, left + side, top + side))
                crop.resize((SIDE, SIDE)).save(folder / f"{Path(name).stem}-{number}.png")


def write_onnx(repository: str, path: Path) -> None:
    transformers = importlib.import_module("transformers")
    model = transformers.AutoModelForImageClassification.from_pretrained(repository).eval()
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


if __name__ == "__main__":
    chosen = sys.argv[2] if len(sys.argv) == 3 else "resnet50"
    if len(sys.argv) not in (2, 3) or chosen not in MODELS:
        raise SystemExit(__doc__)
    write_crops(Path(sys.argv[1], "photographs"))
    write_onnx(MODELS[chosen], Path(sys.argv[1], f"{chosen}.onnx"))
