"""`predict` and `simulate`, on models written down by hand."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fiscids_sysid.model import Lags, Predictor, QModel
from fiscids_sysid.model.dynamic.bands import ErrorBands

ROWS = 300


def step(y, u):
    return np.tanh(0.8 * y + u)


def free_run(first, u):
    y = [first]
    for value in u[:-1]:
        y.append(step(y[-1], value))
    return np.array(y)


def table(result):
    return pd.read_csv(io.StringIO(result.stdout))


@pytest.fixture
def data(fiscids):
    """m.json is level[t] = tanh(0.8·level[t-1] + valve[t-1]), and d.csv is noise."""
    model = QModel([[[0.8, 0, -0.8]], [[1, 0, -1]]], [0], [[1]], [0])
    bands = ErrorBands([1], [0.95], [[[0.25]], [[0.5]]])
    Predictor(model, Lags(((1,),), ((1,),)), ("valve",), ("level",), 0.5, bands=bands).save("m.json")
    square = QModel([[[1, 0, 1]]], [0], [[1]], [0], regressor_names=("valve",), output_names=("level",))
    square.save("tan.json")
    valve, level = np.random.default_rng(0).uniform(-1, 1, (2, ROWS))
    frame = pd.DataFrame({"time": 0.5 * np.arange(ROWS), "valve": valve, "level": level})
    frame.to_csv("d.csv", index=False)
    return frame


def test_predict_writes_a_row_for_each_row_and_the_scores_to_standard_error(fiscids, data):
    result = fiscids("predict m.json d.csv")
    found, expected = table(result), step(data.level, data.valve)[:-1].to_numpy()
    assert list(found) == ["time", "level", "level_predicted"]
    assert_allclose(found.time, data.time)
    assert_allclose(found.level_predicted, [data.level[0], *expected], atol=1e-10)
    assert f"RMSE {np.sqrt(np.mean((data.level[1:] - expected) ** 2)):#.4g}" in result.stderr


def test_a_horizon_of_two_feeds_one_prediction_back(fiscids, data):
    y, u = data.level.to_numpy(), data.valve.to_numpy()
    found = table(fiscids("predict m.json d.csv --horizon 2"))
    assert_allclose(found.level_predicted[2:], step(step(y[:-2], u[:-2]), u[1:-1]), atol=1e-10)


def test_simulate_needs_no_output_after_its_warm_up(fiscids, data):
    data.assign(level=data.level[:50]).to_csv("plan.csv", index=False)
    expected = [*data.level[:49], *free_run(data.level[49], data.valve[49:])]
    for file in ("d.csv", "plan.csv"):
        assert_allclose(table(fiscids(f"simulate m.json {file}")).level_simulated, expected, atol=1e-9)


@pytest.mark.parametrize("outputs", [{}, {"level": np.nan}])
def test_simulate_starts_from_rest_with_no_measured_output(fiscids, data, outputs):
    data[["valve"]].assign(**outputs).to_csv("plan.csv", index=False)
    assert "--start-at" in fiscids("simulate m.json plan.csv", status=2).stderr
    found = table(fiscids("simulate m.json plan.csv --start-at -0.3"))
    assert_allclose(found.level_simulated, free_run(step(-0.3, data.valve[0]), data.valve), atol=1e-9)


def test_a_gap_in_time_starts_a_new_run_and_shifts_no_row(fiscids, data):
    kept = data.drop(index=range(100, 120))
    kept.to_csv("gap.csv", index=False)
    found = table(fiscids("simulate m.json gap.csv --warm-up 1"))
    assert_allclose(found.time, kept.time)
    assert_allclose(found.level_simulated[100:], free_run(data.level[120], data.valve[120:]), atol=1e-9)


def test_intervals_have_the_width_of_their_horizon(fiscids, data):
    for command, width in [("predict", 0.5), ("simulate", 1.0)]:
        found = table(fiscids(f"{command} m.json d.csv --interval 0.95"))
        assert_allclose((found.level_high - found.level_low)[50:], width)


def test_standard_input_other_names_and_reading_options_give_the_same_numbers(fiscids, data):
    text = data.set_axis(["time", "a", "=b"], axis=1).to_csv(sep=";", decimal=",", index=False)
    found = table(fiscids("predict m.json - --input a --output =b --delimiter ';' --decimal ,", stdin=text))
    assert list(found) == ["time", "'=b", "'=b_predicted"]
    assert_array_equal(found, table(fiscids("predict m.json d.csv")))


def test_json_and_a_saved_file_hold_the_same_table(fiscids, data):
    document = json.loads(fiscids("simulate m.json d.csv --rows 0:100 --json").stdout)
    assert fiscids("simulate m.json d.csv --rows 0:100 --save out.csv").stdout == ""
    saved = pd.read_csv("out.csv")
    assert_allclose(pd.DataFrame(document["columns"]), saved)
    assert document["rows_scored"] == 80
    assert_allclose(
        document["scores"]["level"]["rmse"], np.sqrt(np.mean((saved.level - saved.level_simulated)[20:] ** 2))
    )


def test_a_static_model_predicts_each_whole_row_and_names_the_line_of_an_escape(fiscids, data):
    Path("x.csv").write_text("valve,other\n0.5,1\n,1\n1.0,1\n")
    assert_allclose(table(fiscids("predict tan.json x.csv")).level_predicted, np.tan([0.5, np.nan, 1.0]))
    Path("x.csv").write_text("valve,other\n0.5,1\n,1\n2.0,1\n")
    assert "line 4 of x.csv" in fiscids("predict tan.json x.csv", status=2).stderr


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("predict absent.json d.csv", "cannot read the model file absent.json"),
        ("predict d.csv m.json", "no model file"),
        ("predict m.json absent.csv", "absent.csv"),
        ("predict m.json duffing.csv", "pass --input"),
        ("predict m.json d.csv --input valve,time", "the model has 1 input"),
        ("predict m.json d.csv --horizon 0", "at least 1"),
        ("predict m.json d.csv --rows 0:1", "at least 2 rows"),
        ("predict m.json d.csv --interval 95", "between 0 and 1"),
        ("predict m.json duffing.csv --input u --output y", "--resample 0.5"),
        ("predict m.json d.csv --save ./d.csv", "would overwrite"),
        ("predict m.json d.csv --save m.json", "would overwrite"),
        ("predict tan.json d.csv --horizon 3", "no horizon"),
        ("predict tan.json d.csv --interval 0.9", "no intervals"),
        ("simulate tan.json d.csv", "fiscids predict"),
        ("simulate m.json d.csv --warm-up 300", "leaves nothing"),
        ("simulate m.json d.csv --warm-up 0", "at least 1"),
        ("simulate m.json d.csv --start-at 1,2", "one number for each"),
        ("simulate m.json d.csv --start-at 1 --warm-up 5", "Give one of them"),
    ],
)
def test_a_mistake_exits_with_two_and_its_cause(fiscids, data, line, cause):
    result = fiscids(line, status=2)
    assert result.stdout == ""
    assert result.stderr.splitlines()[-1].startswith("error: ")
    assert cause in result.stderr
