"""Choosing columns and rows, writing results, and the measured records."""

import csv
import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy.io import loadmat

from fiscids_sysid import InputError, read_table
from fiscids_sysid.data import ReadOptions, csv_text, load_table, read_record, write_csv

VALUES = np.column_stack([np.arange(20) * 250, np.random.default_rng(0).normal(size=(20, 3))])


@pytest.fixture
def plant(tmp_path):
    frame = pd.DataFrame(VALUES, columns=["time [ms]", " Flow rate", "Level (m)", "p, top"])
    frame.to_csv(tmp_path / "plant.csv", index=False)
    return tmp_path / "plant.csv"


@pytest.mark.parametrize(
    ("wanted", "columns"),
    [
        *((name, [1]) for name in ("Flow rate", " flow  RATE ", "flow_rate", "FlowRate", 2, "2", np.int64(2))),
        ("level", [2]),
        ("p, top", [3]),
        ("level,2", [2, 1]),
        (["p, top", 2], [3, 1]),
    ],
)
def test_columns_are_chosen_by_name_or_by_number_from_one(plant, wanted, columns):
    record = read_record(plant, None, wanted)
    assert_array_equal(record.y, VALUES[:, columns])
    assert record.u.shape == (20, 0)


@pytest.mark.parametrize(
    ("wanted", "message"),
    [
        (
            "flow",
            r"'flow' is not in .*plant.csv. Its columns are: time \[ms\], Flow rate, .* Did you mean 'Flow rate'\?",
        ),
        ("levl", r"Did you mean 'Level \(m\)'\?"),
        ("voltage", r"p, top\.$"),
        (0, "numbered from 1 to 4"),
        ("5", "numbered from 1 to 4"),
        ("level,3", "chosen twice"),
        (None, "no column"),
    ],
)
def test_a_wrong_column_gets_the_cause_and_the_likely_name(plant, wanted, message):
    with pytest.raises(InputError, match=message):
        read_record(plant, None, wanted)


def test_an_exact_name_wins_and_one_that_fits_two_columns_is_refused():
    frame = pd.DataFrame([[1, 2, 3, 4, 5, 6]], columns=["q", "Q", "p [bar]", "p [psi]", "u", "u"])
    assert read_record(frame, "q", "Q").y[0, 0] == 2
    for name in ("p", "u"):
        with pytest.raises(InputError, match=r"could be .* \(number \d\) or"):
            read_record(frame, None, name)


def test_a_name_that_looks_like_another_columns_number_is_reported():
    record = read_record(pd.DataFrame([[7, 8, 9]], columns=["x", "1", "2"]), "1", "2")
    assert (record.u[0, 0], record.y[0, 0]) == (8, 9)
    assert "name of column 2" in record.notes[0]


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ("3:7", slice(3, 7)),
        (":5", slice(5)),
        ("-4:", slice(-4, None)),
        (slice(2, -2), slice(2, -2)),
        ("5:99", slice(5, 20)),
    ],
)
def test_rows_are_a_python_slice_over_the_data_rows(plant, rows, expected):
    record = read_record(load_table(plant), 2, 3, rows=rows)
    assert_array_equal(record.y[:, 0], VALUES[expected, 2])
    assert_array_equal(record.rows, np.arange(20)[expected])
    assert record.place(0) == f"line {record.rows[0] + 2} of {plant}"
    assert bool(record.notes) == (rows == "5:99")


@pytest.mark.parametrize("rows", ["5", "1-5", "0:10:2", slice(0, 10, 2), "7:3", "20:"])
def test_a_wrong_range_of_rows_is_refused(plant, rows):
    with pytest.raises(InputError, match=r"not a range of rows|hold nothing: .* has 20 data rows"):
        read_record(plant, 2, 3, rows=rows)


def test_faults_outside_the_chosen_rows_and_columns_do_no_harm():
    frame = pd.DataFrame({"time": [5, 0, 1, 2], "u": ["oops", 1, 2, 3], "y": [1, 2, 3, 4], "other": list("abcd")})
    assert_array_equal(read_record(frame, "u", "y", rows="1:").u[:, 0], [1, 2, 3])


def test_missing_and_infinite_cells_split_the_record_and_leave_the_other_signal():
    frame = pd.DataFrame({"u": [1, 2, np.nan, 4, 5, 6], "y": [1, 2, 3, 4, np.inf, 6]})
    record = read_record(frame, "u", "y")
    assert record.stretches() == [slice(0, 2), slice(3, 4), slice(5, 6)]
    assert_array_equal(record.y[:, 0], [1, 2, 3, 4, np.nan, 6])
    assert record.notes[0] == "Column 'u' has 1 missing cell, the first at row 2."
    with pytest.raises(InputError, match="'u' of the table has no number"):
        read_record(frame, "u", "y", rows="2:3")


def test_a_loggers_number_for_no_reading_is_pointed_out_and_can_be_marked():
    frame = pd.DataFrame({"y": [1.5, -9999, 2.5]})
    assert "--missing=-9999" in read_record(frame, None, "y").notes[0]
    assert_array_equal(read_record(frame, None, "y", options=ReadOptions(missing="-9999")).y[:, 0], [1.5, np.nan, 2.5])


def test_a_dataframes_index_of_dates_is_its_clock():
    frame = pd.DataFrame(VALUES, index=pd.date_range("2024-03-01", periods=20, freq="2s"))
    record = read_record(frame, 2, 3)
    assert_array_equal(record.u[:, 0], VALUES[:, 1])
    assert record.sample_time == 2


def test_results_are_tabulated_beside_the_files_own_times_without_the_gap_rows():
    times = np.delete(np.arange(12) * 3 + 0.1, 5)
    record = read_record(pd.DataFrame({"t [ms]": times, "y": np.arange(11)}), None, "y")
    table = record.tabulate({"y": record.y[:, 0]})
    assert table.to_dict("list") == {"t [ms]": list(times), "y": list(range(11))}


def test_written_names_and_text_cannot_start_a_formula():
    names = ["=1+1", "+a", "-b", "@c", " =d", "e;=f", "plain - name"]
    header, row = csv.reader(io.StringIO(csv_text(pd.DataFrame([[-1.5] * 6 + ["=2+2"]], columns=names))))
    assert header == ["'=1+1", "'+a", "'-b", "'@c", "' =d", "e;'=f", "plain - name"]
    assert row == ["-1.5"] * 6 + ["'=2+2"]


def test_a_written_table_reads_back_whole_under_the_same_names(tmp_path):
    values = np.vstack([VALUES[:5, 1:], [np.nan] * 3, VALUES[5:, 1:]])
    names = ["-Δp", 'a "b", c', "Température"]
    write_csv(tmp_path / "out.csv", pd.DataFrame(values, columns=names))
    assert_array_equal(read_record(tmp_path / "out.csv", None, names).y, values)


@pytest.mark.parametrize(
    ("name", "inputs", "outputs", "count", "sample_time"),
    [
        ("silverbox/SNLS80mV.csv", "V1", "V2", 131_072, None),
        ("silverbox/SNLS80mV.mat", "V1", "V2", 131_072, None),
        ("wiener_hammerstein/WienerHammerBenchmark.csv", "uBenchMark", "yBenchMark", 188_000, 1 / 51_200),
        ("cascaded_tanks/dataBenchmark.csv", "uEst", "yEst", 1024, 4),
        ("emps/DATA_EMPS.mat", "vir", "qm", 24_841, 0.001),
        ("emps/DATA_EMPS_PULSES.mat", "vir", "qm", 24_841, 0.001),
        ("buck_converter/buck_id.csv", "input", "y", 1001, 1e-5),
        ("buck_converter/buck_valid.csv", "input", "y", 999, 1e-5),
        ("hair_dryer/dryer.dat", 1, 2, 1000, None),
        ("robot_arm/robot-arm.csv", "u", "y", 1024, None),
        ("glass_furnace/glassfurnace.mat", 2, 5, 1247, None),
    ],
)
def test_each_measured_record_is_read_as_it_is(shared_data, name, inputs, outputs, count, sample_time):
    path = shared_data / name
    if path.suffix == ".csv":
        expected = pd.read_csv(path, dtype=object)[[inputs, outputs]].map(float)
    elif isinstance(inputs, str):
        expected = np.column_stack([loadmat(path)[key].ravel() for key in (inputs, outputs)])
    else:
        expected = (loadmat(path)[path.stem] if path.suffix == ".mat" else np.loadtxt(path))[
            :, [inputs - 1, outputs - 1]
        ]
    record = read_record(path, inputs, outputs)
    assert_array_equal(np.hstack([record.u, record.y]), expected)
    assert (record.stretches(), record.sample_time) == ([slice(0, count)], sample_time)


def test_the_tanks_file_has_five_columns_and_nothing_to_report(shared_data):
    table = read_table(shared_data / "cascaded_tanks/dataBenchmark.csv")
    assert (list(table), table.attrs["notes"]) == (["uEst", "uVal", "yEst", "yVal", "Ts"], [])
