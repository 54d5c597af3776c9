"""What a frame of the split model shows: sites, devices, cuts, backlogs and drops."""

import math
from collections import deque

import numpy as np

from mec_gym.render.pen import (
    BLUE,
    CELL,
    DARK,
    FAINT,
    INK,
    LEFT,
    MOST_DOTS,
    ORANGE,
    Pen,
    bars,
    cost_chart,
)
from mec_gym.render.text import TEXT_ROWS, cost_summary, left_out
from mec_gym.split import arrays as a
from mec_gym.split.config import SplitConfig
from mec_gym.split.simulator import SplitSimulator

_RED = "#cc0033"
_SENT, _KEPT = (254, 196, 79), (8, 69, 148)  # a device that sends its input, and one that keeps all
_RECENT = 30  # steps, for the count of drops
_MAP = (20, 36, 390, 340)  # left, top, width, height


def _shade(local: float) -> tuple[int, ...]:
    return tuple(
        round(sent + local * (kept - sent)) for sent, kept in zip(_SENT, _KEPT, strict=True)
    )


class SplitScene:
    def __init__(self, config: SplitConfig) -> None:
        self._config = config
        self._drops: deque[np.ndarray] = deque(maxlen=_RECENT)

    def record(self, simulator: SplitSimulator, env: int, fresh: bool) -> None:
        if fresh:
            self._drops.clear()
        self._drops.append(simulator.batch.books[env, :, a.LOST].copy())

    def _plans(self, simulator: SplitSimulator, env: int) -> tuple[np.ndarray, ...]:
        """For each device's latest task: its cut or -1, its server or -1, and the share kept."""
        books, cuts = simulator.batch.books[env], simulator.fixed.cuts
        cut = books[:, a.LAST_CUT].astype(np.int64)
        own = cuts[np.arange(len(cut)), cut]
        server = np.where(own[:, a.UPLINK] > 0, books[:, a.LAST_STATION], -1).astype(np.int64)
        return cut, server, own[:, a.CPU] / cuts[:, -1, a.CPU]

    def text(self, simulator: SplitSimulator, env: int, costs: list[float]) -> str:
        batch, (cuts, servers, _) = simulator.batch, self._plans(simulator, env)
        lines = [f"step {simulator.blocks[env]}: {cost_summary(costs)}"]
        lines.append(f"device      x m     y m  cut  server  CPU ms  drops in {_RECENT} steps")
        rows = zip(
            range(TEXT_ROWS),
            batch.places[env],
            cuts,
            servers,
            batch.cpus[env],
            np.sum(self._drops, axis=0),
            strict=False,
        )
        for k, (x, y, *_), cut, server, cpu, drops in rows:
            plan = f"{cut if cut >= 0 else '-':>4} {server if server >= 0 else '-':>7}"
            lines.append(f"wd_{k:<5} {x:6.0f} {y:7.0f} {plan} {1e3 * cpu:7.0f} {drops:6.0f}")
        lines += [*left_out(len(cuts), "devices"), "server   uplink ms  server ms"]
        for m, own in zip(range(TEXT_ROWS), 1e3 * batch.backlogs[env], strict=False):
            lines.append(f"{m:<8} {own[a.AT_UPLINK]:9.0f} {own[a.AT_SERVER]:10.0f}")
        return "\n".join([*lines, *left_out(self._config.num_servers, "servers"), ""])

    def _map(self, pen: Pen, simulator: SplitSimulator, env: int) -> None:
        sites, corner = simulator.fixed.sites, self._config.site_spacing_m / math.sqrt(3)
        low, high = sites.min(axis=0) - corner, sites.max(axis=0) + corner
        scale = min(np.divide(_MAP[2:], high - low))

        def at(places: np.ndarray) -> np.ndarray:
            return (places - (low + high) / 2) * (scale, -scale) + _MAP[:2] + np.divide(_MAP[2:], 2)

        turns = np.arange(1, 14, 2) * math.pi / 6
        for site in sites[:MOST_DOTS]:
            pen.polygon(
                at(site + corner * np.column_stack([np.cos(turns), np.sin(turns)])), CELL, FAINT
            )
        places, few = (
            at(simulator.batch.places[env, :MOST_DOTS, :2]),
            self._config.num_devices <= 100,
        )
        cuts, servers, local = self._plans(simulator, env)
        for place, server in zip(places, servers, strict=False):
            if server >= 0:
                pen.line([place, at(sites[server])], ORANGE, 1 if few else 0.5)
        dot, dropped = 8 if few else 2.5, np.sum(list(self._drops)[-5:], axis=0)
        for (x, y), cut, share, lost in zip(places, cuts, local, dropped, strict=False):
            if lost:
                pen.disc(x, y, 1.5 * dot, _RED, _RED)
            pen.disc(x, y, dot, "white" if cut < 0 else _shade(share))
            if few and cut >= 0:
                pen.text(x, y, str(cut), "mm", 10, "white" if share > 0.4 else INK)
        half = 7 if len(sites) <= 20 else 2
        for m, (x, y) in enumerate(at(sites[:MOST_DOTS])):
            pen.box(x - half, y - half, x + half, y + half, DARK)
            if half > 2:
                pen.text(x, y, str(m), "mm", 10, "white")

    def picture(self, simulator: SplitSimulator, env: int, costs: list[float]) -> np.ndarray:
        pen, config, batch = Pen(), self._config, simulator.batch
        shown = f" ({MOST_DOTS:,} shown)" * (config.num_devices > MOST_DOTS)
        title = f"{config.num_devices:,} devices{shown}, {config.num_servers:,} sites"
        title += f" {config.site_spacing_m:g} m apart"
        pen.text(20, 18, f"Step {simulator.blocks[env]}: {title}", size=14)
        self._map(pen, simulator, env)
        pen.text(20, 398, "Latest cut, by the work kept", size=11)
        for step in range(120):
            pen.box(22 + step, 408, 23 + step, 417, _shade(step / 119))
        pen.text(22, 428, "none", size=10)
        pen.text(142, 428, "all", "rm", 10)
        pen.line([(200, 398), (220, 398)], ORANGE, 1.5)
        pen.box(205, 408, 215, 418, DARK)
        pen.disc(210, 430, 6, _RED, _RED)
        for y, text in ((398, "its server"), (413, "site"), (430, "has just dropped a task")):
            pen.text(228, y, text, size=11)
        least = 500 * float(np.max(config.deadline_s))
        bars(pen, "CPU backlogs (ms)", 1e3 * batch.cpus[env], 30, 80, least, BLUE)
        bars(
            pen,
            f"Drops in the last {_RECENT} steps",
            np.sum(self._drops, axis=0),
            126,
            176,
            2,
            _RED,
        )
        for title, column, left in (
            ("Uplink", a.AT_UPLINK, LEFT),
            ("Server", a.AT_SERVER, LEFT + 180),
        ):
            backlogs = 1e3 * batch.backlogs[env, :, column]
            bars(
                pen,
                f"{title} backlogs (ms)",
                backlogs,
                226,
                286,
                least,
                ORANGE if left == LEFT else DARK,
                (left, left + 145),
            )
        cost_chart(pen, costs, "steps")
        return pen.frame()
