"""A real model from Hugging Face: the smallest that has a mask, token ids and quantised layers."""

import numpy as np
import onnx
import pytest

from mec_gym import export_halves, load_network, load_scenario, measure_encodings

MINILM = "hf://Xenova/all-MiniLM-L6-v2/onnx/model_quantized.onnx"
SHAPES = {"input_ids": (1, 64)}
CUT = "encoder/layer.2/output/LayerNorm/Add_1"


def test_a_scenario_can_name_a_model_on_the_hub(tmp_path):
    table = f'{{ name = "{MINILM}", input_shapes = {{ input_ids = [1, 64] }} }}'
    (tmp_path / "site.toml").write_text(f'scenario = "cameras"\nnetwork = {table}')
    network = load_scenario(tmp_path / "site.toml").network
    assert network.macs[-1] == 698_351_616
    assert network.bits[0] == 3 * 64 * 64  # Ids, a mask and token types, all of int64.
    assert network.result_bits == 64 * 384 * 32
    assert not [name for name in network.names if "quant" in name.lower()]


def test_it_is_measured_and_exported(tmp_path):
    ids = np.random.default_rng(0).integers(1000, 30_000, (2, 64))
    mask = np.arange(64) < np.array([[64], [20]])
    samples = {"input_ids": ids, "attention_mask": mask, "token_type_ids": 0 * ids}
    network = measure_encodings(
        MINILM, samples, (8, 1), cuts=[CUT], tolerance=0.3, input_shapes=SHAPES
    )
    changed = dict(zip(network.names, network.answers_changed, strict=True))
    assert (changed["input@zstd"], changed[f"{CUT}@8bit"], changed[f"{CUT}@1bit"]) == (0, 0, 1)
    with pytest.warns(UserWarning, match="quantises a batch with one scale"):
        halves = export_halves(MINILM, f"{CUT}@8bit", tmp_path, input_shapes=SHAPES)
    assert 8 * halves.sent_bytes == network.bits[network.names.index(f"{CUT}@8bit")]
    assert halves.no_batch_reason is None


@pytest.mark.parametrize("name", ["hf://Xenova/all-MiniLM-L6-v2", "hf://a/b/../c.onnx"])
def test_a_name_needs_its_file(name):
    with pytest.raises(ValueError, match="write hf://OWNER/MODEL/FILE.onnx"):
        load_network(name)


def test_external_weights_are_fetched_only_when_they_are_needed(write_model, tmp_path, monkeypatch):
    path = write_model("(float[1,4] x) => (y) {y = MatMul(x, w)}", w=(4, 5))
    onnx.save(onnx.load(path), path, save_as_external_data=True, location="w", size_threshold=0)
    asked = []

    def download(repository, file, revision):
        asked.append((repository, file, revision))
        if not (tmp_path / file).exists():
            raise RuntimeError("404")
        return tmp_path / file

    monkeypatch.setattr("huggingface_hub.hf_hub_download", download)
    load_network("hf://me/mine@v1/model/m.onnx")
    assert asked == [("me/mine", "model/m.onnx", "v1")]
    export_halves("hf://me/mine@v1/model/m.onnx", "input", tmp_path / "out")
    assert asked[-1] == ("me/mine", "model/w", "v1")
    with pytest.raises(OSError, match=r"cannot fetch other.onnx of me/mine.*404"):
        load_network("hf://me/mine/other.onnx")
