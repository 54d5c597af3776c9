"""A fading channel as a few bins, with their exact chances and means."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import exp1, expn, gammaincinv

from mec_agents.queues.hardware import Device
from mec_gym.queues.physics import POWER_SLACK

# A gain over its mean is minus the log of a 52-bit uniform number, so it is between these.
_LEAST_FADE = 1e-17
_MOST_FADE = 40.0


class Channel(NamedTuple):
    """An exponential SNR in bins.

    What a device gains by sending is convex in the share that the channel carries while that is
    below a whole task, and convex in 1/SNR from there on. Means are taken on those scales.
    """

    edges: np.ndarray
    means: np.ndarray
    chances: np.ndarray
    leans: np.ndarray  # how far along its bin each mean is, from 0 to 1


def _scaled_exp1(x: np.ndarray) -> np.ndarray:
    """``exp(x) * exp1(x)``, by its asymptotic series where the factors would overflow."""
    near = np.minimum(x, 600.0)
    far = 1 / np.maximum(x, 600.0)
    series = far * np.polyval([720, -120, 24, -6, 2, -1, 1], far)
    return np.where(x < 600, np.exp(near) * exp1(near), series)


def binned(device: Device, mean_snr: float, bins: int) -> Channel:
    """About `bins` bins, with exact chances and means."""
    mean_snr *= POWER_SLACK
    unit = device.snr_gap / mean_snr
    whole = unit * math.expm1(min(device.nats, 400.0))  # the fade that carries a whole task
    # A bin's error is its chance times its squared width, which is least at this spacing.
    inner = 3 * gammaincinv(1 / 3, np.append(np.arange(1, bins), bins - 0.25) / bins)
    fades = np.concatenate([[_LEAST_FADE, whole, _MOST_FADE], inner])
    fades = np.unique(fades.clip(_LEAST_FADE, _MOST_FADE))
    above = np.exp(-fades)  # the chance of a better channel
    partial = fades[1:] <= whole  # for each bin
    nats = np.log1p(fades / unit)
    inverse = 1 / fades
    # The mean of `above` over each bin, from its integral on the bin's scale.
    by_nats = np.diff(above * _scaled_exp1(fades + unit))
    by_inverse = np.diff(expn(2, fades) * inverse)
    widths = np.where(partial, np.diff(-nats), np.diff(inverse))
    better = np.where(partial, by_nats, by_inverse) / np.minimum(widths, -1e-300)
    chances = -above[:-1] * np.expm1(-np.diff(fades))
    leans = ((better - above[1:]) / chances).clip(0.0, 1.0)
    means = np.where(
        partial,
        unit * np.expm1(nats[:-1] + leans * np.diff(nats)),
        1 / ((1 - leans) * inverse[:-1] + leans * inverse[1:]),
    )
    return Channel(mean_snr * fades, mean_snr * means, chances / chances.sum(), leans)
