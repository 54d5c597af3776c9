import dataclasses

import numpy as np
import pytest

import mec_agents
import mec_gym
from helpers import REFERENCE, cost_of
from mec_agents import NoBoundError, lower_bound
from mec_bench import evaluate
from mec_gym import MecConfig, load_scenario


def test_the_reference_case():
    bound = lower_bound(REFERENCE)
    assert bound.cost == pytest.approx(17.42, rel=0.002)
    assert bound.price == pytest.approx(1.09, abs=0.01)
    assert 0 < bound.error < 0.001 * bound.cost


def test_computing_locally_is_optimal_without_a_channel():
    config = MecConfig(mean_gain_db=-100)
    assert lower_bound(config).cost / 4 == pytest.approx(6.56, rel=0.005)
    local = mec_agents.make("local", REFERENCE).learn()
    assert cost_of(local, episodes=100) / 4 == pytest.approx(6.56, rel=0.01)


def test_with_free_energy_each_task_waits_one_block():
    assert lower_bound(MecConfig(device_energy_weight=0)).cost == pytest.approx(4 * 5 * 0.4)


@pytest.mark.parametrize("seed", range(8))
def test_no_agent_beats_the_bound(seed):
    rng = np.random.default_rng(seed)
    count, base = int(rng.integers(1, 5)), load_scenario(("paper", "handset")[seed % 2])
    config = dataclasses.replace(
        base,
        num_devices=count,
        slots_per_block=int(rng.integers(1, 8)),
        arrival_prob=rng.uniform(0.05, 0.55, count),
        layout_seed=seed,
        task_bits=base.task_bits * 2 ** rng.uniform(-2, 1),
        device_energy_weight=base.device_energy_weight * 10 ** rng.uniform(-1, 0.5),
        server_energy_weight=base.server_energy_weight * 10 ** rng.uniform(-1, 1),
        server_queue_weight=rng.uniform(0.3, 2),
    )
    for name in ("optimal", "priced-q", "parametric-q", "binary", "random", "paper-q"):
        result = evaluate(mec_agents.make(name, config).learn(200), episodes=16)
        # An episode starts empty, which saves about one block's cost in its thousand.
        assert result.mean_cost + 2 * result.ci95 > 0.998 * result.bound


@pytest.mark.parametrize("scenario", ["paper", "handset"])
@pytest.mark.parametrize("count", [4, 20, 50])
def test_optimal_and_priced_q_meet_the_bound(scenario, count):
    config = load_scenario(scenario, num_devices=count)
    for name in ("optimal", "priced-q"):
        result = evaluate(mec_agents.make(name, config).learn(), episodes=320 // count)
        assert abs(result.gap) < 0.01


def test_priced_q_is_ahead_of_the_baselines():
    names = ("priced-q", "parametric-q", "paper-q", "binary", "even", "random", "local", "lyapunov")
    costs = {name: cost_of(mec_agents.make(name).learn()) for name in names}
    assert min(costs, key=costs.get) == "priced-q"


def test_without_a_price_devices_flood_a_large_system():
    agent = mec_agents.make("parametric-q", MecConfig(num_devices=50)).learn(200)
    assert evaluate(agent, episodes=4).gap > 0.5


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"dynamics": "printed"}, "printed"),
        ({"device_max_hz": 1e10}, "device 0 is overloaded"),
        ({"device_max_hz": 3e10, "server_max_hz": 1e9}, "server is overloaded"),
        ({"arrival_source": mec_gym.BurstyArrivals()}, "independent draws"),
        ({"device_queue_weight": 0}, "device_queue_weight=0"),
    ],
)
def test_what_it_does_not_cover(fields, cause):
    with pytest.raises(NoBoundError, match=cause):
        lower_bound(MecConfig(**fields))
