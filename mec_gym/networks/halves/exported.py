"""What an export wrote."""

import dataclasses
from pathlib import Path
from typing import Any


@dataclasses.dataclass(frozen=True)
class Halves:
    """The result of `export_halves`.

    Attributes:
        head: The model that the device runs.
        tail: The model that the server runs.
        layout: What crosses the cut, as in ``cut.json``. `pack` and `unpack` take it.
        sent_bytes: What one task sends, before any compression.
        largest_difference: Between the whole model's outputs and those of the halves with no
            encoding, on made-up inputs.
        no_batch_reason: Why the tail takes one task at a time, or None if it takes a batch.
    """

    head: Path
    tail: Path
    layout: dict[str, Any]
    sent_bytes: int
    largest_difference: float
    no_batch_reason: str | None
