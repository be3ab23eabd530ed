import json

import pytest
from typer.testing import CliRunner

from fiscids_sysid.cli import app


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)))


def test_the_verdicts_are_printed_with_their_errors_and_drawn(tmp_path):
    result = run("contains", "-exp(x)", "--domain", "0:2", "--centre", "1", "--plot", tmp_path / "errors.png")
    assert result.exit_code == 0
    assert "centre x = 1: the least N is 1 (proved minimal)" in result.stdout
    assert "0 ≤ x ≤ 2" in result.stdout
    size, status, least, fitted, *_ = result.stdout.splitlines()[-1].split()
    assert (size, status) == ("1", "contained")
    assert float(least) <= float(fitted) < 1e-10
    assert (tmp_path / "errors.png").read_bytes().startswith(b"\x89PNG")


def test_json_holds_the_bounds_and_the_verdicts():
    found = json.loads(run("contains", "sin(a*x)", "--parameter", "a=2", "--states", "1", "--json").stdout)
    assert (found["lower"], found["upper"], found["minimal"], found["domain"]) == (2, 2, True, [[-1, 1]])
    (verdict,) = found["verdicts"]
    assert (verdict["n_states"], verdict["status"]) == (1, "excluded")
    assert 1e-3 < verdict["error"] < 0.2


def test_bounds_alone_need_no_fit():
    found = json.loads(run("contains", "erf(x)", "--bounds-only", "--json").stdout)
    assert (found["lower"], found["upper"], "verdicts" in found) == (3, 3, False)


def test_a_symbolic_parameter_gives_the_bounds_and_says_why_nothing_is_fitted():
    result = run("contains", "sin(a*x)", "--variables", "x")
    assert result.exit_code == 0
    assert "the least N is 2" in result.stdout
    assert "while a is a symbol" in result.stderr


@pytest.mark.parametrize(
    "arguments",
    [["abs(x)"], ["zeta(x)"], ["log(x)"], ["x +"], ["tan(x)", "--domain", "-2:2"], ["x", "--domain", "1:2"]],
)
def test_a_bad_formula_or_domain_gets_the_message_of_fiscids_exact(arguments):
    ours, theirs = run("contains", *arguments), run("exact", *arguments)
    assert (ours.exit_code, ours.stdout) == (2, "")
    assert ours.stderr.startswith("error: ")
    assert ours.stderr == theirs.stderr


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--states", "two"], "cannot read --states"),
        (["--states", "0"], "whole numbers from 1"),
        (["--plot", "errors.txt"], ".png"),
        (["--bounds-only", "--states", "2"], "runs none"),
        (["--time-budget", "-1"], "time_budget"),
    ],
)
def test_a_bad_option_is_named(options, message):
    result = run("contains", "sin(x)", *options)
    assert result.exit_code == 2
    assert message in result.stderr
