"""Moves the devices, and draws each step's gains and arrivals. None of it depends on an action."""

import math

import numpy as np

from mec_gym.core.feed import PADDING
from mec_gym.split import arrays as a
from mec_gym.split import layout
from mec_gym.split.arrays import Batch, Fixed
from mec_gym.util.hashing import GOLDEN, draw, mix, normal, uniform
from mec_gym.util.jit import bare, jit

_HALF = math.sqrt(0.5)


@jit
def _open_link(links: np.ndarray, link: int, site: int, shadow: float, bits: np.uint64) -> None:
    real, imaginary = normal(bits)
    links[a.REAL, link], links[a.IMAGINARY, link] = _HALF * real, _HALF * imaginary
    links[a.SITE, link], links[a.SHADOW, link] = site, shadow


@bare
def _set_mean(fixed: Fixed, links: np.ndarray, link: int, x: float, y: float) -> None:
    site = int(links[a.SITE, link])
    dx, dy = x - fixed.sites[site, 0], y - fixed.sites[site, 1]
    level = fixed.stations[site, a.GAIN_AT_ONE_METRE]
    links[a.MEAN_GAIN, link] = layout.mean_gain(level, dx, dy, links[a.SHADOW, link])


@jit
def place(fixed: Fixed, batch: Batch, env: int) -> None:
    """Put the devices where they start."""
    places, links, key = batch.places[env], batch.links[env], batch.clocks[env, 1]
    reach, spacing = links.shape[1] // len(places), fixed.model[a.SPACING]
    layout_key = key if fixed.model[a.LAYOUT_KEY] < 0 else int(fixed.model[a.LAYOUT_KEY])
    for k in range(len(places)):
        x, y, home = layout.spot(layout_key, k, 0, fixed.sites, spacing)
        places[k, a.X] = places[k, a.TO_X] = x
        places[k, a.Y] = places[k, a.TO_Y] = y
        places[k, a.LEG], places[k, a.HOME] = 0, home
        for r in range(reach):
            link, site = (
                k * reach + r,
                r if reach == len(fixed.sites) else fixed.neighbours[home, r],
            )
            shadow = layout.first_shadow(layout_key, 0, k, site)
            _open_link(links, link, site, shadow, draw(key, layout.FADING, -1, link))
            _set_mean(fixed, links, link, x, y)


@jit
def _hand_over(
    fixed: Fixed, own: np.ndarray, links: np.ndarray, k: int, reach: int, key: int, step: int
) -> None:
    """Follow a device to its nearest site. Links to sites that stay in reach keep their place."""
    start, home, least = -1, int(own[a.HOME]), np.inf
    while home != start:
        start = home
        for site in fixed.neighbours[start, :7]:
            distance = (own[a.X] - fixed.sites[site, 0]) ** 2 + (
                own[a.Y] - fixed.sites[site, 1]
            ) ** 2
            if distance < least:
                home, least = site, distance
    if home == own[a.HOME]:
        return
    own[a.HOME] = home
    wanted, held = fixed.neighbours[home, :reach], links[a.SITE, k * reach : (k + 1) * reach]
    for site in wanted:
        if site in held:
            continue
        r = 0
        while held[r] in wanted:
            r += 1
        bits = draw(key, layout.FADING, -1 - step, k * reach + r)
        _open_link(links, k * reach + r, site, layout.first_shadow(key, step, k, site), bits)


@jit
def move(fixed: Fixed, batch: Batch, env: int) -> None:
    """One step toward each device's waypoint. One that gets there takes a new one."""
    places, links = batch.places[env], batch.links[env]
    step, key, reach = batch.clocks[env, 0], batch.clocks[env, 1], links.shape[1] // len(places)
    for k in range(len(places)):
        metres = left = fixed.hardware[k, a.METRES_A_STEP]
        if metres == 0:
            continue
        own = places[k]
        for _ in range(100):  # Only an absurd speed passes more waypoints in a step.
            dx, dy = own[a.TO_X] - own[a.X], own[a.TO_Y] - own[a.Y]
            distance = math.sqrt(dx * dx + dy * dy)
            if distance > left:
                own[a.X] += dx * left / distance
                own[a.Y] += dy * left / distance
                break
            own[a.X], own[a.Y], own[a.LEG], left = (
                own[a.TO_X],
                own[a.TO_Y],
                own[a.LEG] + 1,
                left - distance,
            )
            own[a.TO_X], own[a.TO_Y], _ = layout.spot(
                key, k, int(own[a.LEG]), fixed.sites, fixed.model[a.SPACING]
            )
        if reach < len(fixed.sites):
            _hand_over(fixed, own, links, k, reach, key, step)
        kept = math.exp(-metres / layout.SHADOWING_DISTANCE_M)
        fresh = layout.SHADOWING_DB * math.sqrt(1 - kept * kept)
        for link in range(k * reach, (k + 1) * reach):
            drift = normal(draw(key, layout.DRIFT, step, link))[0]
            links[a.SHADOW, link] = kept * links[a.SHADOW, link] + fresh * drift
            _set_mean(fixed, links, link, own[a.X], own[a.Y])


@bare
def draw_step(
    fixed: Fixed, batch: Batch, env: int, gains_ahead: np.ndarray, arrivals_ahead: np.ndarray
) -> None:
    """Set the gains and arrivals of the step that the clock shows."""
    step, key, links = batch.clocks[env, 0], batch.clocks[env, 1], batch.links[env]
    real, imaginary, mean, gain = (
        links[a.REAL],
        links[a.IMAGINARY],
        links[a.MEAN_GAIN],
        links[a.GAIN],
    )
    if gains_ahead.shape[1]:
        for link in range(len(gain)):
            gain[link] = gains_ahead[env, step % (gains_ahead.shape[1] - PADDING), link]
    else:
        kept, first = fixed.model[a.CORRELATION], draw(key, layout.FADING, step, 0)
        fresh = math.sqrt((1 - kept * kept) / 2)
        for link in range(len(gain)):
            x, y = normal(mix(first + GOLDEN * np.uint64(link)))
            x, y = kept * real[link] + fresh * x, kept * imaginary[link] + fresh * y
            real[link], imaginary[link] = x, y
            gain[link] = max(mean[link] * (x * x + y * y), 1e-60)
    arrivals, first = batch.arrivals[env], draw(key, layout.ARRIVAL, step, 0)
    for k in range(len(arrivals)):
        if arrivals_ahead.shape[1]:
            arrivals[k] = arrivals_ahead[env, step % (arrivals_ahead.shape[1] - PADDING), k]
        else:
            arrivals[k] = (
                uniform(mix(first + GOLDEN * np.uint64(k))) < fixed.hardware[k, a.ARRIVAL_PROB]
            )
