import numpy as np
import pytest
from PIL import Image

from mec_gym import load_network, measure_encodings

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SCORES = "(float[1,32] x) => (scores) {a = MatMul(x, eye) scores = MatMul(a, eye)}"
EYE = np.eye(32, dtype=np.float32)
PIXELS = "(float[1,3,16,16] x) => (y) {y = Conv(x, w)}"
COPY = np.eye(3, dtype=np.float32).reshape(3, 3, 1, 1)


def close_calls():
    """Four samples whose top score leads the first by 0.001, 0.02, 0.3 and 1, out of 1."""
    samples = np.zeros((4, 32), np.float32)
    samples[:, 0] = [0.999, 0.98, 0.7, 0]
    samples[range(4), [1, 2, 3, 4]] = 1
    return samples


def losses(network):
    return dict(zip(network.names, network.answers_changed, strict=True))


def test_a_classifiers_answer_changes_when_the_lead_is_under_half_a_level(write_model):
    steps = []
    network = measure_encodings(
        write_model(SCORES, eye=EYE),
        close_calls(),
        (1, 4, 8),
        progress=lambda *step: steps.append(step),
    )
    changed = losses(network)
    assert [changed[f"a{end}"] for end in ("", "@8bit", "@4bit", "@1bit")] == [0, 0.25, 0.5, 0.75]
    assert changed["a@4bit+zstd"] == 0.5
    assert network.bits[network.names.index("a@4bit")] == 8 * (16 + 8)
    assert (network.num_samples, network.result_bits) == (4, 32 * 32)
    assert network.size_caution() is None
    assert steps == [(done, 4) for done in range(5)]


def test_other_outputs_have_a_tolerance(write_model):
    path = write_model(SCORES.replace("scores", "embedding"), eye=EYE)
    said = []
    network = measure_encodings(path, close_calls(), (1,), explain=said.append)
    assert losses(network)["a@1bit"] == 0.25  # 0.7 becomes 1, which is 25% of the length.
    assert "over 5% of its Euclidean length" in said[0]
    assert losses(measure_encodings(path, close_calls(), (1,), tolerance=0.01))["a@1bit"] == 0.5
    own = measure_encodings(path, close_calls(), (1,), same_answer=lambda whole, split: False)
    assert losses(own)["a@1bit"] == 1


def test_samples_come_from_files(write_model, tmp_path):
    path = write_model(SCORES, eye=EYE)
    np.save(tmp_path / "s.npy", close_calls().astype(np.float64)[:, np.newaxis])
    np.savez_compressed(tmp_path / "s.npz", close_calls())
    expected = measure_encodings(path, close_calls())
    assert measure_encodings(path, tmp_path / "s.npy") == expected
    assert measure_encodings(path, tmp_path / "s.npz") == expected


def test_images_are_turned_cropped_and_normalised(write_model, tmp_path):
    folder = tmp_path / "images/cats"
    folder.mkdir(parents=True)
    pixels = np.zeros((16, 48, 3), np.uint8)
    pixels[:8, 16:32] = (255, 51, 0)
    upside_down = Image.Exif()
    upside_down[0x0112] = 3
    Image.fromarray(pixels).save(folder / "a.PNG", exif=upside_down)
    (folder / ".DS_Store").touch()
    (folder / "labels.txt").touch()
    seen = []
    with pytest.warns(UserWarning, match=r"skipped .*labels.txt.*1 in all"):
        measure_encodings(
            write_model(PIXELS, w=COPY),
            folder.parent,
            (8,),
            mean=0.2,
            std=(0.4, 1, 0.1),
            same_answer=lambda whole, split: seen.append(whole["y"]),
        )
    np.testing.assert_allclose(seen[0][0, :, 15, 0], (2, 0, -2), atol=1e-6)
    np.testing.assert_allclose(seen[0][0, :, 0, 15], (-0.5, -0.2, -2), atol=1e-6)

    (folder / "labels.txt").rename(folder / "b.jpg")
    with pytest.raises(ValueError, match="cannot read the image .*b.jpg"):
        measure_encodings(write_model(PIXELS, w=COPY), folder)


@pytest.mark.parametrize("role", ["device", "server"])
def test_encoding_takes_time_on_both_sides(write_model, tmp_path, role):
    network = measure_encodings(write_model(SCORES, eye=EYE), close_calls(), (4,), measure=role)
    seconds = dict(zip(network.names, getattr(network, f"{role}_seconds"), strict=True))
    sign = 1 if role == "device" else -1
    assert sign * seconds["input@4bit"] > 0
    assert sign * (seconds["a@4bit"] - seconds["a"]) > 0
    network.to_csv(tmp_path / "timed.csv")
    assert load_network(tmp_path / "timed.csv") == network


def test_without_samples_sizes_are_exact_and_losses_are_unknown(write_model):
    network = measure_encodings(write_model(SCORES, eye=EYE), widths=(4,))
    assert network.names == ("input", "input@4bit", "a", "a@4bit", "output")
    assert network.bits == (1024, 192, 1024, 192, 0)
    assert "loss was not measured" in network.size_caution()


def test_samples_that_all_get_one_class_are_doubted(write_model):
    with pytest.warns(UserWarning, match="every sample the same class"):
        measure_encodings(write_model(SCORES, eye=EYE), np.ones((3, 32)))


@pytest.mark.parametrize(
    ("samples", "options", "message"),
    [
        (np.zeros((2, 16, 16, 3)), {}, r"stack one or more of shape \(3, 16, 16\)"),
        (np.zeros((0, 3, 16, 16)), {}, "stack one or more"),
        (np.zeros((2, 3, 16, 16), np.uint8), {}, "are uint8, and the model takes float32"),
        (np.full((2, 3, 16, 16), np.nan), {}, "sample 0 .* no finite float32"),
        ({"a": 1, "b": 2}, {}, "no array named 'x'"),
        (np.zeros((2, 3, 16, 16)), {"mean": 0.5}, "only for a folder of images"),
        (None, {"tolerance": 0.1}, "tolerance needs samples"),
        (None, {"widths": (32,)}, "at most 16"),
        (None, {"cuts": ["imput"]}, "did you mean 'input'"),
        ("pickled.npy", {}, "holds Python objects"),
        ("cut_short.npz", {}, "is damaged"),
        ("model", {}, "has no images"),
    ],
)
def test_mistakes_are_named(write_model, tmp_path, monkeypatch, samples, options, message):
    monkeypatch.chdir(tmp_path)
    np.save("pickled.npy", np.array([{}]))
    (tmp_path / "cut_short.npz").write_bytes(b"PK\x03\x04 and no more")
    with pytest.raises(ValueError, match=message):
        measure_encodings(write_model(PIXELS, w=COPY), samples, **options)
