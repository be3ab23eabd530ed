import numpy as np
import pytest
import sympy as sp

from fiscids_sysid import InputError
from fiscids_sysid.exact.formula import read_formula

x, y = sp.symbols("x y")


def test_variables_are_ordered_by_name_and_number():
    assert [v.name for v in read_formula("x10 + x2 + a").variables] == ["a", "x2", "x10"]


def test_names_find_symbols_that_have_assumptions():
    real = sp.Symbol("x", real=True)
    assert read_formula(sp.sin(real), ["x"]).variables == (real,)
    assert read_formula("sin(x)", [real]).outputs == (sp.sin(real),)


def test_floats_are_the_decimals_they_print_as():
    formula = read_formula(0.1 * x**2.0, centre=np.array([0.3]))
    assert (formula.outputs, formula.centre) == ((x**2 / 10,), (sp.Rational(3, 10),))


@pytest.mark.parametrize("domain", [(-1, 2), [(-1, 2), (-1, 2)], np.array([[-1, 2]] * 2), {"y": (-1, 2), x: [-1, "2"]}])
def test_a_domain_may_be_written_in_several_ways(domain):
    assert read_formula("x*y", domain=domain).domain == ((-1, 2), (-1, 2))


def test_a_floating_point_zero_is_zero():
    formula = read_formula(["x", 0.0], centre=[0.0], domain=(0.0, 1.0), parameters={})
    assert (formula.outputs, formula.centre, formula.domain) == ((x, 0), (0,), ((0, 1),))


def test_parameters_take_their_values():
    assert read_formula("E*x + b", parameters={"E": 2, "b": "pi"}).outputs == (2 * x + sp.pi,)


def repeated(count):
    expression = x
    for _ in range(count):
        expression = sp.Add(sp.sin(expression, evaluate=False), sp.cos(expression, evaluate=False), evaluate=False)
    return expression


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"expression": None}, "expected a formula"),
        ({"expression": []}, "no outputs"),
        ({"expression": sp.Abs(x)}, "Abs is not analytic"),
        ({"expression": sp.Piecewise((x, x > 0), (0, True))}, "Piecewise is not analytic"),
        ({"expression": sp.gamma(x)}, "no known construction"),
        ({"expression": sp.Function("f")(x)}, r"f\(x\) is not supported"),
        ({"expression": sp.LambertW(x, -1)}, "principal branch"),
        ({"expression": x ** (10**9)}, "too large"),
        ({"expression": repeated(16)}, "written out"),
        (
            {"expression": sp.Add(*(sp.sin(k * x, evaluate=False) for k in range(2, 400)), evaluate=False)},
            "distinct parts",
        ),
        ({"expression": "besselj(x, 1)"}, "order .* depends on a variable"),
        ({"expression": "sin(x)", "variables": ["t"]}, "none of the variables t"),
        ({"expression": "x", "variables": ["x", "x"]}, "distinct"),
        ({"expression": "x", "variables": ["x + 1"]}, "not a name"),
        ({"expression": "x*y", "centre": [1]}, "1 entries for the 2 variables"),
        ({"expression": "x", "centre": [float("nan")]}, "finite"),
        ({"expression": "x", "domain": (1, -1)}, "lower end first"),
        ({"expression": "x", "domain": (0, float("inf"))}, "finite"),
        ({"expression": "x*y", "domain": {"x": (-1, 1)}}, "pair for each"),
        ({"expression": "x", "domain": (1, 2)}, r"not star-shaped.*centre=\[1.5\]"),
        ({"expression": "a*x", "parameters": {"b": 1}}, "b is not a parameter"),
        ({"expression": "(2 + x)^a", "parameters": {"a": 1e9}}, "too large"),
    ],
)
def test_bad_arguments_are_refused_with_their_cause(arguments, message):
    with pytest.raises(InputError, match=message):
        read_formula(**arguments)
