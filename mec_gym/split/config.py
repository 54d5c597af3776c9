"""`SplitConfig`: every parameter of the split model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from mec_gym.core.config import MAX_DEVICES, SOURCE_FIELDS, Config, Source, plain
from mec_gym.networks import NETWORKS, Network, load_network
from mec_gym.sources.stochastic import GaussMarkovFading
from mec_gym.sources.traces import ArrivalTrace, ChannelTrace
from mec_gym.split import layout
from mec_gym.util import checks

Each = float | Sequence[float]  # one value, or one for each device or server
NetworkLike = str | PathLike[str] | Network | Mapping[str, Any]

MAX_LEVELS = 16  # of speeds, and of powers
MAX_DEADLINE_STEPS = 10_000
_NEW_LAYOUTS = "random"  # `layout_seed=None` in a file: TOML has no None
_USUAL_REACH = 8
_RADIO_FIELDS = (
    "site_spacing_m",
    "carrier_hz",
    "noise_figure_db",
    "speed_mps",
    "fading_correlation",
    "layout_seed",
)

# The ranges are far wider than anything physical, and narrow enough that no product overflows.
_WHOLE = {
    "num_devices": (1, MAX_DEVICES),
    "num_servers": (1, 10_000),
    "servers_in_reach": (1, 256),
    "num_cuts": (2, 256),
    "horizon": (1, 10**12),
    "layout_seed": (0, 2**63 - 1),
}
_SHARED = {
    "step_seconds": (1e-9, 1e6),
    "amplifier_efficiency": (1e-6, 1.0),
    "snr_gap": (1.0, 1e6),
    "site_spacing_m": (20.0, 1e5),
    "carrier_hz": (1e6, 1e12),
    "noise_figure_db": (0.0, 100.0),
    "fading_correlation": (0.0, 1.0),
    "server_energy_weight": (0.0, 1e15),
    "discount": (1e-9, 1 - 1e-9),
}
_PER_DEVICE = {
    "arrival_prob": (0.0, 1.0),
    "deadline_s": (1e-9, 1e9),
    "device_macs_per_s": (1.0, 1e30),
    "device_base_watts": (0.0, 1e9),
    "device_dynamic_watts": (0.0, 1e9),
    "max_power_w": (1e-12, 1e12),
    "radio_base_watts": (0.0, 1e9),
    "speed_mps": (0.0, 1e4),
    "latency_weight": (0.0, 1e15),
    "device_energy_weight": (0.0, 1e15),
    "drop_cost": (0.0, 1e15),
}
_PER_SERVER = {
    "server_macs_per_s": (1.0, 1e30),
    "server_watts": (0.0, 1e9),
    "bandwidth_hz": (1.0, 1e15),
}


@dataclass(frozen=True, kw_only=True)
class SplitConfig(Config):
    """The split model's parameters, in SI units. The defaults are the scenario ``cameras``.

    docs/split.md explains each field. Derive a variant with `dataclasses.replace`.
    """

    num_devices: int = 16
    num_servers: int = 2
    servers_in_reach: int = _USUAL_REACH
    network: NetworkLike | Sequence[NetworkLike] = (
        "alexnet",
        "resnet18",
        "mobilenet_v2",
        "resnet50",
    )
    num_cuts: int = 8
    step_seconds: float = 1 / 30
    arrival_prob: Each = 1 / 3
    deadline_s: Each = 0.15
    device_macs_per_s: Each = 2e10
    device_base_watts: Each = 0.5
    device_dynamic_watts: Each = 3.0
    server_macs_per_s: Each = 4e11
    server_watts: Each = 70.0
    bandwidth_hz: Each = 2e7
    max_power_w: Each = 0.2
    radio_base_watts: Each = 1.0
    amplifier_efficiency: float = 0.25
    snr_gap: float = 1.5
    speeds: Sequence[float] = (0.4, 0.6, 0.8, 1.0)
    powers: Sequence[float] = (0.1, 1.0)
    site_spacing_m: float = 200.0
    carrier_hz: float = 3.5e9
    noise_figure_db: float = 7.0
    speed_mps: Each = 0.0
    fading_correlation: float = 0.9
    latency_weight: Each = 10.0
    device_energy_weight: Each = 2.0
    server_energy_weight: float = 0.2
    drop_cost: Each = 3.0
    horizon: int = 1000
    discount: float = 0.99
    layout_seed: int | None = 0  # None: a new layout in each episode
    channel_source: Source | None = None  # None: path loss, shadowing and fading
    arrival_source: Source | None = None  # None: independent Bernoulli arrivals

    per_device_ranges = _PER_DEVICE

    def __post_init__(self) -> None:
        values = vars(self)  # Written to directly: the class is frozen.
        if isinstance(values["layout_seed"], str) and values["layout_seed"] == _NEW_LAYOUTS:
            values["layout_seed"] = None
        self._check_whole(_WHOLE, optional=["layout_seed"])
        self._check_numbers(_SHARED)
        self._check_numbers(_PER_DEVICE, "device")
        self._check_numbers(_PER_SERVER, "server")
        for name in ("speeds", "powers"):
            values[name] = _shares(name, values[name])
        values["network"] = _each(_network, self.network)
        if (longest := np.max(self.deadline_s)) > MAX_DEADLINE_STEPS * self.step_seconds:
            raise ValueError(
                f"deadline_s={longest:g} is over {MAX_DEADLINE_STEPS:,} steps of step_seconds="
                f"{self.step_seconds:g}; lower it, or make the steps longer"
            )
        self._check_sources()
        if self.gains_are_given and self.reach < self.num_servers:
            raise ValueError(
                f"a channel_source gives gains to all {self.num_servers} servers, but "
                f"servers_in_reach is {self.servers_in_reach}; raise it to num_servers"
            )

    @property
    def slots_per_block(self) -> int:
        return 1

    @property
    def slot_seconds(self) -> float:
        return self.step_seconds

    @property
    def reach(self) -> int:
        """How many servers a device chooses among."""
        return min(self.num_servers, self.servers_in_reach)

    @property
    def gains_are_given(self) -> bool:
        """Whether a source replaces the radio model. Gauss-Markov fading is a part of it."""
        source = self.channel_source
        return source is not None and type(source) is not GaussMarkovFading

    @property
    def gain_shape(self) -> tuple[int, ...]:
        return self.num_devices, self.num_servers

    def per_server(self, name: str) -> np.ndarray:
        """A per-server field as M floats."""
        value = getattr(self, checks.choice("per-server field", name, _PER_SERVER))
        return np.full(self.num_servers, value, dtype=np.float64)

    def bandwidths(self) -> np.ndarray:
        return self.per_server("bandwidth_hz")

    def gains_at_one_metre_db(self) -> np.ndarray:
        """Each server's signal-to-noise ratio per watt, before distance and shadowing."""
        return layout.gain_at_one_metre_db(self.carrier_hz, self.bandwidths(), self.noise_figure_db)

    def mean_gain(self) -> np.ndarray:
        """(K, M), where the devices start. With no `layout_seed`, for that of 0."""
        sites = layout.sites(self.num_servers, self.site_spacing_m)
        key = layout.layout_key(self.layout_seed or 0)
        return layout.starting_gains(
            key, self.num_devices, sites, self.site_spacing_m, self.gains_at_one_metre_db()
        )

    def _given_networks(self) -> tuple[Any, ...]:
        return self.network if isinstance(self.network, tuple) else (self.network,)

    def networks(self) -> list[Network]:
        """Each device's network, with `num_cuts` cuts."""
        given = self._given_networks()
        loaded = (own if isinstance(own, Network) else load_network(own) for own in given)
        reduced = [network.reduced(self.num_cuts) for network in loaded]
        return [reduced[k % len(reduced)] for k in range(self.num_devices)]

    def idle_fields(self) -> dict[str, str]:
        """A user's own source may read any field, so it makes none idle."""
        idle = {}
        given = self._given_networks()
        for role in ("device", "server"):
            times = [getattr(own, f"{role}_seconds", None) for own in given[: self.num_devices]]
            if all(times):
                idle[f"{role}_macs_per_s"] = f"the network has measured {role} times"
        if type(self.channel_source) is ChannelTrace:
            idle |= dict.fromkeys(_RADIO_FIELDS, "the ChannelTrace gives the gains")
        if type(self.channel_source) is GaussMarkovFading:
            idle["fading_correlation"] = "the GaussMarkovFading has its own correlation"
        if type(self.arrival_source) is ArrivalTrace:
            idle["arrival_prob"] = "the ArrivalTrace gives the arrivals"
        if self.num_servers < self.servers_in_reach and self.num_servers <= _USUAL_REACH:
            idle["servers_in_reach"] = f"there are only {self.num_servers} servers"
        if not np.any(self.server_watts):
            idle["server_energy_weight"] = "server_watts is 0"
        return idle

    def stored(self) -> dict[str, Any]:
        skipped = ("network", *SOURCE_FIELDS)
        values = plain({name: own for name, own in vars(self).items() if name not in skipped})
        network = _each(lambda own: own if isinstance(own, str) else own.to_dict(), self.network)
        values["network"] = list(network) if isinstance(network, tuple) else network
        return {"layout_seed": _NEW_LAYOUTS} | values

    @classmethod
    def restored(cls, values: dict[str, Any], folder: Path | None) -> dict[str, Any]:
        def locate(own: Any) -> Any:
            table = own if isinstance(own, dict) else {"name": own}
            name = table.get("name")
            if "macs" in table or not isinstance(name, str) or not Path(name).suffix:
                return own
            if folder is None:
                raise ValueError("a network names a file, where it must hold its values")
            return table | {"name": folder / Path(name.replace("\\", "/")).expanduser()}

        if "network" not in values:
            return values
        return values | {"network": _each(locate, values["network"])}


def _each(function: Any, value: Any) -> Any:
    if not isinstance(value, list | tuple):
        return function(value)
    if not value:
        raise ValueError("network is an empty list; give one network or more")
    return tuple(map(function, value))


def _network(value: Any) -> str | Network:
    """A bundled network's name, or else the values, so that a stored config needs no file."""
    if isinstance(value, Network) or (isinstance(value, str) and value in NETWORKS):
        return value
    if isinstance(value, str | PathLike):
        return load_network(value)
    if isinstance(value, Mapping) and "macs" in value:
        return Network.from_dict(value)
    if isinstance(value, Mapping) and "name" in value:
        return load_network(value["name"], **{k: v for k, v in value.items() if k != "name"})
    raise ValueError(
        "network must be a name, a file, a Network, a table with a name and options, or a list of "
        f"those, got {checks.brief(value)}"
    )


def _shares(name: str, value: Any) -> tuple[float, ...]:
    items = value.tolist() if isinstance(value, np.ndarray) else value
    if not isinstance(items, list | tuple) or not 1 <= len(items) <= MAX_LEVELS:
        raise ValueError(
            f"{name} must list 1 to {MAX_LEVELS} shares of the highest, got {checks.brief(value)}"
        )
    return tuple(checks.number(f"{name}[{i}]", item, 1e-9, 1.0) for i, item in enumerate(items))
