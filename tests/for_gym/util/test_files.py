import os
import stat
from concurrent.futures import ThreadPoolExecutor

import pytest

import mec_agents
from mec_gym.util.files import atomic_open


def write(path, text="new"):
    with atomic_open(path, text=True) as file:
        file.write(text)


@pytest.mark.parametrize("exists", [True, False])
def test_a_link_is_followed(tmp_path, exists):
    if exists:
        write(tmp_path / "real", "old")
    (tmp_path / "link").symlink_to("real")
    write(tmp_path / "link")
    assert (tmp_path / "link").is_symlink()
    assert (tmp_path / "real").read_text() == "new"


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_file_keeps_its_mode(tmp_path, mode):
    write(tmp_path / "a")
    (tmp_path / "a").chmod(mode)
    write(tmp_path / "a")
    assert stat.S_IMODE((tmp_path / "a").stat().st_mode) == mode


def test_an_agent_goes_through_a_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with ThreadPoolExecutor() as pool:
        loaded = pool.submit(mec_agents.load, pipe)
        mec_agents.make("priced-q").learn(3).save(pipe)
        assert loaded.result().steps == 3
    assert pipe.is_fifo()
