"""Draws shapes and charts with Pillow, which needs no screen."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from mec_gym.render.text import HISTORY, cost_summary

# Multiples of 16, as video encoders like.
WIDTH = 800
HEIGHT = 448
# The charts' edges.
LEFT = 455
RIGHT = 780
INK = "#222222"
FAINT = "#c8c8c8"
CELL = "#f3f5f8"
BLUE = "#0072b2"
ORANGE = "#d55e00"
DARK = "#444444"
MOST_DOTS = 2000
_MOST_BARS = 100
_ZOOM = 2  # Drawn larger and shrunk, which smooths the edges.


@lru_cache
def _font(size: int) -> Any:
    from PIL import ImageFont

    return ImageFont.load_default(size * _ZOOM)


class Pen:
    """Draws in the final picture's pixels."""

    def __init__(self) -> None:
        from PIL import Image, ImageDraw  # Only those who draw wait for it.

        self._image = Image.new("RGB", (WIDTH * _ZOOM, HEIGHT * _ZOOM), "white")
        self._draw = ImageDraw.Draw(self._image)

    def frame(self) -> np.ndarray:
        """An RGB frame of shape (HEIGHT, WIDTH, 3)."""
        return np.array(self._image.reduce(_ZOOM))

    def text(
        self, x: float, y: float, text: str, anchor: str = "lm", size: int = 12, ink: str = INK
    ) -> None:
        self._draw.text((x * _ZOOM, y * _ZOOM), text, ink, _font(size), anchor)

    def line(self, points: Any, colour: Any, width: float = 1) -> None:
        scaled = (np.ravel(points) * _ZOOM).tolist()
        self._draw.line(scaled, colour, max(round(width * _ZOOM), 1), "curve")

    def box(self, left: float, top: float, right: float, bottom: float, colour: Any) -> None:
        self._draw.rectangle([value * _ZOOM for value in (left, top, right, bottom)], colour)

    def polygon(self, points: Any, colour: Any, edge: str) -> None:
        self._draw.polygon((np.ravel(points) * _ZOOM).tolist(), colour, edge, _ZOOM)

    def disc(self, x: float, y: float, radius: float, colour: Any, edge: str = INK) -> None:
        corners = (x - radius, y - radius, x + radius, y + radius)
        self._draw.ellipse([value * _ZOOM for value in corners], colour, edge, _ZOOM)


def round_up(value: float, least: float) -> float:
    """The next of 1, 2, 5, 10, ..., so that an axis seldom moves."""
    value = max(value, least)
    decade = 10.0 ** np.floor(np.log10(value))
    return float(next(step * decade for step in (1, 2, 5, 10, 20) if step * decade >= value))


def axes(
    pen: Pen,
    title: str,
    top: float,
    bottom: float,
    limit: float,
    span: tuple[int, int] = (LEFT, RIGHT),
) -> None:
    left, right = span
    pen.text(left, top - 14, title)
    for share in (0, 0.5, 1):
        level = bottom + share * (top - bottom)
        pen.line([(left, level), (right, level)], FAINT)
        pen.text(left - 5, level, f"{share * limit:.4g}", "rm", 10)


def bars(
    pen: Pen,
    title: str,
    values: np.ndarray,
    top: float,
    bottom: float,
    least: float,
    colour: str,
    span: tuple[int, int] = (LEFT, RIGHT),
) -> None:
    start, end = span
    room = (end - start) / (RIGHT - LEFT)
    group = math.ceil(len(values) / (_MOST_BARS * room))
    starts = np.arange(0, len(values), group)
    values = np.add.reduceat(values, starts) / np.diff([*starts, len(values)])
    limit = round_up(values.max(), least)
    if group > 1 and room == 1:
        title += f", means of {group}"
    axes(pen, title, top, bottom, limit, span)
    width = (end - start) / len(values)
    crowding = len(values) / room
    every = 1 if crowding <= 12 else 5 if crowding <= 50 else 20
    for i, value in enumerate(values):
        left = start + i * width
        if value > 0:
            height = value / limit * (bottom - top)
            pen.box(left + 0.15 * width, bottom - height, left + 0.85 * width, bottom, colour)
        if i % every == 0:
            pen.text(left + width / 2, bottom + 9, str(starts[i]), "mm", 10)


def cost_chart(pen: Pen, costs: list[float], unit: str = "steps") -> None:
    top = 338
    bottom = 420
    limit = round_up(max(costs, default=0.0) or 1.0, 1e-300)
    axes(pen, cost_summary(costs).capitalize(), top, bottom, limit)
    points = [
        (RIGHT - age * (RIGHT - LEFT) / (HISTORY - 1), bottom - cost / limit * (bottom - top))
        for age, cost in enumerate(reversed(costs))
    ]
    if points:
        pen.line(points, INK, 1.5)
        x, y = points[0]
        pen.disc(x, y, 2.5, INK)
    pen.text(LEFT, bottom + 11, f"{HISTORY - 1} {unit} ago", size=10)
    pen.text(RIGHT, bottom + 11, "now", "rm", 10)
