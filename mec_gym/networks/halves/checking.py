"""Checks on made-up tasks that two halves give what the whole model gives."""

from collections.abc import Mapping, Sequence

import numpy as np
from onnx import TensorProto, helper

from mec_gym.networks.halves.running import RunError, Session, Tensors
from mec_gym.networks.onnx_shapes import ShapedModel

_TASKS = 3  # Two would not test the shapes, which were fitted to batches of one and two.
_ROUNDING = 1e-4
_HALF_ROUNDING = 2e-2  # ONNX Runtime may keep 32 bits between two nodes of 16, but not over a cut.
_BATCH_ROUNDING = 1e-3  # A batch is summed in another order.
_QUANTISED_BATCH_ROUNDING = 0.1  # There, that may move a value to the next level.


class Reference:
    """A few made-up tasks, and the whole model's outputs for each.

    Attributes:
        shares_scales: Whether the model quantises as it runs, with one scale for a whole batch.
    """

    def __init__(self, model: ShapedModel, whole: Session) -> None:
        # The model may take its integers for indices, lengths or a mask, so try what suits each.
        *choices, last_choice = [(0, 1), (1,), (0,)]
        for integers in choices:
            try:
                self._run(model, whole, integers)
            except RunError:
                continue
            if all(_is_finite(value) for outputs in self.outputs for value in outputs.values()):
                break
        else:
            self._run(model, whole, last_choice)
        halved = any(t.tensor_type.elem_type == TensorProto.FLOAT16 for t in model.types.values())
        self._tolerance = _HALF_ROUNDING if halved else _ROUNDING
        kinds = {node.op_type for node in model.nodes}
        self.shares_scales = any(kind.startswith("DynamicQuantize") for kind in kinds)
        quantised = any("Quantize" in kind or "QLinear" in kind for kind in kinds)
        rounding = _QUANTISED_BATCH_ROUNDING if quantised else _BATCH_ROUNDING
        self._batch_tolerance = max(self._tolerance, rounding)

    def _run(self, model: ShapedModel, whole: Session, integers: Sequence[int]) -> None:
        rng = np.random.default_rng(0)
        self.tasks = [_made_up_task(model, rng, integers) for _ in range(_TASKS)]
        self.outputs = [whole.run(task) for task in self.tasks]

    def difference(self, head: Session, tail: Session) -> float | None:
        """The largest difference of the halves from the whole. None if it is more than rounding."""
        largest = 0.0
        for task, expected in zip(self.tasks, self.outputs, strict=True):
            results = head.run(task)
            results |= tail.run(results)
            for name, value in expected.items():
                if not _agree(value, results[name], self._tolerance):
                    return None
                largest = max(largest, float(np.abs(_errors(value, results[name])).max(initial=0)))
        return largest

    def holds_for_batches(self, head: Session, tail: Session) -> bool:
        """Whether each task gets its own outputs, if the tail or both halves take all at once."""
        # Where a batch shares its scales, only copies of one task can give that task's outputs.
        members = [0] * _TASKS if self.shares_scales else range(_TASKS)
        tasks = [self.tasks[member] for member in members]
        expected = _stacked([self.outputs[member] for member in members])
        singles = [head.run(task) for task in tasks]
        try:
            batches = [tail.run(_stacked(singles)), tail.run(head.run(_stacked(tasks)))]
        except RunError:
            return False
        return all(
            _agree(expected[name], value, self._batch_tolerance)
            for results in batches
            for name, value in results.items()
        )


def _made_up_task(model: ShapedModel, rng: np.random.Generator, integers: Sequence[int]) -> Tensors:
    task = {}
    for name, declared in model.inputs.items():
        dtype = helper.tensor_dtype_to_np_dtype(declared.tensor_type.elem_type)
        shape = model.shape(name) or ()
        values: np.ndarray
        if dtype.kind == "f":
            values = rng.random(shape)
        elif dtype == np.uint8 and len(integers) > 1:
            values = rng.integers(256, size=shape)
        else:
            values = rng.choice(integers, shape)
        task[name] = np.asarray(values, dtype)
    return task


def _stacked(tasks: Sequence[Mapping[str, np.ndarray]]) -> Tensors:
    return {
        name: np.concatenate([np.atleast_1d(task[name]) for task in tasks]) for name in tasks[0]
    }


def _is_finite(value: np.ndarray) -> bool:
    return value.dtype.kind != "f" or bool(np.isfinite(value).all())


def _errors(expected: np.ndarray, found: np.ndarray) -> np.ndarray:
    if expected.dtype.kind != "f":
        return np.asarray(expected != found, float)
    same = (expected == found) | (np.isnan(expected) & np.isnan(found))
    return found[~same].astype(float) - expected[~same]


def _agree(expected: np.ndarray, found: np.ndarray, tolerance: float) -> bool:
    if expected.shape != found.shape or expected.dtype != found.dtype:
        return False
    scale = 0.0
    if expected.dtype.kind == "f":
        scale = float(np.linalg.norm(expected[np.isfinite(expected)].astype(float)))
    return bool(np.linalg.norm(_errors(expected, found)) <= tolerance * scale)
