"""The compiled readers agree with the standard library's."""

import csv
import gzip
import io
from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mec_gym.networks import load_network
from mec_gym.table.table import Table
from mec_gym.util.files import read_utf8


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("table") / "t.csv"


@pytest.fixture(autouse=True, scope="module")
def small_pieces():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("mec_gym.table.column._PIECE", 64)
        patch.setattr("mec_gym.util.files._PIECE", 7)
        yield


def load(path, text, *names, **options):
    path.write_bytes(text.encode() if isinstance(text, str) else text)
    table = Table(path, names, **options)
    table.load(names)
    return table


def column(path, cells, delimiter="\t", **options):
    return load(path, "".join(f"{c}{delimiter}0\n" for c in ["a", *cells]), "a", **options)


@settings(max_examples=150)
@given(
    st.lists(st.lists(st.text(' ,;"\n\tx1é\xa0', max_size=4), min_size=6, max_size=6), max_size=6),
    st.sampled_from(",;\t"),
    st.sampled_from(["ac", "abcdef"]),
)
def test_cells_and_lines_are_those_of_the_csv_module(path, rows, delimiter, names):
    text, expected = io.StringIO(), []
    writer = csv.writer(text, delimiter=delimiter, lineterminator="\n")
    for row in ["abcdef", *rows, "zzzzzz"]:
        if "".join(row).strip():
            expected.append((text.getvalue().count("\n") + 1, [cell.strip() for cell in row]))
        writer.writerow(row)
    table = load(path, text.getvalue(), *names)
    assert [table.line(row) for row in range(table.rows)] == [line for line, _ in expected[1:]]
    for name in names:
        assert table.cells(name) == [row["abcdef".index(name)] for _, row in expected[1:]]


@settings(max_examples=150)
@given(
    st.lists(st.floats(-1e30, 1e30) | st.floats(-1e7, 1e7), min_size=1),
    st.sampled_from(["{!r}", "{:.2f}", "{:.9f}", "{:+.6E}", "{:.18e}", "{:,.2f}", "{:.0f}"]),
    st.sampled_from(".,"),
)
def test_numbers_are_those_of_float(path, values, form, mark):
    cells = [form.format(value) for value in values]
    swap = str.maketrans(".,", ".," if mark == "." else ",.")
    table = column(path, [cell.translate(swap) for cell in cells])
    assert table.numbers("a").tolist() == [float(cell.replace(",", "")) for cell in cells]


@pytest.mark.parametrize(
    ("cells", "decimal", "values"),
    [
        (["1,200", "70,276,800", "5"], None, [1200, 70276800, 5]),
        (["1.200", "70.276.800"], None, [1200, 70276800]),
        (["1.200", "1.234,5"], None, [1200, 1234.5]),
        (["1 200", "1\u202f234,5", "1'000"], None, [1200, 1234.5, 1000]),
        (["1,200"], ".", [1200]),
        (["1,200"], ",", [1.2]),
        (["1,200", "0,125"], None, [1.2, 0.125]),
    ],
)
def test_grouped_digits(path, cells, decimal, values):
    assert column(path, cells, decimal=decimal).numbers("a").tolist() == values


@pytest.mark.parametrize(
    "cell", ["1,234", "1.2.3", "12 34", "0 123", "1234 567", "1e", "e5", ".", "+", "1_0", "1e999"]
)
def test_what_is_no_number_is_named_far_down_a_file(path, cell):
    with pytest.raises(ValueError, match="t.csv, line 602: "):
        column(path, ["1.5"] * 600 + [cell, "2"]).numbers("a")


def test_a_network_with_grouped_counts(path):
    path.write_text('macs,bits\n0,"1,204,224"\n"70,276,800","93,312"\n"714,188,480",0\n')
    network = load_network(path)
    assert (network.macs, network.bits) == ((0, 70276800, 714188480), (1204224, 93312, 0))


@pytest.mark.parametrize(
    ("written", "is_given"),
    [
        ("%Y-%m-%d %H:%M:%S.%f", False),
        ("%Y.%m.%d_%H.%M.%S", False),
        ("%Y-%m-%dT%H:%M:%S+05:30", False),
        ("%Y%m%dT%H%M%S", False),
        ("%Y/%m/%d %H:%M", False),
        ("%Y-%m-%d", False),
        ("%d/%m/%Y %H:%M:%S", True),
        ("%m/%d/%y %I:%M:%S %p", True),
        ("%a %d/%b/%Y:%H:%M:%S.%f", True),
        ("%Y%m%d%H%M%S", True),
    ],
)
def test_dates_are_those_of_the_datetime_module(path, written, is_given):
    offsets = np.random.default_rng(0).uniform(0, 4e5, 200).tolist()
    cells = [(datetime(2024, 2, 27) + timedelta(seconds=s)).strftime(written) for s in offsets]
    moments = [datetime.strptime(cell, written) for cell in cells]
    dates = column(path, cells).dates("a", written if is_given else None)
    assert dates.seconds.tolist() == [(m - moments[0]).total_seconds() for m in moments]


@pytest.mark.parametrize(
    "cell", ["2024-02-30 10:00:00", "2024-02-03 25:00:00", "2024-02-03 10:61:00", "", "10:00:00"]
)
def test_what_is_no_date_is_named(path, cell):
    with pytest.raises(ValueError, match=f"line 42: '{cell}'"):
        column(path, ["2024-02-03 10:00:00"] * 40 + [cell]).dates("a", None)


@pytest.mark.parametrize(
    "text",
    [
        "0,1.5\n1,2\n",
        "0;1,5\n1;2\n",
        "  0   1,5 \n  1 \t 2\n",
        "# made by a probe, 5 Hz\n0, 1.5\n1, 2\n",
        "Drive 5\n\ntime\tsnr\n0\t1.5\n1\t2\n",
        "# time snr\n0 1.5\n1 2\n",
        "2024-05-01 10:00:00,1.5\n2024-05-01 10:00:01,2\n",
        "a,1.5,\nb,2,\n",
    ],
)
def test_columns_by_number(path, text):
    assert load(path, text, 2).numbers(2).tolist() == [1.5, 2]


@pytest.mark.parametrize(
    ("text", "name", "cause"),
    [
        ("0,1\n1,2\n", 0, "numbered from 1"),
        ("0,1\n1,2\n", 3, "no column 3; the last is 2"),
        ("0,oops\n1,2\n", 2, "line 1: 'oops' in column 2"),
        ("oops\n1\n2\n3,4,5\n", 1, "line 4"),
        ("0 1\n1;2\n2;3\n", 2, "line "),
        ("1,5\n2,5\n", 1, "one number or two"),
        ('{"a": 1}\n\n{"a": 2\n', "a", "line 3: not valid JSON"),
        ('{"a": 1}\n{"a": 2}, {"a": 3}\n', "a", "line 2: not valid JSON"),
        ('{"a": 1}\n\n{"a": [2]}\n', "a", "line 3.*not a plain number"),
        ('[{"a": 1}]', "a", "line 1: not a JSON object"),
    ],
)
def test_faults(path, text, name, cause):
    with pytest.raises(ValueError, match=cause):
        load(path, text, name).numbers(name)


def test_a_lone_column_by_number_with_decimal_commas(path):
    assert load(path, "snr\n1,5\n2,5\n", 1).numbers(1).tolist() == [1.5, 2.5]
    assert load(path, "1,5\n2,5\n", 1, decimal=",").numbers(1).tolist() == [1.5, 2.5]


def test_json_lines(path):
    text = (
        '# log\n{"t": 1, "radio": {"snr": "2.5"}}\n\n{"t": 2e0}\n{"radio": {"snr": null}, "t": 3}\n'
    )
    table = load(path, gzip.compress(text.encode()), "T", "radio.snr")
    assert table.numbers("t").tolist() == [1, 2, 3]
    np.testing.assert_equal(table.numbers("radio.snr"), [2.5, np.nan, np.nan])


def test_optional_columns_and_the_header(path):
    path.write_text("Title\nA;b c\n1;2\n")
    table = Table(path, optional=["B_C", "d"])
    assert (table.header, table.find("B_C"), table.find("d")) == (["A", "b c"], 2, None)


def test_rows_that_are_kept_keep_their_lines(path):
    table = load(path, "a\n" + "".join(f"{n}\n\n" for n in range(900)), "a")
    table.keep(table.numbers("a") % 7 == 3)
    assert (table.cell(100, "a"), table.line(100)) == ("703", 2 * 703 + 2)


def test_gzip_is_limited_by_its_unpacked_size(path):
    path.write_bytes(packed := gzip.compress(b"1\n" * 1000))
    assert read_utf8(path, 2000) == (b"1\n" * 1000, False)
    with pytest.raises(ValueError, match="unpacked is over the size limit"):
        read_utf8(path, 1999)
    path.write_bytes(packed[:-9])
    with pytest.raises(ValueError, match="damaged gzip"):
        read_utf8(path, 2000)


def test_a_double_byte_code_page_is_not_taken_for_damaged_utf8(path):
    data = "时 模 图 联通".encode("gbk")
    assert data.decode(errors="replace").count("\ufffd") == 2  # of six: mostly valid UTF-8
    path.write_bytes(data)
    assert read_utf8(path, 99) == (data.decode("cp1252").encode(), True)
    path.write_bytes("ééé a".encode() + b"\xe9b")
    assert read_utf8(path, 99) == ("ééé a\ufffdb".encode(), True)


@pytest.mark.parametrize("row", ['{"a": [@1]}', "@1"])
def test_a_line_has_a_limit(path, monkeypatch, row):
    monkeypatch.setattr("mec_gym.util.files._PIECE", 2**20)
    with pytest.raises(ValueError, match="line 3: the line is over the limit of 8 MiB"):
        load(path, '{"a": 1}\n\n' + row.replace("@", "1," * 2**22), "a")


@pytest.mark.parametrize("text", ["a,b\n1,2\n3,@\n", '{"a": 1, "b": 2}\n\n{"a": 3, "b": "@"}'])
def test_a_cell_has_a_limit_if_its_column_is_read(path, text):
    assert load(path, text.replace("@", "x" * 10_000), "b").cell(1, "b") == "x" * 10_000
    assert load(path, text.replace("@", "x" * 10_001), "a").cells("a") == ["1", "3"]
    with pytest.raises(ValueError, match="line 3: 'xx.* in column 'b' is over the limit of 10,000"):
        load(path, text.replace("@", "x" * 10_001), "b")


def test_the_keys_of_json_have_a_limit(path):
    inner = ", ".join(f'"{number}": 0' for number in range(200))
    with pytest.raises(ValueError, match="line 2: the keys so far are over the limit"):
        load(path, f'{{"a": 1}}\n{{"{"k" * 9000}": {{{inner}}}}}\n', "a")


@pytest.mark.parametrize("depth", [*range(850, 1000, 7), 50_000])
def test_deeply_nested_json(path, depth):
    with pytest.raises(ValueError, match="line 1: .*(nested too deeply|not a plain number)"):
        load(path, '{"a": ' + "[" * depth + "]" * depth + "}", "a").numbers("a")
