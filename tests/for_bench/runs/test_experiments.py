import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

from helpers import read_csv
from mec_bench.runs import backends, experiment, provenance, store
from mec_bench.runs.experiment import FailedRunsError, Launch, run_experiment
from mec_bench.runs.jobs import Run
from mec_gym import MecConfig

LINE = "compare --agents priced-q binary --seeds 3 --steps 400 --episodes 4 --set horizon=200"


def table(folder):
    return [row | {"train_seconds": None} for row in read_csv(Path(folder, "results.csv"))]


def command(*arguments):
    return [sys.executable, "-m", "mec_bench", *LINE.split(), *map(str, arguments)]


def wait_until(condition):
    for _ in range(12_000):
        if condition():
            return
        time.sleep(0.01)
    pytest.fail("it never happened")


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    folder = tmp_path_factory.mktemp("expected")
    subprocess.run(command("--out", folder, "--workers", 2), check=True)
    return table(folder)


@pytest.mark.parametrize("interrupt", [True, False])
def test_it_resumes_after_ctrl_c_or_a_kill(cli, expected, interrupt):
    process = subprocess.Popen(
        command("--out", "a", "--workers", 1),
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    wait_until(lambda: any(Path("a/jobs").glob("*.json")))
    workers = psutil.Process(process.pid).children(recursive=True)
    if interrupt:
        os.killpg(process.pid, signal.SIGINT)
    else:
        process.kill()
    errors = process.communicate(timeout=120)[1]  # It returns once no worker holds the pipe.
    assert workers
    assert process.returncode == (130 if interrupt else -signal.SIGKILL)
    assert "Traceback" not in errors
    done = {path: path.read_bytes() for path in Path("a/jobs").glob("*.json")}
    assert f"{len(done)} of 7 jobs are done" in cli(f"{LINE} --out a")[2]
    assert table("a") == expected
    assert all(path.read_bytes() == data for path, data in done.items())


TWO_NODES = """
import json, subprocess, sys
from ray.cluster_utils import Cluster

cluster = Cluster()
for _ in range(2):
    cluster.add_node(num_cpus=1, include_dashboard=False, object_store_memory=10**8)
try:
    for command in json.loads(sys.argv[2]):
        subprocess.run([*command, "--ray", cluster.address], cwd=sys.argv[1], check=True)
finally:
    cluster.shutdown()
"""


def test_a_ray_cluster_gives_the_same_tables(cli, tmp_path, expected):
    # Without this file, Ray asks the clouds' metadata addresses where it is, even with usage
    # reporting off. The last variable keeps every node on loopback.
    (tmp_path / "ray_bootstrap_config.yaml").write_text("provider: {type: local}")
    env = os.environ | {
        "HOME": str(tmp_path),
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    }
    (driver := tmp_path / "driver").mkdir()
    benchmark = "benchmark credit-ppo --sites yard --out b"  # It sends a trained network.
    commands = [command("--out", "a"), [sys.executable, "-m", "mec_bench", *benchmark.split()]]
    script = [sys.executable, "-c", TWO_NODES, driver, json.dumps(commands)]
    subprocess.run(script, cwd=tmp_path, env=env, check=True, timeout=300)
    assert table(driver / "a") == expected
    assert cli(benchmark)[0] == 0
    assert read_csv(driver / "b/sites_costs.csv") == read_csv("b/sites_costs.csv")


def test_another_experiments_folder_is_left_alone(cli):
    line = "compare --agents local --steps 2 --set horizon=5 --out"
    assert cli(f"{line} a")[0] == 0
    Path("b").mkdir()
    Path("b/results.csv").write_text("mine")
    before = {path: path.read_bytes() for path in Path().rglob("*.*")}
    assert "its local has other seeds, steps or files" in cli(f"{line} a --steps 3")[2]
    for change in ("--episodes 3", "--latency", "--set horizon=6", "--bound-episodes 0"):
        assert "to add to it, give the same" in cli(f"{line} a --agents binary {change}")[2]
    assert "holds another experiment" in cli("sweep horizon 5 --agents local --out a")[2]
    assert "results.csv exists" in cli(f"{line} b")[2]
    assert {path: path.read_bytes() for path in Path().rglob("*.*")} == before


@pytest.mark.parametrize("crash", [False, True])
def test_a_failed_run_loses_no_other(tmp_path, crash):
    class Failing(Run):
        def execute(self, report):
            if crash:
                os._exit(1)
            raise RuntimeError("diverged")

    config = MecConfig(horizon=5)
    runs = [kind.plan(config, "local", i, 2) for i, kind in enumerate([Run, Failing, Run])]
    results = run_experiment("test", runs, [], Launch(tmp_path, workers=1))
    assert [run.seed for run, _ in results.of(runs)] == [0, 2]
    with pytest.raises(FailedRunsError, match="seed 1: .*" + ("worker" if crash else "diverged")):
        results.finish()


def test_runs_of_other_code_are_never_passed_off_or_mixed(cli, monkeypatch):
    line = "compare --agents local --seeds 2 --steps 2 --set horizon=5"
    cli(line)
    cli(f"{line} --out a")
    old, before = provenance.code(), Path("a/results.csv").read_bytes()
    for module in (store, experiment):
        monkeypatch.setattr(module, "code", lambda: "9.0+new")
    assert "Resuming" not in cli(line)[2]
    assert len(list(Path("runs").iterdir())) == 2
    status, out, _ = cli(f"{line} --out a")
    assert status == 0
    assert f"made by mec-gym {old}" in out
    assert "holds another experiment" in cli(f"{line} --out a --steps 3")[2]
    assert "two versions are not mixed" in cli(f"{line} --out a --agents local binary")[2]
    next(Path("a/jobs").glob("local*")).unlink()
    status, _, err = cli(f"{line} --out a")
    assert (status, len(list(Path("a/jobs").iterdir()))) == (1, 2)
    assert "not mixed" in err
    assert Path("a/results.csv").read_bytes() == before


def test_an_edit_makes_other_code_without_a_new_version(tmp_path, monkeypatch):
    monkeypatch.setattr("mec_agents.__file__", str(tmp_path / "__init__.py"))
    (tmp_path / "agent.py").write_text("step = 1")
    first = provenance.code.__wrapped__()
    (tmp_path / "agent.py").write_text("step = 2")
    assert provenance.code.__wrapped__() != first


def test_a_worker_with_other_code_refuses(monkeypatch):
    job = Run.plan(MecConfig(horizon=2), "local", 0, 1)
    assert "not 0.2.0+other" in backends.attempt(job, "0.2.0+other")
    task = backends._node_task()
    monkeypatch.setattr("mec_gym.__version__", "0.1.0")
    assert "its Ray node has mec-gym 0.1.0" in task(b"")


def test_a_folder_of_other_code_keeps_its_runs_of_different_settings_apart(tmp_path, monkeypatch):
    config, launch = MecConfig(horizon=5), Launch(tmp_path, workers=1)
    runs = [Run.plan(config, "local", 0, 2, {"step_size": size}) for size in (0.5, 0.01)]
    first = list(run_experiment("test", runs, [], launch).of(runs))
    monkeypatch.setattr(store, "code", lambda: "9.0+new")
    again = run_experiment("test", runs, [], launch)
    assert [result["costs"] for _, result in again.of(runs)] == [own["costs"] for _, own in first]
    again.finish()
