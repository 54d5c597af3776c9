"""What a frame of the paper's model shows, and its text form."""

import numpy as np

from mec_gym.queues import picture
from mec_gym.queues.config import MecConfig, layout
from mec_gym.queues.simulator import QueueSimulator
from mec_gym.render.text import TEXT_ROWS, bar, cost_summary, left_out


class QueueScene:
    def __init__(self, config: MecConfig) -> None:
        self._places = layout(config)[0] / config.cell_radius_m
        self._max_power = config.per_device("max_power_w")
        self._last_snr_db = np.zeros(config.num_devices)
        self._next_snr_db = np.zeros(config.num_devices)

    def record(self, simulator: QueueSimulator, env: int, fresh: bool) -> None:
        snr_db = 10 * np.log10(simulator.devices.gain[env] * self._max_power)
        self._last_snr_db = snr_db if fresh else self._next_snr_db
        self._next_snr_db = snr_db

    def _frame(self, simulator: QueueSimulator, env: int, costs: list[float]) -> picture.Frame:
        return picture.Frame(
            step=int(simulator.blocks[env]),
            radius_m=simulator.config.cell_radius_m,
            places=self._places,
            snr_db=self._last_snr_db,
            sent=simulator.devices.sent[env],
            queues=simulator.devices.queue[env],
            server_queue=float(simulator.servers[env]),
            costs=costs,
        )

    def picture(self, simulator: QueueSimulator, env: int, costs: list[float]) -> np.ndarray:
        return picture.draw(self._frame(simulator, env, costs))

    def text(self, simulator: QueueSimulator, env: int, costs: list[float]) -> str:
        frame = self._frame(simulator, env, costs)
        lines = [f"step {frame.step}: {cost_summary(costs)}", "agent    SNR dB   sent    queue"]
        rows = zip(range(TEXT_ROWS), frame.snr_db, frame.sent, frame.queues, strict=False)
        for k, snr, sent, queue in rows:
            lines.append(f"wd_{k:<5} {snr:6.1f} {sent:6.2f} {queue:8.2f} {bar(queue)}".rstrip())
        lines += left_out(len(frame.queues), "devices")
        server = f"{frame.sent.sum():6.2f} {frame.server_queue:8.2f} {bar(frame.server_queue)}"
        return "\n".join([*lines, f"server          {server}".rstrip(), ""])
