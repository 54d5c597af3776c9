"""Draws a scene with Pillow, which needs no screen."""

from functools import lru_cache
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from mec_gym._scene import HISTORY, Scene

WIDTH, HEIGHT = 800, 448  # multiples of 16, as video encoders like
_ZOOM = 2  # Drawn larger and shrunk, which smooths the edges.
_INK, _FAINT, _CELL = "#222222", "#c8c8c8", "#f3f5f8"
_QUEUE, _SENT, _SERVER = "#0072b2", "#d55e00", "#444444"
_SNR_STOPS = (0, 20, 40, 60, 80)  # dB
_SNR_COLOURS = ((68, 1, 84), (59, 82, 139), (33, 145, 140), (94, 201, 98), (253, 231, 37))
_MOST_DOTS, _MOST_BARS = 2000, 100
_LEFT, _RIGHT = 455, 780  # of the charts


@lru_cache
def _font(size: int) -> Any:
    return ImageFont.load_default(size * _ZOOM)


class _Pen:
    """Draws in the final picture's pixels."""

    def __init__(self) -> None:
        self.image = Image.new("RGB", (WIDTH * _ZOOM, HEIGHT * _ZOOM), "white")
        self._draw = ImageDraw.Draw(self.image)

    def text(
        self, x: float, y: float, text: str, anchor: str = "lm", size: int = 12, ink: str = _INK
    ) -> None:
        self._draw.text((x * _ZOOM, y * _ZOOM), text, ink, _font(size), anchor)

    def line(self, points: Any, colour: Any, width: float = 1) -> None:
        scaled = (np.ravel(points) * _ZOOM).tolist()
        self._draw.line(scaled, colour, max(round(width * _ZOOM), 1), "curve")

    def box(self, left: float, top: float, right: float, bottom: float, colour: Any) -> None:
        self._draw.rectangle([value * _ZOOM for value in (left, top, right, bottom)], colour)

    def disc(self, x: float, y: float, radius: float, colour: Any, edge: str = _INK) -> None:
        corners = (x - radius, y - radius, x + radius, y + radius)
        self._draw.ellipse([value * _ZOOM for value in corners], colour, edge, _ZOOM)


def _snr_colour(snr_db: float) -> tuple[int, ...]:
    return tuple(round(np.interp(snr_db, _SNR_STOPS, part)) for part in np.transpose(_SNR_COLOURS))


def _round_up(value: float, least: float) -> float:
    """The next of 1, 2, 5, 10, ..., so that an axis seldom moves."""
    value = max(value, least)
    decade = 10.0 ** np.floor(np.log10(value))
    return float(next(step * decade for step in (1, 2, 5, 10, 20) if step * decade >= value))


def _cell(pen: _Pen, scene: Scene) -> None:
    x, y, radius = 205, 212, 172
    count = len(scene.places)
    pen.disc(x, y, radius, _CELL, _FAINT)
    places = scene.places[:_MOST_DOTS] * (radius - 6, 6 - radius) + (x, y)
    dot, thickest = (12, 7.0) if count <= 12 else (8.5, 3.5) if count <= 100 else (2.5, 1.0)
    for place, sent in zip(places, scene.sent, strict=False):
        if sent > 0:
            pen.line([place, (x, y)], _SENT, sent * thickest)
    for k, ((left, top), snr) in enumerate(zip(places, scene.snr_db, strict=False)):
        pen.disc(left, top, dot, _snr_colour(snr))
        if count <= 100:
            ink = _INK if snr > _SNR_STOPS[2] else "white"
            pen.text(left, top, str(k), "mm", 13 if count <= 12 else 10, ink)
    pen.box(x - 7, y - 7, x + 7, y + 7, _SERVER)
    shown = f", {_MOST_DOTS:,} shown" if count > _MOST_DOTS else ""
    title = f"Block {scene.block}: {count:,} devices{shown}, cell radius {scene.radius_m:g} m"
    pen.text(20, 18, title, size=14)

    pen.text(20, 402, "SNR at full power (dB)", size=11)
    for step in range(120):
        pen.box(22 + step, 411, 23 + step, 420, _snr_colour(step / 1.5))
    for snr in _SNR_STOPS[::2]:
        pen.text(22 + 1.5 * snr, 431, str(snr), "mm", 10)
    pen.line([(190, 412), (215, 412)], _SENT, 4)
    pen.text(222, 412, "sending (width: share of a task)", size=11)
    pen.box(197, 425, 208, 436, _SERVER)
    pen.text(222, 431, "server", size=11)


def _axes(pen: _Pen, title: str, top: float, bottom: float, limit: float) -> None:
    pen.text(_LEFT, top - 14, title)
    for share in (0, 0.5, 1):
        level = bottom + share * (top - bottom)
        pen.line([(_LEFT, level), (_RIGHT, level)], _FAINT)
        pen.text(_LEFT - 5, level, f"{share * limit:.4g}", "rm", 10)


def _bars(
    pen: _Pen, title: str, values: np.ndarray, top: float, bottom: float, least: float, colour: str
) -> None:
    group = -(-len(values) // _MOST_BARS)
    starts = np.arange(0, len(values), group)
    values = np.add.reduceat(values, starts) / np.diff([*starts, len(values)])
    limit = _round_up(values.max(), least)
    _axes(pen, title + (f", means of {group}" if group > 1 else ""), top, bottom, limit)
    width = (_RIGHT - _LEFT) / len(values)
    every = 1 if len(values) <= 12 else 5 if len(values) <= 50 else 20
    for i, value in enumerate(values):
        left = _LEFT + i * width
        if value > 0:
            height = value / limit * (bottom - top)
            pen.box(left + 0.15 * width, bottom - height, left + 0.85 * width, bottom, colour)
        if i % every == 0:
            pen.text(left + width / 2, bottom + 9, str(starts[i]), "mm", 10)


def _server(pen: _Pen, scene: Scene) -> None:
    limit = _round_up(scene.server_queue, 1.25 * len(scene.queues))
    pen.text(_LEFT, 262, f"Server queue: {scene.server_queue:.4g} tasks")
    pen.box(_LEFT, 273, _RIGHT, 287, _CELL)
    if scene.server_queue > 0:
        pen.box(_LEFT, 273, _LEFT + (_RIGHT - _LEFT) * scene.server_queue / limit, 287, _SERVER)
    pen.text(_LEFT, 296, "0", size=10)
    pen.text(_RIGHT, 296, f"{limit:g}", "rm", 10)


def _costs(pen: _Pen, scene: Scene) -> None:
    top, bottom = 338, 420
    limit = _round_up(max(scene.costs, default=0.0) or 1.0, 1e-300)
    _axes(pen, scene.cost_summary.capitalize(), top, bottom, limit)
    points = [
        (_RIGHT - age * (_RIGHT - _LEFT) / (HISTORY - 1), bottom - cost / limit * (bottom - top))
        for age, cost in enumerate(reversed(scene.costs))
    ]
    if points:
        pen.line(points, _INK, 1.5)
        pen.disc(*points[0], 2.5, _INK)
    pen.text(_LEFT, bottom + 11, f"{HISTORY - 1} blocks ago", size=10)
    pen.text(_RIGHT, bottom + 11, "now", "rm", 10)


def draw(scene: Scene) -> np.ndarray:
    """An RGB frame of shape (HEIGHT, WIDTH, 3)."""
    pen = _Pen()
    _cell(pen, scene)
    _bars(pen, "Device queues (tasks)", scene.queues, 32, 122, 10, _QUEUE)
    _bars(pen, "Sent (share of a task)", scene.sent, 168, 226, 1, _SENT)
    _server(pen, scene)
    _costs(pen, scene)
    return np.array(pen.image.reduce(_ZOOM))
