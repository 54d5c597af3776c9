import dataclasses

import gymnasium
import numpy as np
import pytest

import mec_gym
from mec_gym import MecConfig

_rng = np.random.default_rng(0)
TIMES = np.arange(100.0)
SNRS = mec_gym.ChannelTrace(_rng.uniform(10, 60, (100, 3)), TIMES)
RATES = mec_gym.ChannelTrace(None, TIMES, rate_mbps=_rng.uniform(2, 18, (100, 3)))
LOG = mec_gym.ArrivalTrace(_rng.uniform(0, 100, 1200), _rng.integers(3, size=1200))
CASES = {
    "plain": {},
    "given gains": {"mean_gain_db": 50},
    "random sources": {
        "channel_source": mec_gym.GaussMarkovFading(),
        "arrival_source": mec_gym.BurstyArrivals(),
    },
    "traces": {"channel_source": SNRS, "arrival_source": LOG},
    "rates": {"channel_source": RATES},
    "printed": {"dynamics": "printed"},
    "printed on a trace": {"dynamics": "printed", "channel_source": SNRS},
    "one slot": {"slots_per_block": 1},
    "free device energy": {"device_energy_weight": 0},
    "free for some": {"device_energy_weight": (0, 1e-3, 0)},
    "free radio on a trace": {"device_energy_weight": 0, "channel_source": SNRS},
    "free radio on rates": {"device_energy_weight": 0, "channel_source": RATES},
    "free server energy": {"server_energy_weight": 0},
    "perfect server": {"server_capacitance": 0},
    "free cycles": {"device_capacitance": 0, "server_energy_weight": 0},
    "free, limited": {"device_capacitance": 0, "server_energy_weight": 0, "device_max_hz": 1e11},
    "free queues": {"device_queue_weight": 0, "server_queue_weight": 0},
    "no tasks": {"arrival_prob": 0},
    "no tasks on rates": {"arrival_prob": 0, "channel_source": RATES},
}
# The discount is never listed: it changes no episode, but it does change learning and scores.
FIELDS = set(MecConfig.field_names()) - {"discount", "channel_source", "arrival_source"}


def other_value(config, name):
    special = {
        "dynamics": "printed" if config.dynamics == "conserving" else "conserving",
        "per_slot_rates": True,
        "mean_gain_db": 41.0,
        "device_max_hz": 7e10,
        "server_max_hz": 3e10,
        "server_capacitance": 3e-29,
        "device_capacitance": 3e-28,
        "num_devices": 6,
    }
    value = getattr(config, name)
    if name in special:
        return special[name]
    return value + 1 if isinstance(value, int) else 0.7 * float(np.max(value)) or 0.1


def episodes(config):
    """The observations and rewards of random actions, as rates and as plans."""
    seen = []
    for form in ("rates", "plan"):
        env = gymnasium.make("MecCentral-v0", config=config, actions=form)
        env.action_space.seed(0)
        seen.extend(env.reset(seed=0)[0])
        for _ in range(config.horizon):
            observation, reward, *_ = env.step(env.action_space.sample())
            seen.extend([*observation, reward])
    return np.array(seen)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("case", CASES)
def test_the_idle_fields_are_exactly_those_that_change_nothing(case):
    config = MecConfig(num_devices=3, horizon=30, **CASES[case])
    usual = episodes(config)
    unchanged = set()
    for name in FIELDS - {"num_devices" if case == "free for some" else None}:
        other = episodes(dataclasses.replace(config, **{name: other_value(config, name)}))
        if other.shape == usual.shape and np.allclose(other, usual, rtol=1e-12, atol=1e-12):
            unchanged.add(name)
    assert set(config.idle_fields()) == unchanged


def test_a_users_own_source_may_read_any_field():
    class Scaled(mec_gym.ChannelTrace):
        def draw(self, config, rng, start, count, memory):
            gains, memory = super().draw(config, rng, start, count, memory)
            return gains * config.mean_gain(), memory

    assert MecConfig(channel_source=Scaled(np.ones((100, 4)), TIMES)).idle_fields() == {}
