import dataclasses

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq

import mec_agents
import mec_gym
from helpers import REFERENCE, cost_of
from mec_agents import NoBoundError, lower_bound
from mec_agents.queues import hardware
from mec_agents.queues.bounds import channel_bins, device_grid, device_solver, long_run
from mec_bench import evaluate
from mec_gym import MecConfig, load_scenario
from mec_gym.queues.physics import POWER_SLACK, SNAP

SLOW_WORK = MecConfig(
    num_devices=1, slots_per_block=1, arrival_prob=0.04, mean_gain_db=65, device_energy_weight=2
)


def light_and_dear(seed):
    """One lightly loaded device with dear energy, and most often one slot to a block."""
    rng = np.random.default_rng(seed)
    base = load_scenario(("paper", "handset")[seed % 2])
    return dataclasses.replace(
        base,
        num_devices=1,
        slots_per_block=int(rng.choice([1, 1, 1, 2])),
        arrival_prob=10 ** rng.uniform(-1.8, -1),
        mean_gain_db=rng.uniform(55, 75) - 35 * (seed % 2),
        device_energy_weight=base.device_energy_weight * 10 ** rng.uniform(1.5, 3.5),
        device_queue_weight=rng.uniform(0.5, 2),
        server_energy_weight=0,  # Then the bound is the optimum.
    )


def any_device(seed):
    """A kind, a mean SNR and a price. The CPU's limit is off the grid, and often in the way."""
    rng = np.random.default_rng(seed)
    base = load_scenario(("paper", "handset")[seed % 2])
    prob = rng.uniform(0.02, 0.5)
    config = dataclasses.replace(
        base,
        slots_per_block=int(rng.integers(1, 4)),
        device_max_hz=base.task_cycles / base.slot_seconds * prob * rng.uniform(1.5, 5),
        task_bits=base.task_bits * 2 ** rng.uniform(-2, 1),
        device_energy_weight=base.device_energy_weight * 10 ** rng.uniform(-2, 1),
    )
    snr = 10 ** rng.uniform(*((2, 8), (-1, 4))[seed % 2])
    return device_solver.Kind(hardware.devices(config)[0], prob), snr, 10 ** rng.uniform(-1, 1)


def settled(name, config, horizon=2500):
    """An agent's simulated cost with the empty start's saving put back, and its 95% half-width."""
    agent = mec_agents.make(name, config).learn(200)
    result = evaluate(agent, dataclasses.replace(config, horizon=horizon), episodes=128)
    return result.mean_cost + lower_bound(config).head_start / horizon, result.ci95


def test_the_reference_case():
    bound = lower_bound(REFERENCE)
    assert bound.cost == pytest.approx(17.42, rel=0.0005)
    assert bound.price == pytest.approx(1.09, abs=0.01)
    assert 0 < bound.error < 0.0005 * bound.cost
    assert lower_bound().cost == pytest.approx(17.52, rel=0.0005)


def test_computing_locally_is_optimal_without_a_channel():
    config = MecConfig(mean_gain_db=-100)
    assert lower_bound(config).cost / 4 == pytest.approx(6.56, rel=0.005)
    local = mec_agents.make("local", REFERENCE).learn()
    assert cost_of(local, episodes=100) / 4 == pytest.approx(6.56, rel=0.01)


def test_with_free_energy_each_task_waits_one_block():
    assert lower_bound(MecConfig(device_energy_weight=0)).cost == pytest.approx(4 * 5 * 0.4)


def test_slow_local_work_is_not_missed():
    bound = lower_bound(SLOW_WORK)
    cost, ci95 = settled("optimal", SLOW_WORK, 5000)
    # The bound lets the server spread out its rare tasks, which is worth 2% here.
    assert bound.cost < cost + ci95 < 1.05 * bound.cost
    assert bound.error < 0.005 * bound.cost


@pytest.mark.parametrize("seed", range(8))
def test_no_agent_beats_the_bound_at_light_load_and_dear_energy(seed):
    config = light_and_dear(seed)
    bound = lower_bound(config)
    for name in ("priced-q", "local", "optimal"):
        cost, ci95 = settled(name, config)
        assert cost + 2 * ci95 > bound.cost
    assert cost - 2 * ci95 < 1.005 * bound.cost + bound.error


@pytest.mark.parametrize("seed", [0, 8, 14, 35, 38])  # In these, coarse grids agree and are wrong.
def test_a_policy_on_a_fine_grid_does_not_beat_the_bound(seed):
    config = light_and_dear(seed)
    bound, (family,) = lower_bound(config), long_run._families(config)
    problem = family.kind, family.snrs[0], config.server_queue_weight
    fine = device_solver.solve_at(*problem, 700, device_solver.estimate(*problem))
    assert 0.997 * fine.cost < bound.cost < fine.cost


@pytest.mark.parametrize("weight", [1e-4, 1e-2, 1])
def test_a_lone_task_without_a_channel(weight):
    """Tasks so rare that they never meet each cost the best schedule for one."""
    prob = 2.0**-20
    config = dataclasses.replace(
        SLOW_WORK, arrival_prob=prob, mean_gain_db=-100, device_energy_weight=weight
    )
    cube = hardware.devices(config)[0].cube

    def work(worth):  # Work that is put off by a block waits a block more.
        return np.sqrt(np.maximum(worth - np.arange(1000), 0) / (3 * cube))

    schedule = work(brentq(lambda worth: work(worth).sum() - 1, 0, 1000))
    exact = prob * (schedule @ np.arange(1, 1001) + cube * (schedule**3).sum())
    bound = lower_bound(config)
    assert 0.997 * exact < bound.cost <= exact <= (bound.cost + bound.error) * (1 + 1e-6)


@pytest.mark.parametrize("gain_db", [30, 35, 45])
def test_a_device_without_a_cpu(gain_db):
    """It sends a task whenever the channel carries one, which is the Geo/Geo/1 queue."""
    prob = 0.125
    config = dataclasses.replace(
        SLOW_WORK,
        arrival_prob=prob,
        mean_gain_db=gain_db,
        device_max_hz=1,
        task_bits=7e5,
        device_energy_weight=0,
        server_energy_weight=0,
    )
    carries = np.exp(-1.5 * (2**7 - 1) / (0.2 * POWER_SLACK * 10 ** (gain_db / 10)))
    exact = prob * (1 - prob) / (carries - prob) + prob
    bound = lower_bound(config)
    # The grid lends it a slow CPU, so the bound is loose, and `error` must say so.
    assert 0.9 * exact < bound.cost <= exact <= (bound.cost + bound.error) * (1 + 1e-4)


@pytest.mark.parametrize("seed", range(12))
def test_every_floor_is_below_every_policy_however_coarse_the_grid(seed):
    problem = any_device(seed)
    guess = device_solver.estimate(*problem)
    solutions = [device_solver.solve_at(*problem, most, guess) for most in (2, 5, 16, 160)]
    assert max(s.floor for s in solutions) <= min(s.cost for s in solutions)
    assert solutions[-1].floor > 0.98 * solutions[-1].cost


@pytest.mark.parametrize("seed", range(12))
def test_the_favourable_costs_are_below_the_true_ones_between_grid_points(seed):
    (device, prob), mean_snr, price = any_device(seed)
    rng, points = np.random.default_rng(seed), 6
    channel = channel_bins.binned(device, mean_snr, 8)
    pmf = device_grid.arrival_pmf(device.slots, prob)
    grid = device_grid.restricted(device, pmf, channel, price, points, 20)
    grid = device_grid.favourable(device, channel, price, grid)

    def energy(work):
        return device.cube * np.maximum(work - SNAP, 0) ** 3

    work = np.linspace(0, device.max_tasks, 1000)
    steps = np.arange(len(grid.energy))
    assert steps[-1] >= device.max_tasks * points
    assert (np.interp(work * points, steps, grid.energy) <= energy(work)).all()

    carried = np.log1p(channel.edges / device.snr_gap) / device.nats
    for _ in range(500):
        i, lean = rng.integers(len(channel.means)), rng.random()
        weights = np.array([1 - lean, lean])
        if carried[i + 1] < 1 + 1e-9:
            snr = device.snr_gap * np.expm1(device.nats * (weights @ carried[i : i + 2]))
        else:
            snr = 1 / (weights @ (1 / channel.edges[i : i + 2]))
        drop = rng.uniform(1 / points, device.max_tasks + 1)
        least = max(drop - device.max_tasks, 0)
        most = min(np.log1p(snr / device.snr_gap) / device.nats, 1, drop)
        if least <= most:
            shares = np.linspace(least, most, 400)
            radio = device.radio * device.snr_gap * np.expm1(device.nats * shares) / snr
            step, part = divmod(drop * points, 1)
            corners = grid.sends[int(step) : int(step) + 2, i : i + 2]
            true = (energy(drop - shares) + radio + price * shares).min()
            assert [1 - part, part] @ corners @ weights <= true + 1e-12


@pytest.mark.parametrize("mean_snr", [1e-4, 1, 1e3, 1e6, 1e9])
def test_the_channel_bins_keep_the_mean_share(mean_snr):
    device = hardware.devices(MecConfig())[0]
    channel = channel_bins.binned(device, mean_snr, 8)

    def above(share):
        return np.exp(-device.snr_gap * np.expm1(device.nats * share) / mean_snr / POWER_SLACK)

    exact = quad(above, 0, hardware.largest_share(device, 50 * mean_snr), epsabs=0)[0]
    shares = [hardware.largest_share(device, snr) for snr in channel.means]
    assert channel.chances @ shares == pytest.approx(exact, rel=1e-7)


def test_a_cpu_with_no_time_to_spare_or_no_limit():
    for fields in {"arrival_prob": 1}, {"device_max_hz": 1e30}, {"server_max_hz": 1e10}:
        bound = lower_bound(MecConfig(num_devices=2, **fields))
        assert 0 < bound.error < 0.001 * bound.cost
    assert lower_bound(MecConfig(arrival_prob=0)).cost == 0


def test_sharing_solutions_loses_no_more_than_the_error():
    config = MecConfig(num_devices=200, server_energy_weight=0, server_max_hz=1e15)
    bound, solutions = long_run.solved(config)
    assert len({id(solution) for solution in solutions}) < 150
    alone = [
        lower_bound(dataclasses.replace(config, num_devices=1, mean_gain_db=gain))
        for gain in config.per_device("mean_gain_db")
    ]
    assert bound.cost < sum(own.cost for own in alone) < bound.cost + bound.error
    assert bound.error < 0.003 * bound.cost


@pytest.mark.parametrize("scenario", ["paper", "handset"])
def test_ten_thousand_devices(scenario):
    bound, solutions = long_run.solved(load_scenario(scenario, num_devices=10_000))
    assert bound.error < 0.001 * bound.cost
    assert len(solutions) == 10_000
    assert len({id(solution) for solution in solutions}) < 300


@pytest.mark.parametrize(
    ("fields", "horizon", "blocks"),
    [
        ({}, 20, (1, 2)),
        ({"num_devices": 8, "server_energy_weight": 0.01}, 40, (1, 3)),
        ({"num_devices": 1, "device_energy_weight": 0.05}, 150, (10, 20)),
    ],
)
def test_the_head_start_is_what_an_empty_start_saves(fields, horizon, blocks):
    config = MecConfig(**fields)
    bound, agent = lower_bound(config), mec_agents.make("optimal", config).learn()
    assert blocks[0] < bound.head_start / bound.cost < blocks[1]
    # Twice the horizon costs one more horizon of the steady state, and has the same start.
    short, long = (
        evaluate(agent, dataclasses.replace(config, horizon=h), episodes=1024).mean_cost
        for h in (horizon, 2 * horizon)
    )
    assert 2 * horizon * (long - short) == pytest.approx(bound.head_start, rel=0.2)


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
        ({"device_max_hz": 1e10}, "device 1 is overloaded"),
        ({"device_max_hz": 3e10, "server_max_hz": 1e9}, "server is overloaded"),
        ({"arrival_source": mec_gym.BurstyArrivals()}, "independent draws"),
        ({"device_queue_weight": 0}, "device_queue_weight=0"),
        ({"server_queue_weight": 0}, "server_queue_weight=0"),
        ({"num_devices": 2001, "arrival_prob": np.linspace(0.1, 0.4, 2001)}, "2,001 kinds"),
    ],
)
def test_what_it_does_not_cover(fields, cause):
    with pytest.raises(NoBoundError, match=cause):
        lower_bound(MecConfig(**fields))


def test_progress_rises_to_one_and_a_known_bound_is_done_at_once():
    config = MecConfig(num_devices=3, arrival_prob=(0.11, 0.22, 0.33))
    shares, again = [], []
    first = long_run.solved(config, progress=shares.append)
    assert shares == sorted(shares)
    assert 0 < shares[0] < 0.1 < 0.5 < shares[-2] < shares[-1] == 1
    assert long_run.solved(config, progress=again.append) is first
    assert again == [1]
