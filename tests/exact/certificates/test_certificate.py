import math

import pytest
import sympy as sp

from fiscids_sysid import InputError
from fiscids_sysid.exact import Certificate

Y = sp.symbols("Y0:9")


@pytest.mark.parametrize(
    "text",
    [
        "cos(x)",
        "sqrt(1 + x)",
        "erf(x)",
        "exp(sin(x))",
        "LambertW(1 + x)",
        "besselj(0, 1 + x)",
        "x*sin(y) + y",
        "log(pi + x)",
    ],
)
def test_a_derived_certificate_holds_and_is_nonsingular(text):
    certificate = Certificate.from_expression(text)
    formula = sp.sympify(text)
    assert certificate.verify().proved
    for x, equation, order in zip(certificate.variables, certificate.equations, certificate.orders, strict=True):
        along = {Y[j]: formula.diff(x, j) for j in range(order + 1)}
        assert abs(equation.subs(along).subs(dict.fromkeys(certificate.variables, 0.3)).evalf()) < 1e-10
        assert abs(equation.diff(Y[order]).subs(along).subs(dict.fromkeys(certificate.variables, 0)).evalf()) > 1e-3


def test_the_derived_certificate_of_example_2_is_the_papers():
    (equation,) = Certificate.from_expression("log(a0 + a1*x + a2*x^2)", ["x"]).equations
    assert sp.expand(equation - sp.sympify("(a0 + a1*x + a2*x^2)*Y1 - (a1 + 2*a2*x)")) == 0


def test_a_derivation_that_runs_out_of_time_says_so():
    with pytest.raises(InputError, match="found no nonsingular equation"):
        Certificate.from_expression("sin(sin(sin(x)))", time_budget=0.05)


def test_one_variable_needs_no_formula_for_a_proof():
    assert Certificate("Y2 + Y0", [0, 1, 0]).verify().proved


def test_rounded_values_are_accepted_but_not_proved():
    checked = Certificate("Y0^2 - 2 - x", [math.sqrt(2)]).verify()
    assert checked
    assert not checked.proved


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"equations": "Y1 - Y0", "values": [1, 2]}, "does not hold at the centre"),
        ({"equations": "Y1 - Y0", "values": ["a", "b"]}, "does not hold"),
        ({"equations": "Y1 - Y0", "formula": "1 + x"}, "certificate does not hold"),
        ({"equations": "Y1 - Y0", "values": [2, 2], "formula": "exp(x)"}, "formula's is 1"),
        ({"equations": "Y1^2 + Y0^2 - 1", "formula": "cos(x)"}, "singular at the centre"),
        ({"equations": "x*Y2 + Y1 + x*Y0", "values": [1, 0, -0.5]}, "singular at the centre"),
        ({"equations": "Y1^2 + Y0^2 - 1", "formula": "sin(x)", "domain": (-2, 2)}, "whole domain"),
        ({"equations": "Y1 - sin(Y0)", "values": [0, 0]}, "not a polynomial"),
        ({"equations": "x", "values": [0]}, "not a polynomial"),
        ({"equations": "Y1 - Y0", "values": [1]}, "needs exactly the derivatives"),
        ({"equations": "Y1 - Y0"}, "needs exactly the derivatives"),
        ({"equations": "Y99 - Y0"}, "too high an order"),
        ({"equations": "Y1 - Y0", "variables": "x, y"}, "one for each"),
        ({"equations": ["Y0 - x1 - x2", "Y0 - x1 + x2"], "values": {(0, 0): 0}}, "certificate does not hold"),
    ],
)
def test_a_bad_certificate_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        Certificate(**arguments)
