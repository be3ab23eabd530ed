"""A file past a limit is refused from what it declares, before its numbers are allocated."""

import struct
import tracemalloc
import zlib

import h5py
import numpy as np
import openpyxl
import pytest
import scipy.io  # noqa: F401 - imported here so that it does not count as allocated

from fiscids_sysid import InputError, read_table
from fiscids_sysid.data import ReadOptions, options


def sparse_file(path):
    with path.open("wb") as stream:
        stream.truncate(options.MAX_BYTES + 1)


def npy_header(path):
    with path.open("wb") as stream:
        np.lib.format.write_array_header_1_0(stream, {"descr": "<f8", "fortran_order": False, "shape": (10**9, 3)})


def unwritten_hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("u", (10**10,), float, chunks=(1000,))


def compressed_mat(path):
    packed = zlib.compress(struct.pack("<II", 14, 3 * 2**30))
    path.write_bytes(b"MATLAB 5.0 MAT-file".ljust(124) + b"\0\x01IM" + struct.pack("<II", 15, len(packed)) + packed)


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (sparse_file, "limit of 2 GiB"),
        (npy_header, "3,000,000,000 numbers, and the limit is 200,000,000"),
        (unwritten_hdf5, "10,000,000,000 numbers"),
        (compressed_mat, "limit of 2 GiB when unpacked"),
        (lambda path: path.write_text(("1.5," * 10_001 + "\n") * 2), "columns, and the limit is 10,000"),
        (lambda path: path.write_text("1.5," * 10**6), "line of more than 1,000,000 characters"),
        (lambda path: path.write_text("1.5," * 999 + "1\n" + "\n" * 300_000), "limit is 200,000,000 cells"),
    ],
)
def test_a_file_past_a_limit_is_refused_before_allocating(tmp_path, write, cause):
    write(tmp_path / "large")
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=cause):
            read_table(tmp_path / "large")
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()


def test_a_workbook_is_measured_unpacked(tmp_path, monkeypatch):
    openpyxl.Workbook().save(tmp_path / "plant.xlsx")
    monkeypatch.setattr(options, "MAX_BYTES", (tmp_path / "plant.xlsx").stat().st_size)
    with pytest.raises(InputError, match="when unpacked"):
        read_table(tmp_path / "plant.xlsx")


@pytest.mark.parametrize(
    "given",
    [
        {"delimiter": "::"},
        {"decimal": ";"},
        {"encoding": "klingon"},
        {"encoding": "hex"},
        {"header_line": -1},
        {"data_line": 2, "header_line": 2},
        {"date_format": "dd/mm"},
        {"time_axis": "down"},
        {"time_unit": "weeks"},
        {"sample_time": 0},
        {"sample_time": float("nan")},
        {"resample": "fast"},
    ],
    ids=str,
)
def test_a_wrong_option_names_its_flag(given):
    with pytest.raises(InputError, match=f"--{next(iter(given)).replace('_', '-')} must be"):
        ReadOptions(**given)
