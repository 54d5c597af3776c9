"""Writes the two halves of a model, once they have been checked."""

import json
import os
import shutil
import tempfile
import warnings
from pathlib import Path
from typing import Any

from onnx import helper

from mec_gym.networks import advice, onnx_reader, onnx_weights
from mec_gym.networks.graph import Graph
from mec_gym.networks.halves import transfer, triton
from mec_gym.networks.halves.batching import Batching, NoBatchError
from mec_gym.networks.halves.checking import Reference
from mec_gym.networks.halves.crossing import Crossing, Stacking
from mec_gym.networks.halves.encoding import Encoding
from mec_gym.networks.halves.exported import Halves
from mec_gym.networks.halves.parts import Cutter
from mec_gym.networks.halves.running import RunError, Session, weights_file
from mec_gym.networks.onnx_shapes import ShapedModel
from mec_gym.util import checks
from mec_gym.util.files import check_writable_folder

HEAD = "head.onnx"
TAIL = "tail.onnx"
_FILES = (
    *(HEAD, TAIL, "config.pbtxt", "cut.json", "transfer.py"),
    *(weights_file(Path(half)).name for half in (HEAD, TAIL)),
)


def export(
    path: Path, row: str, folder: Path, bits: int | None, input_shapes: Any, force: bool
) -> Halves:
    _check_free(folder, force)
    model, graph = onnx_reader.trace(path, input_shapes)
    _check_source_is_spared(model, folder)
    onnx_weights.check_present(path, model.proto)
    cut, encoding = _find_row(graph, row, bits)
    position = graph.positions[graph.names().index(cut)]
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as temporary:
        trial = _Trial(model, graph, position, Path(temporary))
        try:
            batching, stackings, difference = trial.with_batches()
            no_batch_reason = None
        except NoBatchError as reason:
            batching = None
            stackings = {}
            difference = trial.with_one_task()
            no_batch_reason = str(reason)

        ready = Path(temporary, "ready")
        ready.mkdir()
        crossing = Crossing(model, graph, position, encoding, stackings)
        layout = {"model": path.name, "cut": cut} | crossing.layout()
        trial.write(Cutter(model, graph, batching), crossing, ready, batched=batching is not None)
        (ready / "cut.json").write_text(json.dumps(layout, indent=2) + "\n", "utf-8")
        shutil.copyfile(transfer.__file__, ready / "transfer.py")
        _check_free(folder, force)
        _move(ready, folder)
    return Halves(
        head=folder / HEAD,
        tail=folder / TAIL,
        layout=layout,
        sent_bytes=crossing.num_bytes,
        largest_difference=difference,
        no_batch_reason=no_batch_reason,
    )


class _Trial:
    """Runs the halves of one cut beside the whole model."""

    def __init__(self, model: ShapedModel, graph: Graph, position: int, scratch: Path) -> None:
        self._model = model
        self._graph = graph
        self._position = position
        self._scratch = scratch
        self._reference = Reference(model, Session(model.path, model.proto, scratch / "whole.onnx"))
        for name, value in self._reference.outputs[0].items():
            if not model.types[name].tensor_type.HasField("shape"):  # A file must give the rank.
                data_type = helper.np_dtype_to_tensor_dtype(value.dtype)
                model.types[name] = helper.make_tensor_type_proto(data_type, [None] * value.ndim)

    def with_one_task(self) -> float:
        """The largest difference from the whole model."""
        difference = self._reference.difference(*self._plain_halves(None, {}))
        if difference is None:
            raise ValueError(
                f"the halves of {self._model.path} do not give the whole model's outputs, so "
                "nothing was written; if it draws random numbers, export it in evaluation mode"
            )
        return difference

    def with_batches(self) -> tuple[Batching, dict[str, Stacking], float]:
        """A way to batch the halves that works, and their largest difference."""
        batching = Batching(self._model)
        crossing = self._graph.crossing(self._position)
        for name in self._model.outputs:
            in_tail = not crossing or not self._graph.is_finished(name, self._position)
            if in_tail and not batching.has_tasks_first(name):
                raise NoBatchError(f"the output {name!r} has no first axis for the tasks")
        for stackings in batching.stackings(crossing):
            try:
                head, tail = self._plain_halves(batching, stackings)
                difference = self._reference.difference(head, tail)
            except RunError:
                raise NoBatchError("ONNX Runtime cannot run the halves on a batch") from None
            if difference is not None and self._reference.holds_for_batches(head, tail):
                self._warn_of_shared_scales()
                return batching, stackings, difference
        raise NoBatchError("in a batch, the tasks do not get their own outputs")

    def _warn_of_shared_scales(self) -> None:
        if self._reference.shares_scales:
            warnings.warn(
                f"{self._model.path} quantises a batch with one scale, so a task's outputs depend "
                "on the others in its batch; if that matters, set max_batch_size to 1 in "
                "config.pbtxt",
                stacklevel=5,
            )

    def _plain_halves(
        self, batching: Batching | None, stackings: dict[str, Stacking]
    ) -> tuple[Session, Session]:
        cutter = Cutter(self._model, self._graph, batching)
        crossing = Crossing(self._model, self._graph, self._position, Encoding(), stackings)
        folder = Path(tempfile.mkdtemp(dir=self._scratch))
        head = Session(self._model.path, cutter.head(crossing), folder / HEAD)
        tail = Session(self._model.path, cutter.tail(crossing), folder / TAIL)
        return head, tail

    def write(self, cutter: Cutter, crossing: Crossing, folder: Path, batched: bool) -> None:
        """Save the halves, and send one task through the saved files."""
        head = Session(self._model.path, cutter.head(crossing), folder / HEAD)
        tail_model = cutter.tail(crossing)
        tail = Session(self._model.path, tail_model, folder / TAIL)
        results = head.run(self._reference.tasks[0])
        layout = crossing.layout()
        tail.run(results | transfer.unpack(layout, transfer.pack(layout, results)))
        (folder / "config.pbtxt").write_text(triton.config(tail_model, TAIL, batched), "utf-8")


def _find_row(graph: Graph, row: str, bits: int | None) -> tuple[str, Encoding]:
    """A row's name is a cut's, perhaps with an encoding after an @."""
    names = graph.names()
    cut = row
    encoding = Encoding(bits)
    if row not in names and "@" in row:
        cut, _, written = row.rpartition("@")
        encoding = Encoding.parse(written)
        if bits not in (None, encoding.bits):
            raise ValueError(f"{row!r} has its own encoding; leave out {advice.option('bits')}")
    if cut not in names:  # Older profiles name a cut by the node just before it.
        cut = dict(zip(graph.node_names(), names, strict=True)).get(cut, cut)
    checks.check_names("cut", [cut], names)
    return cut, Encoding() if cut == names[-1] else encoding


def _check_free(folder: Path, force: bool) -> None:
    check_writable_folder(folder)
    for file in (folder / name for name in _FILES):
        if file.is_dir():
            raise ValueError(f"{file} is a folder; export somewhere else")
        if os.path.lexists(file) and not force:
            raise ValueError(
                f"{file} exists; choose another folder, or give {advice.option('force')} to "
                "replace it"
            )


def _check_source_is_spared(model: ShapedModel, folder: Path) -> None:
    weights = onnx_weights.files(model.path, model.proto)
    sources = {path.resolve() for path in (model.path, *(model.path.parent / w for w in weights))}
    for name in _FILES:
        if (folder / name).resolve() in sources:
            raise ValueError(f"{folder / name} is part of the model itself; export somewhere else")


def _move(ready: Path, folder: Path) -> None:
    """Everything reaches the folder's disk before any earlier export is replaced."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder, prefix=".") as beside:
        for file in ready.iterdir():
            shutil.move(file, beside)
        for name in _FILES:
            if Path(beside, name).exists():
                Path(beside, name).replace(folder / name)
            else:  # The weights of an earlier export.
                (folder / name).unlink(missing_ok=True)
