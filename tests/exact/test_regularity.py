import re

import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st

from fiscids_sysid import InputError, exact
from fiscids_sysid.exact.regularity import check_domain

x, y = sp.symbols("x y")


@pytest.mark.parametrize(
    ("formula", "term"),
    [
        ("exp(x) + log(x)", "log(x)"),
        ("sin(x)/x", "1/x"),
        ("sqrt(x - 3)*y", "sqrt(x - 3)"),
        ("asin(1 + x)", "asin(x + 1)"),
        ("acosh(x)", "acosh(x)"),
        ("cot(x)", "cot(x)"),
        ("atan2(y, x)", "atan2(y, x)"),
        ("besselj(0, x)", "besselj(0, x)"),
        ("LambertW(x - 1)", "LambertW(x - 1)"),
        ("x^x", "x**x"),
    ],
)
def test_a_singular_centre_names_the_term_and_a_centre_that_works(formula, term):
    with pytest.raises(InputError, match=f"^{re.escape(term)} is singular at the centre") as caught:
        exact.from_expression(formula)
    proposed = re.search(r"centre=\[(.*?)\]", str(caught.value))[1]
    assert exact.from_expression(formula, centre=proposed, time_budget=0).verify().proved


def test_a_singularity_for_all_parameters_is_seen():
    with pytest.raises(InputError, match="singular at the centre"):
        exact.from_expression("log(a*x)", ["x"])


def test_a_value_past_floating_point_is_refused():
    with pytest.raises(InputError, match="overflows at the centre"):
        exact.from_expression("exp(exp(exp(exp(exp(x)))))")


@pytest.mark.parametrize(
    ("formula", "domain", "where"),
    [
        ("log(1 + x)", (-2, 2), "x = -1"),
        ("log(1 + x)", (-1, 2), "x = -1"),
        ("tan(x)", (-1, 2), "x = 1.5708"),
        ("1/(x^2 - 2*x + 1)", (-3, 3.1), "x = 1"),
        ("1/((x - 0.3)^2 + (y - 0.1)^2)", (-1, 1), "x = 0.3, y = 0.1"),
        ("log(1 - 2*exp(-1e6*(x - 0.3)^2))", (-1, 1), "x = 0.299"),
    ],
)
def test_a_singularity_in_the_domain_is_located(formula, domain, where):
    with pytest.raises(InputError, match=f"singular inside the domain, at or near {where}"):
        exact.from_expression(formula, domain=domain)


def test_a_clear_domain_is_proved_clear():
    assert check_domain([sp.sqrt(1 - x**2 - y**2) + sp.log(2 + x + x**2)], [x, y], ((-0.7, 0.7), (-0.7, 0.7)))


@given(st.integers(-40, 40).filter(lambda pole: abs(pole) != 20), st.integers(1, 2))
def test_a_pole_is_reported_if_and_only_if_it_is_inside(pole, order):
    outputs = [1 / (x - sp.Rational(pole, 20)) ** order]
    if abs(pole) < 20:
        with pytest.raises(InputError):
            check_domain(outputs, [x], ((-1.0, 1.0),))
    else:
        assert check_domain(outputs, [x], ((-1.0, 1.0),))
