"""``mec-gym export``."""

import argparse
from pathlib import Path

from mec_bench.cli.profile import add_input_shape, input_shapes
from mec_gym.networks import advice, export_halves


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a .onnx file, or hf://OWNER/MODEL/FILE.onnx")
    add("--cut", required=True, metavar="NAME", help="the name of a row that profile lists")
    add(
        "--out",
        type=Path,
        default=Path("runs/export"),
        metavar="DIR",
        help="where the halves go (default: %(default)s)",
    )
    add("--bits", type=int, help="narrow the floats that cross (default: the model's own types)")
    add_input_shape(parser)
    add("--force", action="store_true", help="replace an earlier export in DIR")


def run(args: argparse.Namespace) -> None:
    with advice.as_flags():
        halves = export_halves(
            args.model,
            args.cut,
            args.out,
            bits=args.bits,
            input_shapes=input_shapes(args),
            force=args.force,
        )
    layout = halves.layout
    tensors = layout["tensors"]
    if tensors:
        compressed = layout["zstd"] or any("jpeg_quality" in tensor for tensor in tensors)
        size = f"{halves.sent_bytes:,} bytes{' before compression' if compressed else ''}"
        print(
            f"Cut at {layout['cut']}, with the encoding {layout['encoding']}. A task sends {size}:"
        )
    else:
        print("The head is the whole model and sends nothing; the tail only hands the outputs on.")
    for tensor in tensors:
        shape = "x".join(str(size) for size in tensor["shape"]) or "scalar"
        print(f"  {tensor['dtype']} {shape} {tensor['name']!r}")
    print(
        "Checked on made-up inputs: with no encoding, the halves equal the whole model (largest "
        f"difference {halves.largest_difference:.2g})."
    )
    if layout["encoding"] not in ("own", "zstd"):
        print(
            "The encoding loses information, and a plain profile does not count its ranges; "
            "mec-gym profile --samples measures the loss and the size."
        )
    elif any(tensor["dtype"].startswith("float") for tensor in tensors):
        print("A plain profile assumes 8 bits a float, which is less; --bits 8 sends about that.")
    if halves.no_batch_reason:
        print(f"The tail takes one task at a time, because {halves.no_batch_reason}.")
    else:
        print("The tail takes a batch.")
    print(f"Saved head.onnx, tail.onnx, config.pbtxt, cut.json and transfer.py in {args.out}")
