"""The layout of actions and observations, and conversion to and from SI units."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mec_gym.core.config import MAX_ARRIVALS
from mec_gym.core.spaces import Entries, Spaces, checked_observations
from mec_gym.queues import physics, plans
from mec_gym.queues.config import MecConfig, rates_per_cpu, server_max_hz
from mec_gym.util import checks
from mec_gym.util.jit import inline, jit

_BELOW_ONE = 1 - 2.0**-25  # A queue observation rounds to 1 beyond some 1e7 tasks.


@dataclass(frozen=True)
class MecState:
    """The state at the start of a block. A batch has one more axis in front."""

    device_queue: np.ndarray  # (K,) cycles
    server_queue: float | np.ndarray  # cycles
    channel_gain: np.ndarray  # (K,) signal-to-noise ratio per watt
    arrivals: np.ndarray  # (K, n) tasks that arrive in each slot of this block


def describe(config: MecConfig, actions: str = "rates", devices_only: bool = False) -> Spaces:
    slots, most = config.slots_per_block, 1 if config.arrival_source is None else MAX_ARRIVALS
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
        device_low=(-1, 0, -physics.CHANNEL_BOUND) + (0,) * slots,
        device_high=(1, 1, physics.CHANNEL_BOUND) + (most,) * slots,
        device_action=device,
        server_entries=1,
        server_sees=(physics.OBS_QUEUE,),
        server_action=None if devices_only else server,
    )


@inline
def read_queue(observed: float, scale: float) -> float:
    """Tasks, from a queue's observation. `scale` is n for a device and K for the server."""
    observed = min(max(observed, -1.0), _BELOW_ONE)
    return scale * (1 + observed) / (1 - observed)


@inline
def read_device(row: np.ndarray, slots: int) -> tuple[float, float, int]:
    """The queue in tasks, the full-power SNR and the number of arrivals, from an observation."""
    head = min(max(row[physics.OBS_HEAD], 0.0), 1.0)
    rough = read_queue(row[physics.OBS_QUEUE], slots)
    channel = min(max(row[physics.OBS_CHANNEL], -physics.CHANNEL_BOUND), physics.CHANNEL_BOUND)
    arrivals = 0.0
    for slot in range(physics.OBS_ARRIVALS, physics.OBS_ARRIVALS + slots):
        arrivals += min(max(row[slot], 0.0), MAX_ARRIVALS)
    queue = max(np.rint(rough - head), 0.0) + head
    return queue, 10.0 ** (channel * physics.DB_PER_UNIT / 10), int(arrivals + 0.5)


@jit
def _read_all(
    observations: np.ndarray, count: int, slots: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    width = physics.OBS_ARRIVALS + slots
    queue, snr = np.empty((len(observations), count)), np.empty((len(observations), count))
    server = np.empty(len(observations))
    for i, row in enumerate(observations):
        server[i] = read_queue(row[count * width], count)
        for k in range(count):
            queue[i, k], snr[i, k], _ = read_device(row[k * width : (k + 1) * width], slots)
    return queue, snr, server


def decode_observation(config: MecConfig, observation: ArrayLike) -> MecState:
    """The state that a central observation, or a batch of them, shows."""
    spaces, slots = describe(config), config.slots_per_block
    values = checked_observations(observation, spaces.observation_size, spaces.description)
    queue, snr, server = _read_all(np.atleast_2d(values), config.num_devices, slots)
    pick = 0 if values.ndim == 1 else slice(None)
    return MecState(
        device_queue=queue[pick] * config.task_cycles,
        server_queue=server[pick] * config.task_cycles,
        channel_gain=snr[pick] / config.per_device("max_power_w"),
        arrivals=spaces.device_rows(values)[..., physics.OBS_ARRIVALS :][..., :slots].astype(
            np.int64
        ),
    )


def to_default(
    config: MecConfig, spaces: Spaces, observations: np.ndarray, actions: np.ndarray
) -> np.ndarray:
    """The rates and powers that a batch of actions stands for, in the states that were observed."""
    if spaces.actions == "rates" and not spaces.devices_only:
        return actions
    queue, snr, server = _read_all(observations, config.num_devices, config.slots_per_block)
    gain, rates = (
        snr / config.per_device("max_power_w"),
        np.empty((len(actions), describe(config).action.size)),
    )
    values = spaces.action.check("action", actions.astype(np.float64))
    model, hardware = physics.constants(config)
    plans.to_rates(
        *plans.form_constants(config, spaces.actions),
        model,
        physics.spread_over(hardware, len(actions)),
        queue.ravel(),
        gain.ravel(),
        server,
        values,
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
        budget = power / config.per_device("max_power_w") * (physics.POWER_RANGE - 1)
        own[..., rates] = np.log1p(budget) / np.log(physics.POWER_RANGE)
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
    values = checks.finite("action", checks.array("action", action))
    if values.shape[-1:] != (describe(config).action.size,):
        raise ValueError(
            f"action must have shape ({describe(config).action.size},), got {values.shape}"
        )
    device, power, server = split_shares(config, values)
    device = device * config.per_device("device_max_hz")[:, None]
    server = server * server_max_hz(config)
    budget = np.expm1(power * np.log(physics.POWER_RANGE)) / (physics.POWER_RANGE - 1)
    if not config.per_slot_rates:
        device, server = device[..., 0], server[..., 0]
    return device, budget * config.per_device("max_power_w"), server
