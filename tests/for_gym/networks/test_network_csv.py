import csv

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mec_gym.networks import Network, load_network

TEXT = "name,macs,bits,device_seconds\nentrée,0,1200,0\npool,5000,300,0.25\nend,9000,0,0.5\n"
EXPECTED = Network(
    (0, 5000, 9000),
    (1200, 300, 0),
    ("entrée", "pool", "end"),
    name="net",
    device_seconds=(0, 0.25, 0.5),
)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("csv") / "net.csv"


@given(
    st.lists(st.text(" ,;|\"'=#-1.aé\n", max_size=8), min_size=4, max_size=4),
    st.floats(1e-9, 1e4),
    st.floats(1, 100),
)
def test_a_network_survives_its_file(path, names, seconds, ratio):
    times = (0, seconds, 2 * seconds)
    network = Network((0, 1e9, 3e17), (3e6, 2e6, 0), names[1:], name=names[0], server_seconds=times)
    network = network.with_sizes(bits_per_element=4, input_bits=5000, compression=ratio).reduced(4)
    network.to_csv(path)
    assert load_network(path) == network


def test_measured_rows_survive_their_file(path):
    network = Network(
        (0, 0, 5000, 9000),
        (1200, 90, 300, 0),
        ("input", "input@jpeg90", "pool", "end"),
        encodings=("own", "jpeg90", "=2bit", "own"),
        answers_changed=(0, 0, 1, 0),
        num_samples=10,
        result_bits=320,
        own_bits=(1200, 1200, 4800, 0),
        integer_bits=(64, 64, 0, 0),
        device_seconds=(0, 0.6, 0.25, 0.5),
        server_seconds=(0, -0.001, 0.01, 0.02),
    )
    network.to_csv(path)
    assert load_network(path) == network
    rows = list(csv.DictReader(path.read_text().splitlines()))
    assert rows[2]["encoding"] == "'=2bit"
    ends = [(float(row["answers_changed_low"]), float(row["answers_changed_high"])) for row in rows]
    edge = round(0.025 ** (1 / 10), 4)
    assert ends == [(0, 0), (0, pytest.approx(1 - edge)), (edge, 1), (0, 0)]


def test_names_stay_text_in_a_spreadsheet(path):
    names = ("=1+1", "1.10", "dec1", "TRUE", "-x", "decoder.1")
    Network(range(6), range(5, -1, -1), names).to_csv(path)
    rows = list(csv.DictReader(path.read_text().splitlines()))
    assert [row["name"] for row in rows] == [*("'" + name for name in names[:-1]), "decoder.1"]
    assert Network.from_csv(path).names == names


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        TEXT.replace(",", ";").replace(".", ",").encode(),
        ("My network, v2\n\n" + TEXT + ",,,\n").encode(),
        TEXT.replace("macs,bits,device_seconds", '"MACs", Bits ,Device Seconds').encode(),
        TEXT.replace("5000", "5.00E+03").encode(),
        TEXT.replace("name", "cut").encode(),
        TEXT.replace("\n", ",\n").replace("seconds,", "seconds,server_seconds").encode(),
    ],
)
def test_files_as_people_save_them(path, content):
    path.write_bytes(content)
    assert load_network(path) == EXPECTED


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "line 1: the file is empty"),
        (TEXT.replace("macs", "mac"), "line 1: unknown column 'macs'"),
        (TEXT.replace("5000", ""), "line 3: '' in column 'macs'"),
        (TEXT.replace("0.25", "n/a"), "line 3: 'n/a' in column 'device_seconds'"),
        (TEXT.replace("5000", '"5,000"'), "line 3.*thousands separator"),
        (TEXT.replace("300", "3 kB"), "line 3: '3 kB'"),
        (TEXT.replace("9000", "4000"), "net.csv: macs falls from 5000 to 4000"),
        (TEXT[: TEXT.index("end")], "net.csv: bits must end with 0"),
        ("work,size,format_version\n0,8,3\n", "version 3, newer"),
        ("macs;bits;result_bits\n0;8;32.000\n5;0;32.000\n", "line 2.*thousands separator"),
        ("macs,bits,network\n0,8,a\n5,0,b\n", "line 3.*one network"),
    ],
)
def test_bad_files_are_named(path, text, message):
    path.write_text(text, "utf-8")
    with pytest.raises(ValueError, match=message):
        load_network(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TEXT.replace("seconds", "ms").encode(), "'device_ms'; did you mean 'device_seconds'"),
        (b"macs,bits\n0,1200\n1.8,0\n", "line 3: '1.8'.*write counts in full"),
        (TEXT.encode("cp1252"), "give its encoding"),
        (TEXT.encode().replace(b"pool", "ééé".encode() + b"\xff"), "give its encoding"),
    ],
)
def test_doubtful_files_get_a_warning(path, content, message):
    path.write_bytes(content)
    with pytest.warns(UserWarning, match=message):
        load_network(path)
