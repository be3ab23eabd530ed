import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat

from fiscids_sysid.data.benchmarks import BENCHMARKS, Benchmark, Split, load_benchmark
from fiscids_sysid.errors import InputError


def text(path, columns, header=1):
    return np.loadtxt(path, delimiter="," if header else None, skiprows=header, usecols=columns)


def independent_splits(name, folder):
    """Return the training rows and each test, inputs before outputs, read without this package."""
    if name == "silverbox":
        rows = text(folder / "SNLS80mV.csv", (0, 1))
        return rows[40650:105712], rows[105712:127400], rows[100:40575], rows[100:32100]
    if name == "wiener_hammerstein":
        return np.split(text(folder / "WienerHammerBenchmark.csv", (0, 1))[5200:184000], [100_000])
    if name == "cascaded_tanks":
        return [text(folder / "dataBenchmark.csv", columns) for columns in [(0, 2), (1, 3)]]
    if name == "emps":
        files = [loadmat(folder / file) for file in ("DATA_EMPS.mat", "DATA_EMPS_PULSES.mat")]
        return [np.hstack([file["vir"], file["qm"]]) for file in files]
    if name == "buck_converter":
        return [text(folder / file, (1, 2)) for file in ("buck_id.csv", "buck_valid.csv")]
    if name == "hair_dryer":
        return np.split(text(folder / "dryer.dat", (0, 1), header=0), [500])
    if name == "robot_arm":
        return np.split(text(folder / "robot-arm.csv", (0, 1)), [512])
    return np.split(loadmat(folder / "glassfurnace.mat")["glassfurnace"][:, 1:], [800])


@pytest.mark.parametrize("name", BENCHMARKS)
def test_the_splits_hold_the_files_own_numbers(name, shared_data):
    benchmark = load_benchmark(name, shared_data)
    splits = [benchmark.train, *benchmark.tests.values()]
    for split, expected in zip(splits, independent_splits(name, shared_data / name), strict=True):
        assert split.u.shape[1] == (3 if name == "glass_furnace" else 1)
        assert_allclose(np.hstack([split.u, split.y]), expected, rtol=1e-14)


def write_arm(folder, header="u,y", rows=1024, hole=None):
    lines = [f"{row},{'' if row == hole else -row}" for row in range(rows)]
    (folder / "robot-arm.csv").write_text("\n".join([header, *lines]))


def test_a_file_may_lie_in_the_folder_itself(tmp_path):
    write_arm(tmp_path)
    assert_array_equal(load_benchmark("robot_arm", tmp_path).tests["test"].y[:, 0], -np.arange(512, 1024))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        ({"header": "u,v"}, "no column 'y'"),
        ({"rows": 1000}, "1000 rows, and the split needs 1024"),
        ({"hole": 600}, "lacks a number in row 600"),
    ],
)
def test_a_file_that_is_not_the_published_one_is_refused(tmp_path, damage, message):
    write_arm(tmp_path, **damage)
    with pytest.raises(InputError, match=message):
        load_benchmark("robot_arm", tmp_path)


def test_an_unknown_name_and_a_missing_file_are_named(tmp_path):
    with pytest.raises(InputError, match="The benchmarks are: silverbox"):
        load_benchmark("silver", tmp_path)
    with pytest.raises(InputError, match=r"SNLS80mV\.csv is neither in"):
        load_benchmark("silverbox", tmp_path)


def test_the_score_skips_the_warm_up_and_is_in_the_stated_unit():
    split = Split(np.zeros((4, 1)), np.zeros((4, 1)))
    benchmark = Benchmark("four rows", split, {"test": split}, warm_up=2, unit="mV", scale=1e3)
    assert benchmark.rmse("test", [9, 9, 0.001, -0.007]) == pytest.approx(5)
    assert benchmark.rmse("test", [0, 0, 0, np.nan]) == benchmark.rmse("test", [0, 0, 0, 1e200]) == np.inf
    with pytest.raises(InputError, match="the warm-up included"):
        benchmark.rmse("test", [0, 0])
    with pytest.raises(InputError, match="Its tests are: test"):
        benchmark.rmse("arrow", [0, 0, 0, 0])
