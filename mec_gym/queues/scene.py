"""What a frame of the paper's model shows, and its text form."""

import numpy as np

from mec_gym.queues import physics, picture
from mec_gym.queues.config import MecConfig, layout
from mec_gym.queues.simulator import QueueSimulator
from mec_gym.render.text import TEXT_ROWS, bar, cost_summary, left_out


class QueueScene:
    def __init__(self, config: MecConfig) -> None:
        self._places = layout(config)[0] / config.cell_radius_m
        self._snr_db = np.zeros((2, config.num_devices))  # in the last block, and in the next

    def record(self, simulator: QueueSimulator, env: int, fresh: bool) -> None:
        snr = simulator.row(physics.GAIN)[env] * simulator.hardware[:, physics.MAX_POWER]
        coming = 10 * np.log10(snr)
        self._snr_db = np.stack([coming if fresh else self._snr_db[1], coming])

    def _frame(self, simulator: QueueSimulator, env: int, costs: list[float]) -> picture.Frame:
        return picture.Frame(
            block=int(simulator.blocks[env]),
            radius_m=simulator.config.cell_radius_m,
            places=self._places,
            snr_db=self._snr_db[0],
            sent=simulator.row(physics.SENT)[env],
            queues=simulator.row(physics.QUEUE)[env],
            server_queue=float(simulator.servers[env]),
            costs=costs,
        )

    def picture(self, simulator: QueueSimulator, env: int, costs: list[float]) -> np.ndarray:
        return picture.draw(self._frame(simulator, env, costs))

    def text(self, simulator: QueueSimulator, env: int, costs: list[float]) -> str:
        frame = self._frame(simulator, env, costs)
        lines = [f"block {frame.block}: {cost_summary(costs)}", "agent    SNR dB   sent    queue"]
        rows = zip(range(TEXT_ROWS), frame.snr_db, frame.sent, frame.queues, strict=False)
        for k, snr, sent, queue in rows:
            lines.append(f"wd_{k:<5} {snr:6.1f} {sent:6.2f} {queue:8.2f} {bar(queue)}".rstrip())
        lines += left_out(len(frame.queues), "devices")
        server = f"{frame.sent.sum():6.2f} {frame.server_queue:8.2f} {bar(frame.server_queue)}"
        return "\n".join([*lines, f"server          {server}".rstrip(), ""])
