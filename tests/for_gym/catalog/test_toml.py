"""TOML that would take minutes or gigabytes is refused before it is parsed."""

import codecs
import gzip

import numpy as np
import pytest
import tomli_w

from mec_gym import ArrivalTrace, ChannelTrace, MecConfig, load_scenario
from mec_gym.catalog import toml
from mec_gym.catalog.stored import to_dict

KEY = ".".join("a" * 60_000)
DOTTED = "a key has over 8 dotted parts"
TEXTS = {
    "key": (f"{KEY} = 1", DOTTED),
    "table": (f"[{KEY}]", DOTTED),
    "array of tables": (f"[[{KEY}]]", DOTTED),
    "inline table": (f"x = {{{KEY} = 1}}", DOTTED),
    "quoted parts": (" . ".join(['"a"', "'b'"] * 5) + " = 1", DOTTED),
    "after a text with a quote": (f'x = """a\\""""\n# it\'s\n{KEY} = 1', DOTTED),
    "after a trace": ("times_s = [1, 2]\n" + ".".join("1" * 9) + " = 1", DOTTED),
    "long list": ("arrival_prob = [" + "0," * 2_000_000 + "]", "over 1,500,000 values"),
    "empty lists in a trace": ("times_s = [" + "[]," * 200_000 + "]", "over 200,000 keys, lists"),
    "many keys": ("".join(f"{i}.a.b.c.d.e = 1\n" for i in range(50_000)), "over 200,000 keys"),
    "long number": ("horizon = " + "1" * 100_001, "over 100,000 characters"),
    "long text": (f"scenario = '{'a ' * 50_000}'", "over 100,000 characters"),
    "deep lists": ("x = " + "[" * 9000 + "]" * 9000, "nested hundreds deep"),
    "deep tables": ("x = " + "{a=" * 9000 + "1" + "}" * 9000, "nested hundreds deep"),
}


@pytest.mark.parametrize("name", TEXTS)
def test_a_file_over_a_limit(tmp_path, name):
    text, cause = TEXTS[name]
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(ValueError, match=f"s.toml: .*{cause}"):
        load_scenario(tmp_path / "s.toml")


@pytest.mark.parametrize("key", ["arrival_prob", "times_s"])
def test_a_small_gzip_file_of_millions_of_values(tmp_path, key):
    (tmp_path / "s.toml").write_bytes(gzip.compress(f"{key} = [{'0,' * 3_000_000}]".encode()))
    with pytest.raises(ValueError, match="over 100 times its size"):
        load_scenario(tmp_path / "s.toml")


def test_dots_in_texts_and_comments_are_no_keys(tmp_path):
    dots = ".".join("a" * 20)
    (tmp_path / "s.toml").write_text(f"# {dots}\na.b.c.d.e.f.g.h = ['{dots}', \"{dots}\", 1.5]")
    values, _ = toml.read(tmp_path / "s.toml")
    assert values["a"]["b"]["c"]["d"]["e"]["f"]["g"]["h"] == [dots, dots, 1.5]


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_stored_trace_has_a_limit_of_its_own(tmp_path, monkeypatch, pack):
    rng = np.random.default_rng(0)
    config = MecConfig(
        channel_source=ChannelTrace(rng.normal(size=(300, 2)), np.arange(300) * 1e-7),
        arrival_source=ArrivalTrace(rng.random(300), rng.integers(4, size=300)),
    )
    (tmp_path / "s.toml").write_bytes(pack(tomli_w.dumps(to_dict(config)).encode()))
    monkeypatch.setattr(toml, "MAX_OTHER_VALUES", 100)
    monkeypatch.setattr(toml, "MAX_KEYS", 100)
    assert load_scenario(tmp_path / "s.toml") == config
    monkeypatch.setattr(toml, "MAX_TRACE_VALUES", 1000)
    with pytest.raises(ValueError, match="over 1,000 values"):
        load_scenario(tmp_path / "s.toml")


def test_a_million_byte_order_marks(tmp_path):
    (tmp_path / "s.toml").write_bytes(codecs.BOM_UTF8 * 10**6 + b"horizon = 7")
    assert load_scenario(tmp_path / "s.toml").horizon == 7


def test_values_from_the_command_line():
    assert toml.parse_value("[1, 2.5]") == [1, 2.5]
    assert toml.parse_value("{kind = 'bursty'}") == {"kind": "bursty"}
    assert toml.parse_value("net.1.2.3.4.5.6.7.onnx") == "net.1.2.3.4.5.6.7.onnx"
    with pytest.raises(ValueError, match=DOTTED):
        toml.parse_value(f"{{{KEY} = 1}}")
    with pytest.raises(ValueError, match="nested hundreds deep"):
        toml.parse_value("[" * 9000)
