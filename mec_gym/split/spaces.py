"""The layout of the split model's observations and actions.

Times and sizes are observed as ``log(1 + x / unit)``, which is of order one and can be undone. The
unit of time is a step, and that of size is what the mean band carries in a step at 1 bit/s/Hz.
"""

import math
from dataclasses import dataclass

import numpy as np

from mec_gym.core.config import MAX_ARRIVALS
from mec_gym.core.spaces import Entries, Spaces
from mec_gym.split import arrays as a
from mec_gym.split.arrays import Batch, Fixed
from mec_gym.split.config import SplitConfig
from mec_gym.util.jit import bare, inline, jit
from mec_gym.util.simd import log_in_place

# A device's observation: these, then `PER_LINK` entries for each server in reach, then its deadline
# and three entries for each cut, as in `Fixed.cuts`.
(NEW_TASKS, CPU_BACKLOG, FIRST_LINK) = range(3)
# A link's entries. BACKLOGS starts the four columns of `Batch.backlogs`.
SNR, BACKLOGS, NUMBER, PER_LINK = 0, 1, 5, 6
DB_PER_UNIT, SNR_BOUND, LOG_BOUND = 50.0, 4.0, 12.0


@dataclass(frozen=True)
class SplitState:
    """The state at the start of a step. A batch has one more axis in front."""

    position_m: np.ndarray  # (K, 2)
    servers: np.ndarray  # (K, R): those in each device's reach; with R = M, all in order
    channel_gain: np.ndarray  # (K, R) signal-to-noise ratio per watt, to those
    arrivals: np.ndarray  # (K, 1) tasks that have just arrived
    cpu_backlog_s: np.ndarray  # (K,)
    uplink_backlog_s: np.ndarray  # (M,), at this step's gains
    server_backlog_s: np.ndarray  # (M,)
    under_way: int | np.ndarray  # tasks


def plan_levels(config: SplitConfig) -> tuple[int, int, int, int]:
    return config.num_cuts, config.reach, len(config.speeds), len(config.powers)


def describe(config: SplitConfig, actions: str = "plan", devices_only: bool = False) -> Spaces:
    levels, rest = plan_levels(config), 1 + 3 * config.num_cuts
    most = 1 if config.arrival_source is None else MAX_ARRIVALS
    return Spaces(
        description=f"K={config.num_devices} devices, {config.reach} servers in reach and "
        f"{config.num_cuts} cuts",
        actions=actions,
        devices_only=devices_only,
        num_devices=config.num_devices,
        device_low=(0, 0, *(-SNR_BOUND, 0, 0, 0, 0, 0) * config.reach, *(0,) * rest),
        device_high=(
            most,
            LOG_BOUND,
            *(SNR_BOUND, *(LOG_BOUND,) * 4, 1) * config.reach,
            *(LOG_BOUND,) * rest,
        ),
        device_action={
            "plan": Entries(4, levels),
            "discrete": Entries(1, (math.prod(levels),)),
            "continuous": Entries(4),
        }[actions],
    )


def constant_entries(fixed: Fixed) -> np.ndarray:
    """The end of each device's observation, which never changes: its deadline and its cuts."""
    step = fixed.model[a.STEP]
    cuts = fixed.cuts / (step, step * fixed.stations[:, a.BANDWIDTH].mean(), step)
    values = np.column_stack([fixed.hardware[:, a.DEADLINE] / step, cuts.reshape(len(cuts), -1)])
    return np.minimum(np.log1p(values), LOG_BOUND).astype(np.float32)


@inline
def scratch_for(fixed: Fixed, batch: Batch) -> np.ndarray:
    return np.empty(batch.links.shape[2] + len(fixed.hardware) + 4 * len(fixed.stations))


@bare
def write_observation(
    fixed: Fixed,
    batch: Batch,
    env: int,
    constant: np.ndarray,
    scratch: np.ndarray,
    observations: np.ndarray,
) -> None:
    links, count, servers = batch.links[env], len(fixed.hardware), len(fixed.stations)
    cpus = links.shape[1]
    reach, stations, per_step = cpus // count, cpus + count, 1 / fixed.model[a.STEP]
    for k in range(count):
        scratch[np.uint64(cpus + k)] = 1 + batch.cpus[env, k] * per_step
        for r in range(reach):
            link = np.uint64(k * reach + r)
            scratch[link] = links[a.GAIN, link] * fixed.hardware[k, a.MAX_POWER]
    for m in range(servers):
        for j in range(4):
            scratch[np.uint64(stations + 4 * m + j)] = 1 + batch.backlogs[env, m, j] * per_step
    log_in_place(scratch)
    out, at = observations[env], 0
    for k in range(count):
        out[np.uint64(at + NEW_TASKS)] = batch.arrivals[env, k]
        out[np.uint64(at + CPU_BACKLOG)] = min(scratch[np.uint64(cpus + k)], LOG_BOUND)
        at += FIRST_LINK
        for r in range(reach):
            link = np.uint64(k * reach + r)
            site, snr = links[a.SITE, link], scratch[link] * (10 / math.log(10) / DB_PER_UNIT)
            out[np.uint64(at + SNR)] = min(max(snr, -SNR_BOUND), SNR_BOUND)
            for j in range(4):
                out[np.uint64(at + BACKLOGS + j)] = min(
                    scratch[np.uint64(stations + 4 * int(site) + j)], LOG_BOUND
                )
            out[np.uint64(at + NUMBER)] = site / servers
            at += PER_LINK
        for j in range(constant.shape[1]):
            out[np.uint64(at + j)] = constant[k, j]
        at += constant.shape[1]


@jit
def observe(fixed: Fixed, batch: Batch, constant: np.ndarray, observations: np.ndarray) -> None:
    scratch = scratch_for(fixed, batch)
    for env in range(len(observations)):
        write_observation(fixed, batch, env, constant, scratch, observations)


@bare
def read_seconds(observed: float, step: float) -> float:
    return step * math.expm1(min(max(observed, 0.0), LOG_BOUND))


@bare
def read_snr(observed: float) -> float:
    """At full power."""
    return math.exp(min(max(observed, -SNR_BOUND), SNR_BOUND) * (DB_PER_UNIT * math.log(10) / 10))


@bare
def read_station(observed: float, servers: int) -> int:
    return min(int(min(max(observed, 0.0), 1.0) * servers + 0.5), servers - 1)


@bare
def _level(value: float, levels: int) -> int:
    return min(int(0.5 * (min(max(np.float64(value), -1.0), 1.0) + 1.0) * levels), levels - 1)


@bare
def read_plan(
    fixed: Fixed, reach: int, actions: np.ndarray, env: int, k: int
) -> tuple[int, int, int, int]:
    """Device k's cut, link, speed and power, from central actions in the simulator's form."""
    speeds, powers = len(fixed.speeds), len(fixed.powers)
    if fixed.model[a.FORM] == a.DISCRETE:
        rest, power = divmod(int(actions[env, k]), powers)
        rest, speed = divmod(rest, speeds)
        return rest // reach, rest % reach, speed, power
    cut, r = actions[env, 4 * k], actions[env, 4 * k + 1]
    pace, level = actions[env, 4 * k + 2], actions[env, 4 * k + 3]
    if fixed.model[a.FORM] == a.PLAN:
        return int(cut), int(r), int(pace), int(level)
    return (
        _level(cut, fixed.cuts.shape[1]),
        _level(r, reach),
        _level(pace, speeds),
        _level(level, powers),
    )


def to_default(
    config: SplitConfig, spaces: Spaces, observations: np.ndarray, actions: np.ndarray
) -> np.ndarray:
    """Plans as indices, for a batch of actions in any form."""
    levels = plan_levels(config)
    if spaces.actions == "discrete":
        plans = np.stack(np.unravel_index(actions.astype(np.int64), levels), axis=-1)
    else:
        plans = actions.reshape(len(actions), -1, 4)
    if spaces.actions == "continuous":
        plans = np.minimum(
            (plans.astype(float).clip(-1, 1) + 1) / 2 * levels, np.subtract(levels, 1)
        )
    return plans.astype(np.int64).reshape(len(actions), -1)
