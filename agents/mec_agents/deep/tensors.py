"""Stores the networks and optimisers of an SB3 model, and checks them before torch sees them."""

import io
import zipfile
from operator import attrgetter
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.base_class import BaseAlgorithm

_SAFE_TORCH = "2.10"  # Before it, `weights_only` could be got round (CVE-2026-24747).


def require_safe_torch() -> None:
    if torch.__version__ < _SAFE_TORCH:  # torch compares its version as one, not as text.
        raise ImportError(
            f"the deep agents need torch {_SAFE_TORCH} or later, to read agent files safely and "
            f"for its fused Adam, and this is {torch.__version__}; upgrade torch"
        )


def dump(model: BaseAlgorithm) -> np.ndarray:
    data = io.BytesIO()
    torch.save(model.get_parameters(), data)
    return np.frombuffer(data.getvalue(), np.uint8)


def forget_moments(model: BaseAlgorithm) -> None:
    """Let the optimisers start afresh. Their moments are about two thirds of a file."""
    for part, ours in model.get_parameters().items():
        if "param_groups" in ours:
            attrgetter(part)(model).state.clear()


def _like(name: object, stored: Any, ours: torch.Tensor) -> torch.Tensor:
    """A checked copy. The fused optimiser trusts sizes and strides, and could write past them."""
    if not isinstance(stored, torch.Tensor) or stored.shape != ours.shape:
        raise ValueError(f"{name} must be a tensor of shape {tuple(ours.shape)}")
    copy = torch.empty_like(ours, requires_grad=False).copy_(stored.detach())
    if not copy.isfinite().all():
        raise ValueError(f"{name} must be finite")
    return copy


def _moments(stored: Any, weights: torch.Tensor) -> dict[str, torch.Tensor]:
    shapes = {"step": torch.zeros(()), "exp_avg": weights, "exp_avg_sq": weights}
    state = {name: _like(name, stored[name], like) for name, like in shapes.items()}
    if state["step"] < 0 or (state["exp_avg_sq"] < 0).any():
        raise ValueError("the optimiser's step and exp_avg_sq must not be negative")
    return state


def restore(model: BaseAlgorithm, data: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(member.file_size for member in archive.infolist()) > len(data):
            raise ValueError("the tensors are packed, which torch.save does not do")
    # weights_only admits tensors and plain containers, and runs no code from the file.
    stored = torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)
    checked: dict[str, Any] = {}
    for part, ours in model.get_parameters().items():
        if "param_groups" not in ours:
            checked[part] = {name: _like(name, stored[part][name], ours[name]) for name in ours}
            continue
        optimizer = attrgetter(part)(model)
        weights = dict(enumerate(w for group in optimizer.param_groups for w in group["params"]))
        state = {i: _moments(own, weights[i]) for i, own in stored[part]["state"].items()}
        checked[part] = ours | {"state": state}  # Its options stay ours.
    model.set_parameters(checked, device="cpu")
