"""The arrays that the compiled step works on, for N environments of K devices and M servers.

A device has R links, one to each server in its reach. Link r of device k is number ``k * R + r``.
"""

from typing import NamedTuple

import numpy as np

from mec_gym.split import layout
from mec_gym.split.config import SplitConfig

# Entries of `model`.
(STEP, SNR_GAP, EFFICIENCY, SERVER_WEIGHT, CORRELATION, SPACING, LAYOUT_KEY, FORM) = range(8)
# Columns of `hardware`. MEASURED is 1 if the network's time on a server was measured.
(DEADLINE, BASE_WATTS, DYNAMIC_WATTS, MAX_POWER, RADIO_WATTS, LATENCY_WEIGHT) = range(6)
(ENERGY_WEIGHT, DROP_COST, MEASURED, ARRIVAL_PROB, METRES_A_STEP) = range(6, 11)
# Columns of `stations`. SLOWNESS is the mean server's speed over this one's.
(BANDWIDTH, SLOWNESS, SERVER_WATTS, GAIN_AT_ONE_METRE) = range(4)
# A task's stages, which are also the columns of `cuts`, and its two ends.
(CPU, UPLINK, SERVER, FINISHED, DROPPED) = range(5)
# Columns of `tasks`. Times count from the step's start. LEFT is what remains of the current stage.
(DEVICE, BORN, CUT, STATION, SPEED, POWER, LINK, STAGE, LEFT, READY, DUE, RATE) = range(12)
WAITED, SERVED, TASK_COLUMNS = 12, 15, 18  # The first two start a column for each stage.
# Rows of `links`. The fading is complex, with a mean square of 1.
(REAL, IMAGINARY, SHADOW, MEAN_GAIN, GAIN, SITE) = range(6)
# Columns of `places`: where a device is, its waypoint and that one's number, and its nearest site.
(X, Y, TO_X, TO_Y, LEG, HOME) = range(6)
# Columns of `books`: the last step's info, then the cut and server of the device's latest task.
INFO_KEYS = (
    *("cost", "task_seconds", "arrived", "finished", "dropped"),
    *("device_cpu_joules", "radio_joules", "server_joules"),
)
(COST, SECONDS, ARRIVED, DONE, LOST, JOULES) = range(6)  # JOULES starts a column for each stage.
LAST_CUT, LAST_STATION = 8, 9
# Columns of `backlogs`, in seconds: what is at each queue, and what is on its way there.
(AT_UPLINK, TO_UPLINK, AT_SERVER, TO_SERVER) = range(4)
# Columns of `counts`.
(LIVE, LOGGED) = range(2)

FORMS = ("plan", "discrete", "continuous")
PLAN, DISCRETE, CONTINUOUS = range(3)


class Fixed(NamedTuple):
    """What a configuration fixes."""

    model: np.ndarray
    hardware: np.ndarray  # (K, columns)
    cuts: np.ndarray  # (K, cuts, 3): seconds at full speed, bits, and seconds on the mean server
    stations: np.ndarray  # (M, columns)
    sites: np.ndarray  # (M, 2), in metres
    neighbours: np.ndarray  # (M, at least R): each site's nearest
    speeds: np.ndarray
    powers: np.ndarray


class Batch(NamedTuple):
    """What changes. Each has a first axis of N."""

    clocks: np.ndarray  # (2,): the step's number, and the episode's random key
    places: np.ndarray  # (K, columns)
    links: np.ndarray  # (rows, K * R)
    arrivals: np.ndarray  # (K,): the tasks of the coming step
    tasks: np.ndarray  # (room, columns): those under way, in the order in which they win ties
    log: np.ndarray  # (room, columns): those that have ended; no room unless they are tracked
    counts: np.ndarray  # (2,)
    books: np.ndarray  # (K, columns)
    cpus: np.ndarray  # (K,): backlogs in seconds
    backlogs: np.ndarray  # (M, 4)


def cut_table(config: SplitConfig) -> tuple[np.ndarray, np.ndarray]:
    """`Fixed.cuts`, and whether each device's server times were measured."""
    networks, mean_speed = config.networks(), config.per_server("server_macs_per_s").mean()
    table = np.empty((config.num_devices, config.num_cuts, 3))
    for own, network, speed in zip(
        table, networks, config.per_device("device_macs_per_s"), strict=True
    ):
        macs = np.array(network.macs)
        before = np.array(network.server_seconds or macs / mean_speed)
        own[:, CPU], own[:, UPLINK] = network.device_seconds or macs / speed, network.bits
        own[:, SERVER] = before[-1] - before
    return table, np.array([network.server_seconds is not None for network in networks])


def fixed(config: SplitConfig, form: str = FORMS[0]) -> Fixed:
    cuts, measured = cut_table(config)
    own, speeds = config.per_device, config.per_server("server_macs_per_s")
    hardware = [
        *map(own, ("deadline_s", "device_base_watts", "device_dynamic_watts", "max_power_w")),
        *map(own, ("radio_base_watts", "latency_weight", "device_energy_weight", "drop_cost")),
        *(measured, own("arrival_prob"), own("speed_mps") * config.step_seconds),
    ]
    stations = [config.bandwidths(), speeds.mean() / speeds, config.per_server("server_watts")]
    source = None if config.gains_are_given else config.channel_source
    model = [
        *(config.step_seconds, config.snr_gap, config.amplifier_efficiency),
        *(config.server_energy_weight, getattr(source, "correlation", config.fading_correlation)),
        config.site_spacing_m,
        -1 if config.layout_seed is None else layout.layout_key(config.layout_seed),
        FORMS.index(form),
    ]
    sites = layout.sites(config.num_servers, config.site_spacing_m)
    return Fixed(
        np.array(model, float),
        np.column_stack(hardware),
        cuts,
        np.column_stack([*stations, config.gains_at_one_metre_db()]),
        sites,
        layout.neighbours(sites, max(config.reach, 7)),  # A cell has six next to it.
        np.array(config.speeds),
        np.array(config.powers),
    )
