"""`MecConfig`: every parameter of the simulated system."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mec_gym.core.config import MAX_DEVICES, MAX_GAIN_DB, USUAL_SLOTS, Config, Source, block_seconds
from mec_gym.sources.stochastic import BurstyArrivals
from mec_gym.sources.traces.arrivals import ArrivalTrace
from mec_gym.sources.traces.channel import ChannelTrace
from mec_gym.util import checks

PerDevice = float | Sequence[float]

# The ranges are far wider than anything physical, and narrow enough that no product overflows.
_WHOLE = {
    "num_devices": (1, MAX_DEVICES),
    "slots_per_block": (1, 1000),
    "horizon": (1, 10**12),
    "layout_seed": (0, 2**63 - 1),
}
_SHARED = {
    "slot_seconds": (1e-9, 1e6),
    "task_cycles": (1.0, 1e20),
    "server_capacitance": (0.0, 1.0),
    "snr_gap": (1.0, 1e6),
    "cell_radius_m": (10.0, 1e7),
    "shadowing_db": (0.0, 100.0),
    "noise_dbw": (-300.0, 100.0),
    "task_bits": (1e-3, 1e20),
    "server_max_hz": (1.0, 1e30),
    "server_queue_weight": (0.0, 1e15),
    "server_energy_weight": (0.0, 1e15),
    "discount": (1e-9, 1 - 1e-9),
}
_PER_DEVICE = {
    "device_queue_weight": (0.0, 1e15),
    "device_energy_weight": (0.0, 1e15),
    "arrival_prob": (0.0, 1.0),
    "device_capacitance": (0.0, 1.0),
    "bandwidth_hz": (1.0, 1e15),
    "max_power_w": (1e-12, 1e12),
    "device_max_hz": (1.0, 1e30),
    "mean_gain_db": (-MAX_GAIN_DB, MAX_GAIN_DB),
}
_OPTIONAL = ("server_max_hz", "device_max_hz", "mean_gain_db")
_LAYOUT = ("cell_radius_m", "shadowing_db", "noise_dbw", "layout_seed")


@dataclass(frozen=True, kw_only=True)
class MecConfig(Config):
    """The system's parameters, in SI units. The defaults are the scenario ``paper``.

    A `PerDevice` field takes one value, or one per device. docs/model.md explains each field and
    says which values are the paper's. Derive a variant with `dataclasses.replace`.
    """

    num_devices: int = 4
    slots_per_block: int = USUAL_SLOTS
    slot_seconds: float = 0.1
    arrival_prob: PerDevice = 0.4
    task_cycles: float = 1e10
    device_capacitance: PerDevice = 1e-28
    server_capacitance: float = 1e-29
    bandwidth_hz: PerDevice = 1e6
    snr_gap: float = 1.5
    cell_radius_m: float = 200.0
    shadowing_db: float = 10.0
    noise_dbw: float = -174.0
    task_bits: float = 2e6
    max_power_w: PerDevice = 0.2
    device_max_hz: PerDevice | None = None  # None: one task a slot
    server_max_hz: float | None = None  # None: 1.25 tasks a step for each device
    device_queue_weight: PerDevice = 1.0
    server_queue_weight: float = 1.0
    device_energy_weight: PerDevice = 1e-3
    server_energy_weight: float = 1e-4
    discount: float = 0.99
    horizon: int = 1000
    layout_seed: int = 0
    mean_gain_db: PerDevice | None = None  # None: from the layout
    dynamics: str = "conserving"
    per_slot_rates: bool = False
    channel_source: Source | None = None  # None: independent exponential gains
    arrival_source: Source | None = None  # None: independent Bernoulli arrivals

    per_device_ranges = _PER_DEVICE

    def __post_init__(self) -> None:
        self._check_whole(_WHOLE)
        self._check_numbers(_SHARED, optional=_OPTIONAL)
        self._check_numbers(_PER_DEVICE, "device", _OPTIONAL)
        checks.choice("dynamics", self.dynamics, ("conserving", "printed"))
        vars(self)["per_slot_rates"] = checks.flag("per_slot_rates", self.per_slot_rates)
        self._check_sources()

    def per_device(self, name: str) -> np.ndarray:
        """A per-device field as K floats, with a default of None worked out."""
        if name == "mean_gain_db" and self.mean_gain_db is None:
            return layout(self)[1]
        if name == "device_max_hz" and self.device_max_hz is None:
            return np.full(self.num_devices, self.task_cycles / self.slot_seconds)
        return super().per_device(name)

    def mean_gain(self) -> np.ndarray:
        return 10.0 ** (self.per_device("mean_gain_db") / 10)

    def idle_fields(self) -> dict[str, str]:
        """Those that change no observation or reward. A user's own source may read any field."""
        idle = {}
        if self.slots_per_block == 1:
            idle["per_slot_rates"] = "a step has only one slot"
        return idle | _unused_weights(self) | _unused_by_arrivals(self) | _unused_by_gains(self)


def _unused_weights(config: MecConfig) -> dict[str, str]:
    idle = {}
    if not np.any(config.device_energy_weight):
        idle["device_capacitance"] = "device_energy_weight is 0"
        if type(config.channel_source) is ChannelTrace:
            idle["max_power_w"] = (
                "the ChannelTrace gives the channel at full power, and device_energy_weight is 0"
            )
    if config.server_energy_weight == 0:
        idle["server_capacitance"] = "server_energy_weight is 0"
    if config.server_capacitance == 0:
        idle["server_energy_weight"] = "server_capacitance is 0"
    devices_pay = np.multiply(config.device_energy_weight, config.device_capacitance).any()
    server_pays = config.server_energy_weight * config.server_capacitance > 0
    cycles_are_free = not (devices_pay or server_pays)
    if cycles_are_free and config.device_max_hz is None and config.server_max_hz is None:
        idle["task_cycles"] = "computing costs nothing, and the CPUs' limits grow with it"
    return idle


def _unused_by_arrivals(config: MecConfig) -> dict[str, str]:
    source = config.arrival_source
    if type(source) is ArrivalTrace:
        return {"arrival_prob": "the ArrivalTrace gives the arrivals"}
    if np.any(config.arrival_prob) or not (source is None or type(source) is BurstyArrivals):
        return {}
    unused = ["task_bits", "dynamics", "device_queue_weight", "server_queue_weight"]
    if config.channel_source is None:  # A trace of rates needs these two for its gains.
        unused += ["bandwidth_hz", "snr_gap"]
    if type(config.channel_source) is ChannelTrace:  # Otherwise it shows in the observed SNR.
        unused.append("max_power_w")
    return dict.fromkeys(unused, "arrival_prob is 0, so there are no tasks")


def _unused_by_gains(config: MecConfig) -> dict[str, str]:
    if type(config.channel_source) is ChannelTrace:
        return dict.fromkeys(("mean_gain_db", *_LAYOUT), "the ChannelTrace gives the gains")
    if config.mean_gain_db is not None:
        return dict.fromkeys(_LAYOUT, "mean_gain_db takes the place of the layout")
    return {}


def server_max_hz(config: MecConfig) -> float:
    if config.server_max_hz is not None:
        return config.server_max_hz
    return 1.25 * config.num_devices * config.task_cycles / block_seconds(config)


def rates_per_cpu(config: MecConfig) -> int:
    """How many action entries one CPU takes."""
    return config.slots_per_block if config.per_slot_rates else 1


def layout(config: MecConfig) -> tuple[np.ndarray, np.ndarray]:
    """Each device's position in metres (K, 2) and its mean gain in dB per watt (K,)."""
    # One row of draws for each device, so device k keeps its place when K grows.
    draws = np.random.default_rng(config.layout_seed).random((config.num_devices, 4))
    area, turn, size, phase = draws.T
    distance = np.sqrt(10.0**2 + area * (config.cell_radius_m**2 - 10.0**2))
    normal = np.sqrt(-2 * np.log1p(-size)) * np.cos(2 * np.pi * phase)  # Box-Muller
    shadow_db = config.shadowing_db * normal
    gain_db = -(30.6 + 37.6 * np.log10(distance)) + shadow_db - config.noise_dbw
    direction = np.column_stack([np.cos(2 * np.pi * turn), np.sin(2 * np.pi * turn)])
    return distance[:, None] * direction, gain_db.clip(-MAX_GAIN_DB, MAX_GAIN_DB)
