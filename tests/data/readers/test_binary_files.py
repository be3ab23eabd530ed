"""Workbooks, MATLAB files and NumPy files."""

import datetime
import io
import struct
import sys
import zipfile

import h5py
import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_array_equal
from scipy.io import savemat

from fiscids_sysid import InputError, read_table
from fiscids_sysid.data import ReadOptions, read_record

VALUES = np.random.default_rng(0).normal(5, size=(30, 2)).round(3)
U, Y = VALUES.T
ROWS = [["u", "y"], *VALUES.tolist()]


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def save_v73(path, variables):
    """Write as MATLAB's -v7.3 does: HDF5 behind 512 bytes of header, arrays transposed, a struct as a group."""

    def put(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for field, inner in value.items():
                put(node, field, inner)
        elif isinstance(value, str):
            node, kind = group.create_dataset(name, data=np.array([[ord(c)] for c in value], "u2")), "char"
        elif np.asarray(value).dtype == object:
            store = group.file.require_group("#refs#")
            references = [[put(store, f"{name}{k}", entry).ref] for k, entry in enumerate(value)]
            node, kind = group.create_dataset(name, data=references, dtype=h5py.ref_dtype), "cell"
        else:
            node, kind = group.create_dataset(name, data=np.atleast_2d(value).T), "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM")


SAVERS = {"v5": savemat, "v7": lambda path, data: savemat(path, data, do_compression=True), "v7.3": save_v73}


@pytest.fixture(params=SAVERS)
def mat(request, tmp_path):
    def save(**variables):
        SAVERS[request.param](tmp_path / "plant.mat", variables)
        return tmp_path / "plant.mat"

    return save


@pytest.mark.parametrize(
    "rows",
    [
        ROWS,
        [["Pump test"], [], ["Gain", 2.5], ["u", "y"], ["V", "mm"], *ROWS[1:], [], ["Mean", 1.5]],
        [[], [], *([None, None, *row] for row in ROWS)],
        [ROWS[0], *([str(value) for value in row] for row in ROWS[1:])],
        [ROWS[0], *([f"{value:.4f}".replace(".", ",") for value in row] for row in ROWS[1:])],
        [*ROWS[:5], [], [*ROWS[5], None, "checked", 3], *ROWS[6:]],
    ],
    ids=["clean", "title, units and totals", "margins", "numbers as text", "decimal commas", "blank row, side note"],
)
def test_a_workbook_gives_the_clean_numbers(tmp_path, rows):
    table = read_table(workbook(tmp_path / "plant.xlsx", Data=rows))
    assert list(table) == ["u", "y"]
    assert_array_equal(table, VALUES)


@pytest.mark.parametrize(
    "stamp",
    [
        lambda step: datetime.datetime(2024, 3, 1, 23, 59, 55) + step,
        lambda step: (datetime.datetime(2024, 3, 1, 23, 59, 55) + step).time(),
        lambda step: datetime.timedelta(hours=47, minutes=59, seconds=55) + step,
    ],
    ids=["dates", "times of day", "durations"],
)
def test_a_workbooks_own_times_give_the_sample_time(tmp_path, stamp):
    rows = [["When", "u", "y"], *([stamp(datetime.timedelta(seconds=k / 2)), *row] for k, row in enumerate(ROWS[1:]))]
    record = read_record(workbook(tmp_path / "plant.xlsx", Data=rows), "u", "y")
    assert (record.sample_time, len(record)) == (0.5, 30)


def test_a_workbooks_errors_and_text_are_named_by_row(tmp_path):
    path = workbook(tmp_path / "plant.xlsx", Data=[*ROWS[:4], ["#N/A", 1], [None, 2], [3, "oops"], *ROWS[4:]])
    assert read_record(path, None, "u").notes == ("Column 'u' has 2 missing cells, the first at line 5.",)
    with pytest.raises(InputError, match="'oops' at line 7"):
        read_record(path, "u", "y")


def test_the_one_sheet_with_a_table_is_read_and_several_need_a_choice(tmp_path):
    path = workbook(tmp_path / "plant.xlsx", Cover=[["Gain", 2]], Data=ROWS, Empty=[])
    assert_array_equal(read_table(path), VALUES)
    path = workbook(tmp_path / "plant.xlsx", Train=ROWS, Test=ROWS[:21])
    with pytest.raises(InputError, match=r"several sheets: Train, Test.*--sheet"):
        read_table(path)
    assert [len(read_table(path, ReadOptions(sheet=sheet))) for sheet in ("test", "1")] == [20, 30]
    with pytest.raises(InputError, match=r"sheet '3' is not in .*Train, Test"):
        read_table(path, ReadOptions(sheet="3"))


def test_matlab_vectors_are_read_in_either_direction(mat):
    record = read_record(mat(u=U[:, None], y=Y[None, :], Ts=0.2, note="pump"), "u", "y")
    assert_array_equal(np.hstack([record.u, record.y]), VALUES)
    assert record.sample_time == 0.2


@pytest.mark.parametrize("matrix", [VALUES, VALUES.T, VALUES.T[:, None, :]], ids=["tall", "wide", "as Simulink logs"])
def test_a_matlab_matrix_has_its_samples_along_the_long_side(mat, matrix):
    table = read_table(mat(data=matrix))
    assert list(table) == ["1", "2"]
    assert_array_equal(table, VALUES)


def test_a_structs_fields_are_found_by_their_own_names(mat):
    record = read_record(mat(run={"time": np.arange(30) / 8, "signals": {"u": U, "y": Y}}), "u", "run.signals.y")
    assert_array_equal(np.hstack([record.u, record.y]), VALUES)
    assert (record.input_names, record.sample_time) == (("run.signals.u",), 0.125)


def test_two_structs_with_the_same_fields_need_a_choice(mat):
    path = mat(train={"u": U, "y": Y, "t": np.arange(30)}, test={"u": Y, "y": U, "t": np.arange(30) * 2})
    with pytest.raises(InputError, match=r"could be '\w+\.u'"):
        read_record(path, "u", "y")
    assert_array_equal(read_record(path, "u", "y", options=ReadOptions(variable="test")).u[:, 0], Y)
    assert [read_record(path, f"{run}.u", f"{run}.y").sample_time for run in ("train", "test")] == [1, 2]
    with pytest.raises(InputError, match="variable 'valid' is not in"):
        read_table(path, ReadOptions(variable="valid"))


def test_a_cell_arrays_entries_are_columns(mat):
    cell = np.empty(2, object)
    cell[:] = [U, Y]
    assert_array_equal(read_table(mat(runs=cell))[["runs{1}", "runs{2}"]], VALUES)


def test_vectors_of_different_lengths_are_never_paired(mat):
    path = mat(u=U, y=Y, u_test=U[:20], y_test=Y[:20], A=np.eye(3)[:2])
    assert_array_equal(read_record(path, "u_test", "y_test", rows="-5:").y[:, 0], Y[15:20])
    with pytest.raises(InputError, match=r"differ in length.*'u' has 30, 'y_test' has 20"):
        read_record(path, "u", "y_test")


def test_version_4_and_ascii_mat_files_are_read(tmp_path):
    savemat(tmp_path / "old.mat", {"data": VALUES}, format="4")
    np.savetxt(tmp_path / "ascii.mat", VALUES)
    assert_array_equal(read_table(tmp_path / "old.mat"), VALUES)
    assert_array_equal(read_table(tmp_path / "ascii.mat"), VALUES)


def test_a_matlab_object_is_named_and_its_innards_are_not_read(tmp_path):
    save_v73(tmp_path / "plant.mat", {"log": np.arange(6)})
    with h5py.File(tmp_path / "plant.mat", "r+") as file:
        file["log"].attrs["MATLAB_class"] = np.bytes_("timetable")
    with pytest.raises(InputError, match=r"log \(a MATLAB timetable\)"):
        read_table(tmp_path / "plant.mat")


def test_an_object_in_a_version_5_file_is_named_and_the_arrays_beside_it_are_read(tmp_path):
    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    def flags(array_class):
        return element(6, struct.pack("<II", array_class, 0))

    handle = flags(13) + element(5, struct.pack("<ii", 6, 1)) + element(1, b"") + element(6, bytes(24))
    opaque = flags(17) + b"".join(element(1, word) for word in (b"log", b"MCOS", b"table")) + element(14, handle)
    savemat(tmp_path / "plant.mat", {"u": U, "y": Y})
    with (tmp_path / "plant.mat").open("ab") as stream:
        stream.write(element(14, opaque))
    table = read_table(tmp_path / "plant.mat")
    assert_array_equal(table, VALUES)
    assert "log (a MATLAB object)" in table.attrs["notes"][0]


def test_complex_numbers_are_refused_not_cut_to_their_real_part(tmp_path):
    savemat(tmp_path / "plant.mat", {"u": U, "y": Y * 1j})
    with pytest.raises(InputError, match=r"'y' .* complex"):
        read_record(tmp_path / "plant.mat", "u", "y")


@pytest.mark.parametrize(
    "array",
    [VALUES, VALUES.T, np.asfortranarray(VALUES), VALUES.astype(">f8"), np.rec.fromarrays([U, Y], names="u,y")],
    ids=["tall", "wide", "Fortran order", "big-endian", "records"],
)
def test_an_npy_file_gives_its_numbers(tmp_path, array):
    np.save(tmp_path / "plant.npy", array)
    assert_array_equal(read_table(tmp_path / "plant.npy"), VALUES)


def test_an_npz_file_gives_vectors_matrices_and_dates_even_on_standard_input(monkeypatch):
    stream = io.BytesIO()
    np.savez_compressed(
        stream, when=np.datetime64("2024-03-01") + np.arange(30) * np.timedelta64(5, "m"), u=VALUES, y=Y
    )
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(stream.getvalue())))
    record = read_record("-", "u", "y")
    assert_array_equal(record.u, VALUES)
    assert (record.input_names, record.sample_time) == (("u_1", "u_2"), 300)


def test_a_nearly_square_matrix_needs_its_time_axis(tmp_path):
    matrix = np.arange(600.0).reshape(20, 30)
    np.save(tmp_path / "plant.npy", matrix)
    with pytest.raises(InputError, match=r"20 rows and 30 columns.*--time-axis"):
        read_table(tmp_path / "plant.npy")
    assert_array_equal(read_table(tmp_path / "plant.npy", ReadOptions(time_axis="rows")), matrix)
    assert_array_equal(read_table(tmp_path / "plant.npy", ReadOptions(time_axis="columns")), matrix.T)


def test_pickled_arrays_are_never_loaded(tmp_path):
    np.save(tmp_path / "plant.npy", {"u": U})
    with pytest.raises(InputError, match="pickled"):
        read_table(tmp_path / "plant.npy")
    np.savez(tmp_path / "plant.npz", u=U, y=Y, settings={"gain": 2})
    table = read_table(tmp_path / "plant.npz")
    assert_array_equal(table, VALUES)
    assert "settings (pickled objects)" in table.attrs["notes"][0]


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("plant.xlsx", lambda path: workbook(path, Data=ROWS)),
        ("plant.npy", lambda path: np.save(path, VALUES)),
        ("plant.npz", lambda path: np.savez(path, u=U, y=Y)),
        *(("plant.mat", lambda path, saver=saver: saver(path, {"u": U, "y": Y})) for saver in SAVERS.values()),
    ],
)
def test_a_file_cut_short_is_called_damaged(tmp_path, name, save):
    save(tmp_path / name)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-60])
    with pytest.raises(InputError, match="damaged or unfinished"):
        read_table(tmp_path / name)


def test_the_content_tells_the_format_whatever_the_name(tmp_path):
    assert_array_equal(read_table(workbook(tmp_path / "plant.csv", Data=ROWS)), VALUES)
    np.savetxt(tmp_path / "plant.xls", VALUES, delimiter="\t")
    assert_array_equal(read_table(tmp_path / "plant.xls"), VALUES)
    with zipfile.ZipFile(tmp_path / "plant.zip", "w") as archive:
        archive.writestr("plant.csv", "u,y\n1,2\n")
    with pytest.raises(InputError, match="zip archive"):
        read_table(tmp_path / "plant.zip")
