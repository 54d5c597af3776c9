"""The layout of actions and observations, and conversion to and from SI units."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mec_gym.core.config import MAX_ARRIVALS
from mec_gym.core.spaces import Entries, Spaces, checked_observations
from mec_gym.queues import plans
from mec_gym.queues.arrays import Devices, shared_of, tiled_hardware
from mec_gym.queues.config import MecConfig, rates_per_cpu, server_max_hz
from mec_gym.queues.observations import CHANNEL_BOUND, OBS_ARRIVALS, OBS_QUEUE, read_observations
from mec_gym.queues.physics import POWER_RANGE
from mec_gym.util import checks


@dataclass(frozen=True)
class MecState:
    """The state at the start of a step. A batch has one more axis in front."""

    device_queue: np.ndarray  # (K,) cycles
    server_queue: float | np.ndarray  # cycles
    channel_gain: np.ndarray  # (K,) signal-to-noise ratio per watt
    arrivals: np.ndarray  # (K, n) tasks that arrive in each slot of this step


def describe(config: MecConfig, actions: str = "rates", devices_only: bool = False) -> Spaces:
    slots = config.slots_per_block
    most_arrivals = 1 if config.arrival_source is None else MAX_ARRIVALS
    rates = rates_per_cpu(config)
    device, server = {
        "rates": (Entries(rates + 1), Entries(rates)),
        "plan": (Entries(2), Entries(1)),
        "discrete": (
            Entries(1, (plans.count_levels(config) * plans.SEND_LEVELS,)),
            Entries(1, (plans.SERVER_LEVELS,)),
        ),
    }[actions]
    return Spaces(
        actions=actions,
        devices_only=devices_only,
        description=f"K={config.num_devices} devices and n={slots} slots",
        num_devices=config.num_devices,
        device_low=(-1, 0, -CHANNEL_BOUND) + (0,) * slots,
        device_high=(1, 1, CHANNEL_BOUND) + (most_arrivals,) * slots,
        device_action=device,
        server_entries=1,
        server_sees=(OBS_QUEUE,),
        server_action=None if devices_only else server,
    )


def decode_observation(config: MecConfig, observation: ArrayLike) -> MecState:
    """The state that a central observation, or a batch of them, shows."""
    spaces = describe(config)
    values = checked_observations(observation, spaces.observation_size, spaces.description)
    queues, snrs, servers = read_observations(
        np.atleast_2d(values), config.num_devices, config.slots_per_block
    )
    envs = 0 if values.ndim == 1 else slice(None)
    return MecState(
        device_queue=queues[envs] * config.task_cycles,
        server_queue=servers[envs] * config.task_cycles,
        channel_gain=snrs[envs] / config.per_device("max_power_w"),
        arrivals=spaces.device_rows(values)[..., OBS_ARRIVALS:].astype(np.int64),
    )


def to_default(
    config: MecConfig, spaces: Spaces, observations: np.ndarray, actions: np.ndarray
) -> np.ndarray:
    """The rates and powers that a batch of actions stands for, in the states that were observed."""
    if spaces.actions == "rates" and not spaces.devices_only:
        return actions
    queues, snrs, servers = read_observations(
        observations, config.num_devices, config.slots_per_block
    )
    device_rows = np.empty((len(Devices._fields), queues.size))
    devices = Devices(*device_rows)
    devices.queue[:] = queues.ravel()
    devices.gain[:] = (snrs / config.per_device("max_power_w")).ravel()
    rates = np.empty((len(actions), describe(config).action.size))
    plans.to_rates(
        *plans.form_constants(config, spaces.actions),
        shared_of(config),
        tiled_hardware(config, len(actions)),
        device_rows,
        servers,
        spaces.action.check("action", actions.astype(np.float64)),
        rates,
    )
    # Rounded up, so that no sliver of a task is left behind.
    rounded = rates.astype(np.float32)
    return np.where(rounded < rates, np.nextafter(rounded, np.float32(1)), rounded)


def _quantity(name: str, value: ArrayLike) -> np.ndarray:
    return checks.within(name, checks.array(name, value), 0.0, np.inf)


def encode_action(
    config: MecConfig, device_hz: ArrayLike, power_w: ArrayLike, server_hz: ArrayLike
) -> np.ndarray:
    """The central action for CPU rates in hertz and power budgets in watts.

    `device_hz` and `power_w` broadcast to (K,), and `server_hz` is one number; all may have a batch
    axis in front. With `per_slot_rates`, the rates are (K, n) and (n,), or without the n for one
    rate in all slots. A value above its limit is clipped.
    """
    count = config.num_devices
    rates = rates_per_cpu(config)
    device = _quantity("device_hz", device_hz)
    power = _quantity("power_w", power_w)
    server = _quantity("server_hz", server_hz)
    shapes = device.shape, power.shape, server.shape
    if not config.per_slot_rates or device.ndim < 2:
        device = device[..., None]
    if not config.per_slot_rates or server.ndim < 1:
        server = server[..., None]
    try:
        batch = np.broadcast_shapes(device.shape[:-2], power.shape[:-1], server.shape[:-1])
        by_device = np.empty((*batch, count, rates + 1))
        by_device[..., :rates] = device / config.per_device("device_max_hz")[:, None]
        budget = power / config.per_device("max_power_w") * (POWER_RANGE - 1)
        by_device[..., rates] = np.log1p(budget) / np.log(POWER_RANGE)
        server = np.broadcast_to(server / server_max_hz(config), (*batch, rates))
    except ValueError:
        wanted = ((count, rates), (count,), (rates,)) if rates > 1 else ((count,), (count,), ())
        raise ValueError(
            f"device_hz, power_w and server_hz have shapes {shapes}; give them as {wanted}"
        ) from None
    shares = np.concatenate([by_device.reshape(*batch, -1), server], axis=-1)
    return (2 * np.minimum(shares, 1.0) - 1).astype(np.float32)


def split_shares(config: MecConfig, action: np.ndarray) -> tuple[np.ndarray, ...]:
    """An action's entries on [0, 1]: device CPUs (..., K, R), powers (..., K), server (..., R)."""
    rates = rates_per_cpu(config)
    shares = (action.clip(-1, 1) + 1) / 2
    by_device = shares[..., :-rates].reshape(*action.shape[:-1], config.num_devices, rates + 1)
    return by_device[..., :rates], by_device[..., rates], shares[..., -rates:]


def decode_action(
    config: MecConfig, action: ArrayLike
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`(device_hz, power_w, server_hz)` of a central action: the inverse of `encode_action`."""
    values = checks.finite("action", checks.array("action", action))
    size = describe(config).action.size
    if values.shape[-1:] != (size,):
        raise ValueError(f"action must have shape ({size},), got {values.shape}")
    device, power, server = split_shares(config, values)
    device = device * config.per_device("device_max_hz")[:, None]
    server = server * server_max_hz(config)
    budget = np.expm1(power * np.log(POWER_RANGE)) / (POWER_RANGE - 1)
    if not config.per_slot_rates:
        device = device[..., 0]
        server = server[..., 0]
    return device, budget * config.per_device("max_power_w"), server
