"""Which configurations the bound covers, and what it says of the others."""

from collections.abc import Iterator
from contextlib import contextmanager

from mec_agents.core.bound import NoBoundError
from mec_agents.queues import hardware
from mec_agents.queues.bounds.channel_bins import binned
from mec_agents.queues.bounds.device_solver import TooLargeError
from mec_agents.queues.bounds.gain_ladder import Family
from mec_agents.queues.hardware import Server
from mec_gym import MecConfig

_MAX_KINDS = 2000


def check_assumptions(config: MecConfig) -> None:
    if config.dynamics != "conserving":
        raise NoBoundError(
            "no bound for dynamics='printed': it assumes that offloaded work leaves the device; "
            "use dynamics='conserving'"
        )
    if config.channel_source is not None or config.arrival_source is not None:
        raise NoBoundError(
            "no bound with a channel_source or arrival_source: it assumes independent draws"
        )


def check_system(families: list[Family], server: Server) -> None:
    if len(families) > _MAX_KINDS:
        raise NoBoundError(
            f"no bound for {len(families):,} kinds of device: the limit is {_MAX_KINDS:,}, as "
            "devices that differ in more than their mean gain are solved apart"
        )
    _check_weights(families, server)
    _check_load(families, server)


def _check_weights(families: list[Family], server: Server) -> None:
    least = min(family.kind.device.queue_weight for family in families)
    for name, weight in ("device", least), ("server", server.queue_weight):
        if weight == 0:
            raise NoBoundError(
                f"no bound with {name}_queue_weight=0: work could wait for ever at no cost"
            )


def _check_load(families: list[Family], server: Server) -> None:
    forced = 0.0
    for family in sorted(families, key=lambda family: family.members[0]):
        device, prob = family.kind
        weakest = binned(device, family.snrs[0], 16)
        carried = weakest.chances @ [hardware.largest_share(device, s) for s in weakest.means]
        load = prob * device.slots
        limit = device.max_tasks + carried
        if load >= limit:
            raise NoBoundError(
                f"no bound: device {family.members[0]} is overloaded, with {load:.3g} tasks a "
                f"step against at most {limit:.3g} computed and sent; lower arrival_prob or raise "
                "device_max_hz"
            )
        forced += len(family.members) * max(load - device.max_tasks, 0.0)
    if forced >= server.max_tasks:
        raise server_overload(forced, server)


def server_overload(load: float, server: Server) -> NoBoundError:
    return NoBoundError(
        f"no bound: the server is overloaded, with at least {load:.3g} tasks a step against "
        f"{server.max_tasks:.3g}; lower arrival_prob or raise server_max_hz"
    )


@contextmanager
def naming_overload(family: Family, position: int) -> Iterator[None]:
    try:
        yield
    except TooLargeError as error:
        raise NoBoundError(
            f"no bound: device {family.members[position]} is overloaded or too near it ({error}); "
            "lower arrival_prob or raise device_max_hz"
        ) from None
