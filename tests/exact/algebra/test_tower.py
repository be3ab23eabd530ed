import numpy as np
import pytest
import sympy as sp
from numpy.testing import assert_allclose

from fiscids_sysid import exact
from fiscids_sysid.exact.functions import BESSEL, SUPPORTED

x = sp.Symbol("x")
u = x + x**2 / 3
PAST_ONE = (sp.acosh, sp.asec, sp.acsc, sp.acoth)
FORMULAS = [
    *(f((2 if f in PAST_ONE else sp.S.Half) + u) for f in sorted(SUPPORTED - {*BESSEL, sp.atan2}, key=str)),
    *(f(order, 2 + u) for f in BESSEL for order in (0, 3, sp.Rational(-4, 3))),
    sp.atan2(1 + x, u - 1),
    sp.LambertW(x),
    sp.airyai(x) * sp.airybi(x),
    (2 + u) ** sp.Rational(37, 100),
    (2 + u) ** sp.pi,
    (2 + u) ** x,
    sp.Rational(2, 3) ** x,
    sp.sqrt(2 + x) + sp.cbrt(2 + x),
    sp.exp(x / 2) + sp.exp(x / 3),
    sp.sqrt(6) * sp.sqrt(2 + x) * sp.exp(sp.sqrt(2) * x),
    sp.sqrt(sp.Symbol("x", real=True) ** 2 + 2 * sp.Symbol("x", real=True) + 1),
]


@pytest.mark.parametrize("formula", FORMULAS, ids=str)
def test_every_function_is_proved_and_matches_sympy(formula):
    rep = exact.from_expression(formula, time_budget=0.02)
    points = [-0.3, 0.1, 0.3]
    assert rep.kind == "quadratic"
    assert rep.verify().proved
    assert_allclose(rep.to_model()(points), [float(formula.subs(*rep.variables, p)) for p in points], rtol=1e-11)


def test_a_bessel_function_of_a_falling_argument_stays_real():
    assert_allclose(exact.from_expression("besselj(1/2, 2 - x)").to_model()([1]), np.sqrt(2 / np.pi) * np.sin(1))


@pytest.mark.parametrize(
    ("text", "function"),
    [
        ("(1 + x)^4", lambda t: (1 + t) ** 4),
        ("cos(x)^3", lambda t: np.cos(t) ** 3),
        ("(x - 1)*exp(x)", lambda t: (t - 1) * np.exp(t)),
        ("(x^2 - 1)^3/(1 + x^2)", lambda t: (t**2 - 1) ** 3 / (1 + t**2)),
    ],
)
def test_states_add_no_singularity_where_a_factor_vanishes(text, function):
    points = np.linspace(-4, 4, 9)
    assert_allclose(exact.from_expression(text, time_budget=0.2).to_model()(points), function(points), 1e-10, 1e-10)
