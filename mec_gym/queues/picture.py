"""Draws a frame of the paper's model."""

from dataclasses import dataclass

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
    RIGHT,
    Pen,
    bars,
    cost_chart,
    round_up,
)

_SNR_STOPS = (0, 20, 40, 60, 80)  # dB
_SNR_COLOURS = ((68, 1, 84), (59, 82, 139), (33, 145, 140), (94, 201, 98), (253, 231, 37))


@dataclass(frozen=True)
class Frame:
    """The last step's channels, transfers and cost, and the queues after it, in tasks."""

    step: int
    radius_m: float
    places: np.ndarray  # (K, 2), in radii
    snr_db: np.ndarray  # at full power
    sent: np.ndarray
    queues: np.ndarray
    server_queue: float
    costs: list[float]


def _snr_colour(snr_db: float) -> tuple[int, ...]:
    return tuple(round(np.interp(snr_db, _SNR_STOPS, part)) for part in np.transpose(_SNR_COLOURS))


def _mark_sizes(devices: int) -> tuple[float, float]:
    """The radius of a device's dot, and the width of the line of a whole task."""
    if devices <= 12:
        return 12, 7.0
    if devices <= 100:
        return 8.5, 3.5
    return 2.5, 1.0


def _cell(pen: Pen, frame: Frame) -> None:
    x = 205
    y = 212  # the centre
    radius = 172
    count = len(frame.places)
    pen.disc(x, y, radius, CELL, FAINT)
    places = frame.places[:MOST_DOTS] * (radius - 6, 6 - radius) + (x, y)
    dot, thickest = _mark_sizes(count)
    for place, sent in zip(places, frame.sent, strict=False):
        if sent > 0:
            pen.line([place, (x, y)], ORANGE, sent * thickest)
    for k, ((left, top), snr) in enumerate(zip(places, frame.snr_db, strict=False)):
        pen.disc(left, top, dot, _snr_colour(snr))
        if count <= 100:
            ink = INK if snr > _SNR_STOPS[2] else "white"
            pen.text(left, top, str(k), "mm", 13 if count <= 12 else 10, ink)
    pen.box(x - 7, y - 7, x + 7, y + 7, DARK)
    shown = f", {MOST_DOTS:,} shown" if count > MOST_DOTS else ""
    title = f"Step {frame.step}: {count:,} devices{shown}, cell radius {frame.radius_m:g} m"
    pen.text(20, 18, title, size=14)

    pen.text(20, 402, "SNR at full power (dB)", size=11)
    for pixel in range(120):
        pen.box(22 + pixel, 411, 23 + pixel, 420, _snr_colour(pixel / 1.5))
    for snr in _SNR_STOPS[::2]:
        pen.text(22 + 1.5 * snr, 431, str(snr), "mm", 10)
    pen.line([(190, 412), (215, 412)], ORANGE, 4)
    pen.text(222, 412, "sending (width: share of a task)", size=11)
    pen.box(197, 425, 208, 436, DARK)
    pen.text(222, 431, "server", size=11)


def _server(pen: Pen, frame: Frame) -> None:
    limit = round_up(frame.server_queue, 1.25 * len(frame.queues))
    pen.text(LEFT, 262, f"Server queue: {frame.server_queue:.4g} tasks")
    pen.box(LEFT, 273, RIGHT, 287, CELL)
    if frame.server_queue > 0:
        pen.box(LEFT, 273, LEFT + (RIGHT - LEFT) * frame.server_queue / limit, 287, DARK)
    pen.text(LEFT, 296, "0", size=10)
    pen.text(RIGHT, 296, f"{limit:g}", "rm", 10)


def draw(frame: Frame) -> np.ndarray:
    pen = Pen()
    _cell(pen, frame)
    bars(pen, "Device queues (tasks)", frame.queues, 32, 122, 10, BLUE)
    bars(pen, "Sent (share of a task)", frame.sent, 168, 226, 1, ORANGE)
    _server(pen, frame)
    cost_chart(pen, frame.costs)
    return pen.frame()
