import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from fiscids_sysid import InputError, exact

a, b = sp.symbols("a b")
entries = st.builds(
    lambda top, bottom: top / bottom,
    st.sampled_from([sp.S.One, a, b - a, a * b, sp.sqrt(2) * b**2]),
    st.sampled_from([sp.S.One, 2 + a, (2 + a) ** 2, 1 + b**2, sp.pi + a * b]),
)


@settings(max_examples=4)
@given(st.lists(entries, min_size=5, max_size=5))
def test_each_stage_ends_where_the_rational_flow_does(drawn):
    rational = exact.Representation([a, b], [drawn[:2], drawn[2:4]], drawn[4] + b, [0, 0.5], centre=[1, 0])
    field, point = sp.lambdify([a, b], rational.F), np.array([1.2, -0.3])
    end = solve_ivp(lambda _, z: field(*z) @ (point - [1, 0]), (0, 1), [0, 0.5], rtol=1e-12, atol=1e-14).y[:, -1]
    polynomial, quadratic, smallest = rational.to_polynomial(), rational.to_quadratic(), rational.minimised(0.05)
    assert polynomial.kind in ("polynomial", "quadratic")
    assert quadratic.kind == "quadratic"
    for rep in (polynomial, quadratic, smallest):
        assert rep.verify().proved
    for rep in (quadratic, smallest):
        assert_allclose(rep.to_model()(point), sp.lambdify([a, b], rational.h[0])(*end), rtol=1e-9)


def test_powers_of_one_denominator_share_a_state():
    assert exact.Representation([a], [1 / (1 + a) ** 3], 1 / (2 + 2 * a), [0]).to_polynomial().n_states == 2


def test_theorem_3_needs_a_rational_representation():
    with pytest.raises(InputError, match="minimised"):
        exact.trivial("sin(x)").to_quadratic()


def test_theorem_3_refuses_to_build_too_many_states():
    with pytest.raises(InputError, match="would take 440 states"):
        exact.trivial("x^20*y^20").to_quadratic()
