import numpy as np
import pytest
import tomli_w

import mec_gym
from helpers import central
from mec_gym import MecConfig, load_scenario
from mec_gym.catalog.stored import to_dict

TEXT = '# Café\nscenario = "handset"\nnum_devices = 2\narrival_prob = [0.1, 0.5]\n'
EXPECTED = load_scenario("handset", num_devices=2, arrival_prob=(0.1, 0.5))


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"num_device": 3}, "'num_device'; did you mean 'num_devices'"),
        ({"num_devices": 0}, "num_devices must be at least 1, got 0"),
        ({"num_devices": 10**12}, "at most 100,000"),
        ({"num_devices": 2.5}, "whole number, got 2.5"),
        ({"num_devices": True}, "whole number"),
        ({"arrival_prob": 1.5}, "from 0 to 1, got 1.5"),
        ({"arrival_prob": [0.1, 0.2, np.nan, 0]}, r"arrival_prob\[2\].*nan"),
        ({"max_power_w": [1, 2]}, "2 values but num_devices is 4"),
        ({"task_bits": None}, "task_bits must be a number"),
        ({"discount": 1}, "discount"),
        ({"dynamics": "print"}, "did you mean 'printed'"),
        ({"per_slot_rates": "no"}, "true or false"),
        ({"channel_source": 3}, "draw"),
        ({"channel_source": mec_gym.BurstyArrivals()}, "give it as arrival_source"),
    ],
)
@pytest.mark.parametrize("make", [MecConfig, central, mec_gym.parallel_env])
def test_bad_fields_are_named(make, fields, cause):
    with pytest.raises(ValueError, match=cause):
        make(**fields)


def test_the_largest_k_runs():
    env = central(num_devices=100_000)
    env.reset(seed=0)
    assert env.step(np.zeros(200_001))[1] < 0


@pytest.mark.parametrize(
    "data",
    [
        *(TEXT.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("num_devices", " Num-Devices\xa0").encode(),
    ],
)
def test_files_as_people_save_them(tmp_path, data):
    (tmp_path / "s.toml").write_bytes(data)
    assert central(scenario=tmp_path / "s.toml").config == EXPECTED


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("\nhorizn = 5", "s.toml, line 2: unknown field 'horizn'; did you mean 'horizon'"),
        ("horizon = 5\narrival_prob = 0,4", "s.toml, line 2: .*decimals with a point"),
        ("horizon = 5\n\narrival_prob = nan", "s.toml, line 3: arrival_prob"),
        ("horizon = 5\nHorizon = 6", "horizon is set twice"),
        ("format_version = 2", "newer.*upgrade"),
        ("[channel_source]\nkind = 'gauss_markov'\ncorelation = 1", "line 3.*'correlation'"),
        ("[channel_source]\nkind = 'trace'\npath = 'x.csv'", "'column' is missing"),
    ],
)
def test_broken_files_name_the_line(tmp_path, text, cause):
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(ValueError, match=cause):
        load_scenario(tmp_path / "s.toml")


def test_an_empty_file_is_pointed_out(tmp_path):
    (tmp_path / "s.toml").touch()
    with pytest.warns(UserWarning, match="sets nothing"):
        assert load_scenario(tmp_path / "s.toml") == MecConfig()


def test_a_stored_configuration_holds_its_traces(tmp_path):
    (tmp_path / "snr.csv").write_text("snr\n1.5\n20\n")
    (tmp_path / "log.csv").write_text("time,device\n0.25,a\n3,b\n")
    (tmp_path / "s.toml").write_text(
        TEXT + "[channel_source]\nkind = 'trace'\npath = 'snr.csv'\ncolumn = 'snr'\n"
        "seconds_per_row = 2\nfading = true\n[arrival_source]\nkind = 'trace'\npath = 'log.csv'\n"
    )
    config = load_scenario(tmp_path / "s.toml")
    assert config.channel_source == mec_gym.ChannelTrace([1.5, 20], [0, 2], fading=True)
    (tmp_path / "elsewhere").mkdir()
    (tmp_path / "elsewhere/s.toml").write_text(tomli_w.dumps(to_dict(config)))
    assert load_scenario(tmp_path / "elsewhere/s.toml") == config
