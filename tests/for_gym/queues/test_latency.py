import csv
from collections import deque

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mec_agents
import mec_gym
from helpers import central, configs, random_actions, split_action
from mec_bench import evaluate
from mec_gym import ArrivalTrace, ChannelTrace, MecConfig

THREE_TASKS = MecConfig(
    num_devices=1,
    horizon=4,
    arrival_source=ArrivalTrace([0.1, 0.3, 1.7], at_end="stop"),
    channel_source=ChannelTrace([90], [0]),
)
# Block 1: 1.5 tasks at 3 a second, and send the rest. Block 2: the server runs at 2.5 a second.
THREE_ACTIONS = [[-1, -1, -1], [-0.4, 1, -1], [-1, -1, 1], [-1, -1, -1]]


def test_hand_worked_case():
    env = central(THREE_TASKS, track_tasks=True)
    env.reset(seed=0)
    for action in THREE_ACTIONS:
        env.step(action)
    log = env.tasks()
    assert log.arrival_s == pytest.approx([0.1, 0.3, 1.7])
    # The first ends at 0.5 + 1/3. The server's block 2 starts at 1.6, and half a task takes 0.2.
    assert log.latency_s == pytest.approx([0.5 + 1 / 3 - 0.1, 1.8 - 0.3, 2.0 - 1.7])
    assert log.finished.tolist() == [True, True, False]
    assert log.offloaded_share == pytest.approx([0, 0.5, 0])


def test_the_report_and_the_csv_of_the_hand_worked_case(tmp_path):
    script = iter(THREE_ACTIONS * 2)
    options = {"episodes": 2, "deadline": 1.0, "tasks_csv": tmp_path / "t.csv"}
    report = evaluate(lambda _: next(script), THREE_TASKS, **options).latency
    assert (report.tasks, report.unfinished, report.deadline_miss_share) == (6, 2, 0.5)
    assert (report.median_s, report.p99_s) == pytest.approx((11 / 15, 1.5))
    assert report.joules_per_task == pytest.approx((1350 + 78.125) / 2)
    assert report.offloaded_share == pytest.approx(0.5 / 3)
    rows = list(csv.DictReader((tmp_path / "t.csv").read_text().splitlines()))
    assert [(row["latency_s"], row["age_s"]) for row in rows[4:]] == [("1.5", ""), ("", "0.3")]


def serve(queue, rates_hz, first_slot, config, ends):
    """Run one CPU through a block, slot by slot. A task is [key, cycles left]."""
    for slot, hz in enumerate(np.broadcast_to(rates_hz, config.slots_per_block)):
        used = 0.0
        while queue and hz > 0 and used + queue[0][1] / hz <= config.slot_seconds:
            key, cycles = queue.popleft()
            used += cycles / hz
            ends[key] = (first_slot + slot) * config.slot_seconds + used
        if queue:
            queue[0][1] -= hz * (config.slot_seconds - used)


@given(configs(dynamics="conserving"), st.integers(0, 1000))
def test_against_a_slot_by_slot_simulation(config, seed):
    env, team = central(config), mec_gym.parallel_env(config, track_tasks=True)
    env.reset(seed=seed)
    team.reset(seed=seed)
    n, keys, ends = config.slots_per_block, [], {}
    devices, server = [deque() for _ in range(config.num_devices)], deque()
    for block, action in enumerate(random_actions(env, 90, seed)):
        state = env.state
        device_hz, power, server_hz = mec_gym.decode_action(config, action)
        serve(server, server_hz, block * n + n + 1, config, ends)
        for k, queue in enumerate(devices):
            serve(queue, device_hz[k], block * n, config, ends)
            if queue:
                bits = queue[0][1] / config.task_cycles * config.task_bits
                if 1.5 / state.channel_gain[k] * (2 ** (bits / 1e5) - 1) <= power[k] * 1.0001:
                    server.append(queue.popleft())
            for slot in np.flatnonzero(state.arrivals[k]):
                keys.append((k, block * n + slot))
                queue.append([keys[-1], config.task_cycles])
        env.step(action)
        team.step(split_action(team, action))
    log, keys = team.tasks(), sorted(keys)
    assert log.finished.tolist() == [key in ends for key in keys]
    expected = [ends[key] - key[1] * 0.1 for key in keys if key in ends]
    assert log.latency_s[log.finished] == pytest.approx(expected, abs=1e-3)


def test_littles_law():
    """The devices' own queues, counted at each block's start, against the tracker's times."""
    config = MecConfig(horizon=4000)
    env, agent = central(config, track_tasks=True), mec_agents.make("local", config).learn(50)
    observation, _ = env.reset(seed=0)
    present = []
    for _ in range(config.horizon):
        state, action = env.state, agent.predict(observation)[0]
        queue = state.device_queue[:, None] / config.task_cycles
        work = mec_gym.decode_action(config, action)[0][:, None] * 0.5 / config.task_cycles
        waiting = np.ceil((queue - work * (np.arange(100) + 0.5) / 100).clip(0)).mean(axis=1)
        present.append(waiting.sum() + state.arrivals.cumsum(axis=1).mean(axis=1).sum())
        observation, *_ = env.step(action)
    log = env.tasks()
    rate = len(log.latency_s) / (config.horizon * 0.5)
    assert np.mean(present) == pytest.approx(rate * log.latency_s.mean(), rel=0.002)


def test_a_policy_that_serves_nothing_looks_slow():
    report = evaluate(lambda _: -np.ones(9), MecConfig(horizon=200), episodes=2, deadline=2).latency
    assert report.unfinished == report.tasks > 0
    assert report.mean_s == pytest.approx(50, rel=0.05)
    assert (report.deadline_miss_share, report.joules_per_task) == (1, None)


def test_fairness_falls_when_one_device_is_starved():
    action = np.array([-1, -1, 1, -1, 1, -1, 1, -1, -1])
    report = evaluate(lambda _: action, MecConfig(horizon=200), episodes=2, latency=True).latency
    assert report.fairness == pytest.approx(0.25, abs=0.02)


def test_tracking_is_off_by_default():
    with pytest.raises(ValueError, match="track_tasks=True"):
        central().tasks()
