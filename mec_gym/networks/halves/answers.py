"""Decides whether an encoding changed the model's answer to a sample."""

import re
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

TOLERANCE = 0.05
Outputs = Mapping[str, np.ndarray]
SameAnswer = Callable[[Outputs, Outputs], bool]
_NO_CLASSES = re.compile(r"embed|feat|hidden|pool|latent|vector", re.IGNORECASE)


class Rule(NamedTuple):
    same: SameAnswer
    description: str
    is_top_class: bool = False


def choose(example: Outputs, same_answer: SameAnswer | None, tolerance: float | None) -> Rule:
    """The user's rule, or the one that suits outputs like `example`."""
    if same_answer is not None:
        return Rule(same_answer, "the given comparison says so")
    if tolerance is None and _is_classifier(example):
        return Rule(_same_top_class, "the top class is another", is_top_class=True)
    limit = TOLERANCE if tolerance is None else tolerance

    def within_tolerance(whole: Outputs, split: Outputs) -> bool:
        return all(_is_near(value, split[name], limit) for name, value in whole.items())

    description = f"an output moves by over {100 * limit:g}% of its Euclidean length"
    return Rule(within_tolerance, f"{description}, or an integer in it differs")


def _is_classifier(outputs: Outputs) -> bool:
    """Whether the only output is one row of scores, and its name suggests nothing else."""
    if len(outputs) != 1:
        return False
    ((name, scores),) = outputs.items()
    is_row = scores.squeeze().ndim == 1 and (scores.ndim == 1 or scores.shape[0] == 1)
    holds_scores = scores.dtype.kind == "f" or scores.dtype in (np.uint8, np.int8)
    return is_row and holds_scores and not _NO_CLASSES.search(name)


def top_class(outputs: Outputs) -> int | None:
    (scores,) = outputs.values()
    return None if not scores.size or np.isnan(scores).any() else int(scores.argmax())


def _same_top_class(whole: Outputs, split: Outputs) -> bool:
    return top_class(whole) == top_class(split)


def _is_near(whole: np.ndarray, split: np.ndarray, tolerance: float) -> bool:
    if whole.shape != split.shape or whole.dtype.kind != "f":
        return np.array_equal(whole, split)
    differing = whole != split
    distance = np.linalg.norm(split[differing].astype(float) - whole[differing])
    length = np.linalg.norm(whole[np.isfinite(whole)].astype(float))
    return bool(distance <= tolerance * length)
