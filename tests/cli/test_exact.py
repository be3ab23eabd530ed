import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

from fiscids_sysid import load
from fiscids_sysid.cli import app


def run(*arguments):
    return CliRunner().invoke(app, ["exact", *map(str, arguments)])


def test_the_text_gives_the_flow_the_search_and_the_check():
    result = run("log(2 + x + x^2)")
    assert result.exit_code == 0
    for part in ["N = 3", "z1(0) = log(2)", "Search: finished", "Check: proved symbolically"]:
        assert part in result.stdout


def test_a_formula_may_start_with_a_minus_sign():
    assert "y = -z1" in run("-tanh(x)").stdout


def test_json_holds_the_matrices():
    summary = json.loads(run("sin(a*t)", "--variables", "t", "--json").stdout)
    assert summary["F"] == [["a*z2"], ["-a*z1"]]
    assert (summary["n_states"], summary["parameters"], summary["proved"]) == (2, ["a"], True)


def test_latex_stands_alone_on_standard_output():
    lines = run("exp(x)", "--latex").stdout.splitlines()
    assert (lines[0], lines[-1]) == (r"\begin{aligned}", r"\end{aligned}")


def test_literal_runs_algorithm_1():
    assert "N_R, N_P, N_Q = 4, 4, 3" in run("sin(x)", "--literal").stdout


def test_the_saved_model_is_the_formula(tmp_path):
    path = tmp_path / "model.json"
    result = run("k*log(x)*y", "--parameter", "k=2", "--centre", "1,-1", "--domain", "0.5:3,-2:2", "--save", path)
    assert result.exit_code == 0
    assert_allclose(load(path)([[2, 1.5]]), 3 * np.log(2))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["log(x)"], "--centre 1"),
        (["abs(x)"], "not analytic"),
        (["x^1000000"], "too large"),
        (["log(1 + x)", "--domain", "-2:2"], "inside the domain"),
        (["x", "--domain", "0,1"], "LOW:HIGH"),
        (["a*x", "--parameter", "a"], "NAME=VALUE"),
        (["a*x", "--variables", "x", "--save", "unwritten.json"], "--parameter a=VALUE"),
        (["x", "--time-budget", "-1"], "seconds"),
        (["x", "--json", "--latex"], "cannot be combined"),
    ],
)
def test_a_mistake_exits_with_2_and_one_message(arguments, message):
    result = run(*arguments)
    assert (result.exit_code, result.stdout) == (2, "")
    assert result.stderr.startswith("error: ")
    assert message in result.stderr
