"""An agent file may be damaged or hostile. Loading it ends in an agent that works, or an error."""

import io
import json
import tempfile
import tracemalloc
import warnings
import zipfile
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch

import mec_agents
import mec_gym
from helpers import ROOT

V1 = ROOT / "tests/data/v1"
HUGE = {"num_devices": 10**5, "slots_per_block": 999, "arrival_prob": 0.4}


@cache
def fresh(scenario):
    """The bytes of a file in today's format."""
    config = mec_gym.load_scenario(scenario, num_devices=2, arrival_source=mec_gym.BurstyArrivals())
    with tempfile.TemporaryDirectory() as folder:
        mec_agents.make("priced-q", config).learn(130).save(Path(folder, "agent"))
        return Path(folder, "agent").read_bytes()


def contents(name):
    with np.load(
        io.BytesIO(fresh(name)) if name in ("paper", "cameras") else V1 / f"{name}.npz"
    ) as archive:
        arrays = dict(archive)
    return json.loads(arrays.pop("header").tobytes()), arrays


def write(path, header, arrays):
    np.savez_compressed(path, header=np.frombuffer(json.dumps(header).encode(), "u1"), **arrays)
    return path


@pytest.fixture
def changed(tmp_path):
    def change(name, arrays=(), **parts):
        header, old = contents(name)
        for key, value in parts.items():
            header[key] = header[key] | value if isinstance(value, dict) else value
        new = {
            key: value(old[key]) if callable(value) else value
            for key, value in dict(arrays).items()
        }
        return write(tmp_path / "agent.npz", header, old | new)

    return change


@pytest.mark.parametrize(
    ("name", "header", "arrays", "cause"),
    [
        ("priced-q", {"format_version": 99}, {}, "version 99, newer.*upgrade"),
        ("priced-q", {"agent": "other-q"}, {}, "damaged.*other-q"),
        ("priced-q", {}, {"devices.theta": np.zeros((3, 30))}, "damaged.*shape"),
        ("priced-q", {}, {"server.theta": lambda old: old * np.nan}, "theta must be finite"),
        ("priced-q", {}, {"devices._seen": lambda old: -old}, "_seen must be from 0"),
        ("priced-q", {}, {"queues": np.array([None])}, "damaged.*pickle"),
        ("optimal", {}, {"points": lambda old: old * 0 + 2**40}, "points must be from 1"),
        ("priced-q", {"config": HUGE}, {}, "too large"),
        ("ppo", {"settings": {"width": 2**14}}, {}, "too large"),
        ("ppo", {}, {"tensors": np.zeros(2**25, "u1")}, "too large.*unpacks"),
    ],
)
def test_wrong_contents_are_refused(changed, name, header, arrays, cause):
    with pytest.raises(ValueError, match=cause):
        mec_agents.load(changed(name, arrays, **header))


def test_no_path_is_followed(changed, tmp_path):
    (tmp_path / "secret").write_text("password\n1\n")
    source = {
        "kind": "trace",
        "path": str(tmp_path / "secret"),
        "column": "x",
        "seconds_per_row": 1,
    }
    with pytest.raises(ValueError, match="names a file") as caught:
        mec_agents.load(changed("local", config={"channel_source": source}))
    assert "password" not in str(caught.value)


def test_an_unused_member_is_never_unpacked(changed):
    path = changed("local", {"unused": np.zeros(2**26, "u1")})
    tracemalloc.start()
    steps, peak = mec_agents.load(path).steps, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert steps == 64
    assert peak < 2**25


def test_the_limit_can_be_changed():
    with pytest.raises(ValueError, match="too large.*max_bytes"):
        mec_agents.load(V1 / "local.npz", max_bytes=10_000)


def test_an_optimiser_state_of_the_wrong_size_is_refused(changed):
    def shrink(data):
        tensors, out = torch.load(io.BytesIO(data.tobytes())), io.BytesIO()
        tensors["policy.optimizer"]["state"][1]["exp_avg"] = torch.zeros(1)
        torch.save(tensors, out)
        return np.frombuffer(out.getvalue(), "u1")

    with pytest.raises(ValueError, match="exp_avg must be a tensor of shape"):
        mec_agents.load(changed("ppo", {"tensors": shrink}))


def test_an_unsafe_torch_is_refused(monkeypatch):
    monkeypatch.setattr(torch, "__version__", torch.torch_version.TorchVersion("2.9.1"))
    with pytest.raises(ImportError, match="torch 2.10 or later"):
        mec_agents.load(V1 / "ppo.npz")


@pytest.mark.parametrize("kept", [0, 2, 500, -30])
def test_a_cut_file_is_refused(tmp_path, kept):
    (path := tmp_path / "agent.npz").write_bytes((V1 / "priced-q.npz").read_bytes()[:kept])
    with pytest.raises(ValueError, match="agent.npz is damaged"):
        mec_agents.load(path)


NUMBERS = [0, -1, 1, 0.5, 7, 1000, 2**31, 2**40, 1e-300, 1e99, -1e99, 1e308, np.nan, np.inf]


def mutate(rng, name, path):
    def pick(items):
        return list(items)[rng.integers(len(items))]

    header, arrays = contents(name)
    key, kind = pick(arrays), rng.integers(5)
    if kind == 0:
        table = pick([header, header["config"], header["settings"] or header])
        table[pick(table)] = pick([*NUMBERS, None, "text", [], {}])
    elif kind == 1:
        arrays[key] = pick([arrays[key].ravel()[:-1], arrays[key][None], arrays[key] > 0])
    elif kind < 4:
        values = arrays[key] = arrays[key].astype(float if key != "tensors" else "u1")
        new = pick(NUMBERS) if key != "tensors" else rng.integers(256)
        values.flat[slice(None) if kind == 2 else rng.integers(values.size)] = new
    write(path, header, arrays)
    if kind == 4:
        with zipfile.ZipFile(path) as archive:
            members = {item: bytearray(archive.read(item)) for item in archive.namelist()}
        members[pick(members)][rng.integers(128)] = rng.integers(256)
        with zipfile.ZipFile(path, "w") as archive:
            for item, data in members.items():
                archive.writestr(item, bytes(data))


@pytest.mark.parametrize(
    "name", ["priced-q", "paper-q", "optimal", "lyapunov", "random", "ippo", "paper", "cameras"]
)
def test_fuzzed_files_are_refused_or_work(name, tmp_path):
    rng, refusals = np.random.default_rng(0), []
    for _ in range(120):
        mutate(rng, name, tmp_path / "agent.npz")
        with warnings.catch_warnings(action="ignore"):
            try:
                agent = mec_agents.load(tmp_path / "agent.npz")
            except ValueError as error:
                refusals.append(str(error))
                continue
            actions, _ = agent.predict(rng.uniform(-1, 1, (8, agent.spaces.observation_size)))
        assert all(action in agent.spaces.action.space() for action in actions)
    assert 20 < len(refusals) < 120
    assert all("agent.npz" in message for message in refusals)
