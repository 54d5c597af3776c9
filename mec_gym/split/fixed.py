"""What a configuration fixes, as the records that compiled code reads.

A station is a site's uplink and its server. A device has R links, one to each station in its reach.
"""

from typing import NamedTuple

import numpy as np

from mec_gym.networks import Network
from mec_gym.split import layout
from mec_gym.split.config import SplitConfig

FORMS = ("plan", "discrete", "continuous")
PLAN, DISCRETE, CONTINUOUS = range(len(FORMS))
NEXT_DOOR = 7  # a cell and the six around it

_DEVICE_FIELDS = (  # These have the names and the values of the configuration's.
    "arrival_prob",
    "deadline_s",
    "device_base_watts",
    "device_dynamic_watts",
    "max_power_w",
    "radio_base_watts",
    "latency_weight",
    "device_energy_weight",
    "drop_cost",
)
DEVICE = np.dtype(
    [
        *((name, np.float64) for name in _DEVICE_FIELDS),
        ("metres_a_step", np.float64),
        ("server_was_measured", np.bool_),  # Then its network takes as long on every server.
    ],
    align=True,
)
CUT = np.dtype(
    [
        ("device_s", np.float64),  # before the cut, at full speed
        ("bits", np.float64),
        ("server_s", np.float64),  # after the cut, on a server of mean speed
    ],
    align=True,
)
STATION = np.dtype(
    [
        ("x", np.float64),  # in metres
        ("y", np.float64),
        ("bandwidth_hz", np.float64),
        ("gain_at_one_metre_db", np.float64),
        ("slowness", np.float64),  # the mean server's speed over this one's
        ("server_watts", np.float64),
    ],
    align=True,
)


class Fixed(NamedTuple):
    devices: np.ndarray  # (K,) of DEVICE
    cuts: np.ndarray  # (K, cuts) of CUT
    stations: np.ndarray  # (M,) of STATION
    neighbours: np.ndarray  # (M, at least R): each site's nearest
    speeds: np.ndarray  # shares of the highest
    powers: np.ndarray
    reach: int  # R
    step_seconds: float
    snr_gap: float
    amplifier_efficiency: float
    server_energy_weight: float
    fading_correlation: float
    site_spacing_m: float
    layout_key: int  # -1 if each episode has a layout of its own
    form: int  # of the actions, as an index into FORMS


def _devices(config: SplitConfig, measured: list[bool]) -> np.ndarray:
    devices = np.zeros(config.num_devices, DEVICE)
    for name in _DEVICE_FIELDS:
        devices[name] = config.per_device(name)
    devices["metres_a_step"] = config.per_device("speed_mps") * config.step_seconds
    devices["server_was_measured"] = measured
    return devices


def _cuts(config: SplitConfig, networks: list[Network]) -> np.ndarray:
    server_speed = config.per_server("server_macs_per_s").mean()
    device_speeds = config.per_device("device_macs_per_s")
    cuts = np.zeros((config.num_devices, config.num_cuts), CUT)
    for own, network, device_speed in zip(cuts, networks, device_speeds, strict=True):
        macs = np.array(network.macs)
        on_server = np.array(network.server_seconds or macs / server_speed)
        own["device_s"] = network.device_seconds or macs / device_speed
        own["bits"] = network.bits
        own["server_s"] = on_server[-1] - on_server
    return cuts


def _stations(config: SplitConfig, sites: np.ndarray) -> np.ndarray:
    speeds = config.per_server("server_macs_per_s")
    stations = np.zeros(config.num_servers, STATION)
    stations["x"] = sites["x"]
    stations["y"] = sites["y"]
    stations["bandwidth_hz"] = config.bandwidths()
    stations["gain_at_one_metre_db"] = config.gains_at_one_metre_db()
    stations["slowness"] = speeds.mean() / speeds
    stations["server_watts"] = config.per_server("server_watts")
    return stations


def fix(config: SplitConfig, form: str = FORMS[PLAN]) -> Fixed:
    networks = config.networks()
    sites = layout.sites(config.num_servers, config.site_spacing_m)
    fading = None if config.gains_are_given else config.channel_source
    return Fixed(
        devices=_devices(config, [network.server_seconds is not None for network in networks]),
        cuts=_cuts(config, networks),
        stations=_stations(config, sites),
        neighbours=layout.neighbours(sites, max(config.reach, NEXT_DOOR)),
        speeds=np.array(config.speeds),
        powers=np.array(config.powers),
        reach=config.reach,
        step_seconds=config.step_seconds,
        snr_gap=config.snr_gap,
        amplifier_efficiency=config.amplifier_efficiency,
        server_energy_weight=config.server_energy_weight,
        fading_correlation=float(getattr(fading, "correlation", config.fading_correlation)),
        site_spacing_m=config.site_spacing_m,
        layout_key=-1 if config.layout_seed is None else layout.layout_key(config.layout_seed),
        form=FORMS.index(form),
    )
