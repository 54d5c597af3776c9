"""The arguments of ``mec-gym profile``."""

import argparse
import re
from pathlib import Path
from typing import Any

from mec_gym.networks import NETWORKS, advice


def _input_shape(text: str) -> tuple[str, list[int]]:
    name, _, shape = text.rpartition("=")
    if not re.fullmatch(r"\d+([x,]\d+)*", shape, re.ASCII):
        raise argparse.ArgumentTypeError(f"{text!r} is not like 1x3x224x224 or tokens=1x128")
    return name, [int(size) for size in re.split("[x,]", shape)]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("network", metavar="NAME_OR_FILE", help=f"{', '.join(NETWORKS)}, or a .onnx or .csv file")
    add("--out", type=Path, metavar="DIR", help="where results go (default: runs/profile)")
    add("--num-cuts", type=int, default=8, metavar="N", help="cuts to mark (default: %(default)s)")
    add("--bits-per-element", type=float, metavar="BITS", help="the tensors' width (default: 8)")
    add("--input-bits", type=float, metavar="BITS", help="the input's size, such as a JPEG's")
    add("--compression", type=float, metavar="RATIO", help="divides the tensors' sizes")
    add(
        "--input-shape",
        type=_input_shape,
        action="append",
        metavar="[INPUT=]SHAPE",
        help="for an ONNX input of dynamic shape, such as 1x3x224x224; repeat it for several",
    )
    add("--measure", action="store_true", help="time each part on this machine's CPU")
    add("--role", choices=("device", "server"), help="what this machine is (default: device)")
    add("--threads", type=int, metavar="N", help="for --measure (default: one a core)")
    add("--encoding", help="a CSV file's, if it is not Unicode")
    add("--decimal", choices=(".", ","), metavar="MARK", help="a CSV file's, if it is ambiguous")


def run(args: argparse.Namespace) -> None:
    from mec_bench.studies.profile import profile

    if not args.measure and (args.role or args.threads is not None):
        raise ValueError("--role and --threads have an effect only with --measure; add it")
    names = ("bits_per_element", "input_bits", "compression", "threads", "encoding", "decimal")
    options: dict[str, Any] = {n: getattr(args, n) for n in names if getattr(args, n) is not None}
    if args.input_shape:
        if Path(args.network).suffix.lower() != ".onnx":
            raise ValueError("--input-shape is for ONNX files only; remove it")
        shapes = dict(args.input_shape)
        if len(args.input_shape) > 1 and ("" in shapes or len(shapes) < len(args.input_shape)):
            raise ValueError("give each --input-shape the name of its own input: INPUT=SHAPE")
        options["input_shapes"] = shapes.get("", shapes)
    measure = args.measure and (args.role or "device")
    with advice.as_flags():
        profile(args.network, args.out, measure, args.num_cuts, **options)
