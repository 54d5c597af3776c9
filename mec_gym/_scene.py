"""What a frame shows, and its text form."""

from dataclasses import dataclass

import numpy as np

HISTORY = 60  # blocks of cost
_TEXT_ROWS = 50
_BAR = 30


@dataclass(frozen=True)
class Scene:
    """The last block's channels, transfers and cost, and the queues after it, in tasks."""

    block: int
    radius_m: float
    places: np.ndarray  # (K, 2), in radii
    snr_db: np.ndarray  # at full power
    sent: np.ndarray
    queues: np.ndarray
    server_queue: float
    costs: list[float]

    @property
    def cost_summary(self) -> str:
        if not self.costs:
            return "no cost yet"
        return (
            f"cost {self.costs[-1]:.4g}, mean of last {len(self.costs)}: {np.mean(self.costs):.4g}"
        )


def as_text(scene: Scene) -> str:
    def bar(tasks: float) -> str:
        return "#" * min(round(tasks), _BAR) + ">" * (round(tasks) > _BAR)

    lines = [f"block {scene.block}: {scene.cost_summary}", "agent    SNR dB   sent    queue"]
    rows = zip(range(_TEXT_ROWS), scene.snr_db, scene.sent, scene.queues, strict=False)
    for k, snr, sent, queue in rows:
        lines.append(f"wd_{k:<5} {snr:6.1f} {sent:6.2f} {queue:8.2f} {bar(queue)}".rstrip())
    if len(scene.queues) > _TEXT_ROWS:
        lines.append(f"... and {len(scene.queues) - _TEXT_ROWS} more devices")
    server = f"{scene.sent.sum():6.2f} {scene.server_queue:8.2f} {bar(scene.server_queue)}"
    return "\n".join([*lines, f"server          {server}".rstrip(), ""])
