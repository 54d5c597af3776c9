"""Where the sites and devices are, and the mean gain between them.

Path loss and shadowing are those of 3GPP TR 38.901 for an urban micro cell without line of sight.
"""

import math

import numpy as np

from mec_gym.util.hashing import draw, mix, normal, uniform
from mec_gym.util.jit import inline, jit

SHADOWING_DB = 7.82
SHADOWING_DISTANCE_M = 13.0
_DB_PER_DECADE = 35.3
_NEAREST_M = 10.0  # The path loss does not hold any nearer.
_NOISE_DBW_PER_HZ = -204.0

# What a random draw is for.
PLACE, SHADOW, FADING, ARRIVAL, DRIFT = range(5)


def gain_at_one_metre_db(
    carrier_hz: float, bandwidth_hz: np.ndarray, noise_figure_db: float
) -> np.ndarray:
    noise_dbw = _NOISE_DBW_PER_HZ + 10 * np.log10(bandwidth_hz) + noise_figure_db
    return -(22.4 + 21.3 * math.log10(carrier_hz / 1e9)) - noise_dbw


def sites(count: int, spacing: float) -> np.ndarray:
    """(count, 2), in metres: a hexagonal grid, from its centre outward."""
    reach = np.arange(-math.isqrt(count) - 1, math.isqrt(count) + 2)
    i, j = (axis.ravel() for axis in np.meshgrid(reach, reach))
    x, y = i + j / 2, j * math.sqrt(3) / 2
    order = np.lexsort((np.arctan2(y, x) % (2 * math.pi), i * i + i * j + j * j))[:count]
    return spacing * np.column_stack([x[order], y[order]])


def neighbours(places: np.ndarray, count: int) -> np.ndarray:
    """Each site's `count` nearest, itself first. Ties go to the lower number."""
    rows = (np.round(np.hypot(*(places - own).T), 6) for own in places)
    return np.array([np.argsort(row, kind="stable")[:count].tolist() for row in rows], np.int64)


def layout_key(seed: int) -> int:
    return int(mix(np.uint64(seed))) >> 11


@jit
def spot(
    key: int, device: int, leg: int, places: np.ndarray, spacing: float
) -> tuple[float, float, int]:
    """A point drawn evenly from the sites' hexagons, and its site."""
    bits = draw(key, PLACE, leg, device)
    site = int(uniform(bits) * len(places))
    turn = (int(uniform(mix(bits + np.uint64(1))) * 3) * 4 + 1) * math.pi / 6
    # A hexagon is three rhombi, each spanned by two of its corners that are 120 degrees apart.
    a, b = uniform(mix(bits + np.uint64(2))), uniform(mix(bits + np.uint64(3)))
    corner, other = spacing / math.sqrt(3), turn + 2 * math.pi / 3
    x = places[site, 0] + corner * (a * math.cos(turn) + b * math.cos(other))
    y = places[site, 1] + corner * (a * math.sin(turn) + b * math.sin(other))
    return x, y, site


@inline
def first_shadow(key: int, step: int, device: int, site: int) -> float:
    """In dB, for a link that comes into reach at this step."""
    return SHADOWING_DB * normal(draw(key, SHADOW, step, device + (site << 20)))[0]


@inline
def mean_gain(at_one_metre_db: float, dx: float, dy: float, shadow_db: float) -> float:
    distance = _DB_PER_DECADE / 2 * math.log10(max(dx * dx + dy * dy, _NEAREST_M**2))
    return math.exp((at_one_metre_db - distance - shadow_db) * (math.log(10) / 10))


@jit
def starting_gains(
    key: int, count: int, places: np.ndarray, spacing: float, at_one_metre_db: np.ndarray
) -> np.ndarray:
    gains = np.empty((count, len(places)))
    for k in range(count):
        x, y, _ = spot(key, k, 0, places, spacing)
        for m in range(len(places)):
            shadow = first_shadow(key, 0, k, m)
            gains[k, m] = mean_gain(at_one_metre_db[m], x - places[m, 0], y - places[m, 1], shadow)
    return gains
