"""What a user should know of a configuration before trusting its results."""

import numpy as np

from mec_gym.split import stages
from mec_gym.split.config import SplitConfig
from mec_gym.split.fixed import Fixed, fix
from mec_gym.split.stages import Plan
from mec_gym.util.jit import jit

_GOOD_SNR = 100.0  # 20 dB, at full power


@jit
def _cheapest_joules(fixed: Fixed, k: int) -> float:
    """What the joules of device k's thriftiest plan in time cost, with no queue and a good link.

    It stops at the first that costs no more than a drop. With no plan in time, it is infinite.
    """
    device = fixed.devices[k]
    gain = _GOOD_SNR / device.max_power_w
    least = np.inf
    levels = (fixed.cuts.shape[1], fixed.reach, len(fixed.speeds), len(fixed.powers))
    for cut, near, speed, power in np.ndindex(levels):
        plan = Plan(k, cut, fixed.neighbours[0, near], speed, power)
        cost = 0.0
        seconds = 0.0
        for stage, leg in enumerate(stages.route(fixed, plan)):
            served = leg.work / stages.rate(fixed, stage, plan, gain)
            cost += stages.energy_price(fixed, stage, k, leg) * served
            seconds += served
        if seconds <= device.deadline_s:
            least = min(least, cost)
        if least <= device.drop_cost:
            break
    return least


def _no_task_can_cost_a_drop(config: SplitConfig) -> bool:
    """A quick test that most configurations pass: the dearest watts, until the deadline."""
    own = config.per_device
    cpu_watts = own("device_base_watts") + own("device_dynamic_watts")
    radio_watts = own("radio_base_watts") + own("max_power_w") / config.amplifier_efficiency
    device_price = own("device_energy_weight") * np.maximum(cpu_watts, radio_watts)
    server_price = config.server_energy_weight * config.per_server("server_watts").max()
    most = np.maximum(device_price, server_price) * own("deadline_s")
    return bool((most <= own("drop_cost")).all())


def cautions(config: SplitConfig) -> list[str]:
    """A task that ends near its deadline costs its joules more than a drop without them would."""
    if _no_task_can_cost_a_drop(config):
        return []
    fixed = fix(config)
    for k, drop_cost in enumerate(fixed.devices["drop_cost"]):
        if drop_cost < (joules := _cheapest_joules(fixed, k)) < np.inf:
            return [
                f"drop_cost={drop_cost:g} is below the {joules:.2g} that the joules of serving a "
                f"task of device {k} cost at least, so dropping a slow task is cheaper than "
                "serving it, and a policy of low cost may drop many; raise drop_cost"
            ]
    return []


def assumptions(config: SplitConfig) -> list[str]:
    """What the networks' sizes assume, and what their encodings lose."""
    found = []
    for network in dict.fromkeys(config.networks()):
        if sentence := network.size_caution():
            found.append(sentence[0].lower() + sentence[1:].removesuffix("."))
        if loss := max(network.answers_changed or [0]):
            found.append(
                f"{network.name or 'a network'} offers a row that changes {loss:.1%} of the "
                "answers, which costs nothing here; max_answers_changed sets the loss to accept"
            )
    return found
