"""The stages that a task passes through, each described once: its queue, work, rate and watts.

The step, the observation, the task log, the scene, the agents and the bound all go over `STAGES`,
and take a plan's times and joules from here. A new stage is an entry there and a part of `route`.
"""

import math
from typing import NamedTuple

import numpy as np

from mec_gym.split.fixed import Fixed
from mec_gym.util.jit import part
from mec_gym.util.simd import log


class Stage(NamedTuple):
    name: str  # in the columns of the task log and the fields of the state
    title: str  # in a scene
    joules_key: str  # in the info
    at_device: bool  # Each device has a queue of it; otherwise each station has.
    device_pays: bool  # Its joules are the device's; otherwise the server's.
    sends: bool  # Its work is bits, sent at the link's rate; otherwise it is seconds.


STAGES = (
    Stage("cpu", "CPU", "device_cpu_joules", at_device=True, device_pays=True, sends=False),
    Stage("uplink", "Uplink", "radio_joules", at_device=False, device_pays=True, sends=True),
    Stage("server", "Server", "server_joules", at_device=False, device_pays=False, sends=False),
)
CPU, UPLINK, SERVER = range(len(STAGES))
NUM_STAGES = len(STAGES)

# The same flags as arrays, which compiled code can read.
AT_DEVICE = np.array([stage.at_device for stage in STAGES])
DEVICE_PAYS = np.array([stage.device_pays for stage in STAGES])
SENDS = np.array([stage.sends for stage in STAGES])


class Plan(NamedTuple):
    """What a device has chosen for a task. The cut, speed and power are indices."""

    device: int
    cut: int
    station: int
    speed: int
    power: int


class Leg(NamedTuple):
    """A plan's part at one stage. A leg with no work is skipped."""

    work: float
    watts: float  # while it is served


@part
def route(fixed: Fixed, plan: Plan) -> tuple[Leg, ...]:
    """A plan's leg at each of `STAGES`."""
    device = fixed.devices[plan.device]
    cut = fixed.cuts[plan.device, plan.cut]
    station = fixed.stations[plan.station]

    speed = fixed.speeds[plan.speed]
    cpu_watts = device.device_base_watts + device.device_dynamic_watts * speed * speed * speed
    cpu = Leg(cut.device_s / speed, cpu_watts)

    radiated = fixed.powers[plan.power] * device.max_power_w
    uplink = Leg(cut.bits, device.radio_base_watts + radiated / fixed.amplifier_efficiency)

    slowness = 1.0 if device.server_was_measured else station.slowness
    server = Leg(cut.server_s * slowness, station.server_watts)
    return cpu, uplink, server


@part
def rate(fixed: Fixed, stage: int, plan: Plan, gain: float) -> float:
    """The work that a stage does in a second, when the plan's link has this gain."""
    if not SENDS[stage]:
        return 1.0
    radiated = fixed.powers[plan.power] * fixed.devices[plan.device].max_power_w
    snr = radiated * gain / fixed.snr_gap
    nats = snr * (1 - snr / 2) if snr < 1e-5 else log(1 + snr)
    return fixed.stations[plan.station].bandwidth_hz * nats * (1 / math.log(2))


@part
def energy_price(fixed: Fixed, stage: int, device: int, leg: Leg) -> float:
    """What the joules of one second of a leg cost."""
    if DEVICE_PAYS[stage]:
        return fixed.devices[device].device_energy_weight * leg.watts
    return fixed.server_energy_weight * leg.watts


@part
def first_queue(stage: int, num_devices: int, num_stations: int) -> int:
    """All queues are numbered in one row, stage by stage. `NUM_STAGES` gives their count."""
    first = 0
    for earlier in range(stage):
        first += num_devices if AT_DEVICE[earlier] else num_stations
    return first


@part
def queue_of(fixed: Fixed, stage: int, device: int, station: int) -> int:
    first = first_queue(stage, len(fixed.devices), len(fixed.stations))
    return first + (device if AT_DEVICE[stage] else station)


def queues_by_stage(num_devices: int, num_stations: int) -> dict[Stage, slice]:
    """Where each stage's queues are in the row of all."""
    edges = [first_queue(stage, num_devices, num_stations) for stage in range(NUM_STAGES + 1)]
    return {stage: slice(*edges[i : i + 2]) for i, stage in enumerate(STAGES)}


def count_queues(num_devices: int, num_stations: int) -> int:
    return first_queue(NUM_STAGES, num_devices, num_stations)
