"""The layout of actions and observations, and conversion to and from SI units."""

from dataclasses import dataclass

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike

from mec_gym import _checks, _physics
from mec_gym._config import MecConfig, rates_per_cpu, server_max_hz
from mec_gym._jit import inline, jit

MAX_ARRIVALS = 255  # tasks in one slot, from an arrival source
SERVER = "server"
_BELOW_ONE = 1 - 2.0**-25  # A queue observation rounds to 1 beyond some 1e7 tasks.


@dataclass(frozen=True)
class MecState:
    """The state at the start of a block. A batch has one more axis in front."""

    device_queue: np.ndarray  # (K,) cycles
    server_queue: float | np.ndarray  # cycles
    channel_gain: np.ndarray  # (K,) signal-to-noise ratio per watt
    arrivals: np.ndarray  # (K, n) tasks that arrive in each slot of this block


def agent_names(config: MecConfig) -> list[str]:
    return [*(f"wd_{k}" for k in range(config.num_devices)), SERVER]


def device_width(config: MecConfig) -> int:
    """The length of one device's observation."""
    return _physics.OBS_ARRIVALS + config.slots_per_block


def observation_size(config: MecConfig) -> int:
    return config.num_devices * device_width(config) + 1


def action_size(config: MecConfig) -> int:
    return config.num_devices * (rates_per_cpu(config) + 1) + rates_per_cpu(config)


def unit_box(size: int) -> Box:
    return Box(-1.0, 1.0, (size,), np.float32)


def device_space(config: MecConfig) -> Box:
    slots, most = config.slots_per_block, 1 if config.arrival_source is None else MAX_ARRIVALS
    low = np.array([-1, 0, -_physics.CHANNEL_BOUND] + [0] * slots, np.float32)
    high = np.array([1, 1, _physics.CHANNEL_BOUND] + [most] * slots, np.float32)
    return Box(low, high)


def central_space(config: MecConfig) -> Box:
    device, one = device_space(config), np.float32(1)
    return Box(
        np.append(np.tile(device.low, config.num_devices), -one),
        np.append(np.tile(device.high, config.num_devices), one),
    )


def server_columns(config: MecConfig) -> np.ndarray:
    """Where the server's observation, its own queue and then the devices', is in the central."""
    queues = np.arange(config.num_devices) * device_width(config) + _physics.OBS_QUEUE
    return np.append(observation_size(config) - 1, queues)


def device_rows(config: MecConfig, observation: np.ndarray) -> np.ndarray:
    """The devices' observations (..., K, 3 + n) within central ones."""
    return observation[..., :-1].reshape(*observation.shape[:-1], config.num_devices, -1)


def checked_observations(observation: ArrayLike, size: int, owner: str) -> np.ndarray:
    """One observation or a batch of them, as float64."""
    values = _checks.array("observation", observation)
    if values.ndim not in (1, 2) or values.shape[-1] != size or not len(values):
        raise ValueError(
            f"the observation has shape {values.shape}, but {owner} needs ({size},) or "
            f"(batch, {size}); use an environment with the same num_devices and slots_per_block"
        )
    return _checks.finite("observation", values)


def system_name(config: MecConfig) -> str:
    return f"K={config.num_devices} devices and n={config.slots_per_block} slots"


@inline
def read_queue(observed: float, scale: float) -> float:
    """Tasks, from a queue's observation. `scale` is n for a device and K for the server."""
    observed = min(max(observed, -1.0), _BELOW_ONE)
    return scale * (1 + observed) / (1 - observed)


@inline
def read_device(row: np.ndarray) -> tuple[float, float, int]:
    """The queue in tasks, the full-power SNR and the number of arrivals, from an observation."""
    head = min(max(row[_physics.OBS_HEAD], 0.0), 1.0)
    rough = read_queue(row[_physics.OBS_QUEUE], len(row) - _physics.OBS_ARRIVALS)
    channel = min(max(row[_physics.OBS_CHANNEL], -_physics.CHANNEL_BOUND), _physics.CHANNEL_BOUND)
    arrivals = 0.0
    for slot in range(_physics.OBS_ARRIVALS, len(row)):
        arrivals += min(max(row[slot], 0.0), MAX_ARRIVALS)
    queue = max(np.rint(rough - head), 0.0) + head
    return queue, 10.0 ** (channel * _physics.DB_PER_UNIT / 10), int(arrivals + 0.5)


@jit
def _read_all(observations: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    width = (observations.shape[1] - 1) // count
    queue, snr = np.empty((len(observations), count)), np.empty((len(observations), count))
    server = np.empty(len(observations))
    for i, row in enumerate(observations):
        server[i] = read_queue(row[-1], count)
        for k in range(count):
            queue[i, k], snr[i, k], _ = read_device(row[k * width : (k + 1) * width])
    return queue, snr, server


def decode_observation(config: MecConfig, observation: ArrayLike) -> MecState:
    """The state that a central observation, or a batch of them, shows."""
    values = checked_observations(observation, observation_size(config), system_name(config))
    queue, snr, server = _read_all(np.atleast_2d(values), config.num_devices)
    pick = 0 if values.ndim == 1 else slice(None)
    return MecState(
        device_queue=queue[pick] * config.task_cycles,
        server_queue=server[pick] * config.task_cycles,
        channel_gain=snr[pick] / config.per_device("max_power_w"),
        arrivals=device_rows(config, values)[..., _physics.OBS_ARRIVALS :].astype(np.int64),
    )


def _quantity(name: str, value: ArrayLike) -> np.ndarray:
    return _checks.within(name, _checks.array(name, value), 0.0, np.inf)


def encode_action(
    config: MecConfig, device_hz: ArrayLike, power_w: ArrayLike, server_hz: ArrayLike
) -> np.ndarray:
    """The central action for CPU rates in hertz and power budgets in watts.

    `device_hz` and `power_w` broadcast to (K,), and `server_hz` is one number; all may have a batch
    axis in front. With `per_slot_rates`, the rates are (K, n) and (n,), or without the n for one
    rate in all slots. A value above its limit is clipped.
    """
    count, rates = config.num_devices, rates_per_cpu(config)
    device = _quantity("device_hz", device_hz)
    power, server = _quantity("power_w", power_w), _quantity("server_hz", server_hz)
    shapes = device.shape, power.shape, server.shape
    if not config.per_slot_rates or device.ndim < 2:
        device = device[..., None]
    if not config.per_slot_rates or server.ndim < 1:
        server = server[..., None]
    try:
        batch = np.broadcast_shapes(device.shape[:-2], power.shape[:-1], server.shape[:-1])
        own = np.empty((*batch, count, rates + 1))
        own[..., :rates] = device / config.per_device("device_max_hz")[:, None]
        budget = power / config.per_device("max_power_w") * (_physics.POWER_RANGE - 1)
        own[..., rates] = np.log1p(budget) / np.log(_physics.POWER_RANGE)
        server = np.broadcast_to(server / server_max_hz(config), (*batch, rates))
    except ValueError:
        wanted = ((count, rates), (count,), (rates,)) if rates > 1 else ((count,), (count,), ())
        raise ValueError(
            f"device_hz, power_w and server_hz have shapes {shapes}; give them as {wanted}"
        ) from None
    shares = np.concatenate([own.reshape(*batch, -1), server], axis=-1)
    return (2 * np.minimum(shares, 1.0) - 1).astype(np.float32)


def split_shares(config: MecConfig, action: np.ndarray) -> tuple[np.ndarray, ...]:
    """An action's entries on [0, 1]: device CPUs (..., K, R), powers (..., K), server (..., R)."""
    rates = rates_per_cpu(config)
    shares = (action.clip(-1, 1) + 1) / 2
    own = shares[..., :-rates].reshape(*action.shape[:-1], config.num_devices, rates + 1)
    return own[..., :rates], own[..., rates], shares[..., -rates:]


def decode_action(
    config: MecConfig, action: ArrayLike
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`(device_hz, power_w, server_hz)` of a central action: the inverse of `encode_action`."""
    values = _checks.finite("action", _checks.array("action", action))
    if values.shape[-1:] != (action_size(config),):
        raise ValueError(f"action must have shape ({action_size(config)},), got {values.shape}")
    device, power, server = split_shares(config, values)
    device = device * config.per_device("device_max_hz")[:, None]
    server = server * server_max_hz(config)
    budget = np.expm1(power * np.log(_physics.POWER_RANGE)) / (_physics.POWER_RANGE - 1)
    if not config.per_slot_rates:
        device, server = device[..., 0], server[..., 0]
    return device, budget * config.per_device("max_power_w"), server
