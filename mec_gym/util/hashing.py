"""Random draws as hashes of a counter, so that they depend on nothing but what they are for."""

import math

import numpy as np

from mec_gym.util import simd
from mec_gym.util.jit import inline

GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # SplitMix64's step


@inline
def mix(bits: np.uint64) -> np.uint64:
    """SplitMix64's output function (Steele, Lea and Flood, 2014): a counter in, random bits out."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@inline
def uniform(bits: np.uint64) -> float:
    """A number between 0 and 1, and never either."""
    return (np.int64(bits >> np.uint64(12)) + 0.5) * 2.0**-52


@inline
def draw(key: int, purpose: int, step: int, index: int) -> np.uint64:
    """The random bits of one thing at one step of the episode with this key."""
    bits = mix(np.uint64(key) + GOLDEN * np.uint64(purpose + 1))
    return mix(mix(bits + GOLDEN * np.uint64(step)) + GOLDEN * np.uint64(index))


@inline
def normal(bits: np.uint64) -> tuple[float, float]:
    """Two independent standard normal numbers, by the Box-Muller method."""
    radius = math.sqrt(-2 * simd.log(uniform(bits)))
    cosine, sine = simd.on_circle(uniform(mix(bits)) - 0.5)
    return radius * cosine, radius * sine
