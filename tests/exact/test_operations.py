import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import lambertw

from fiscids_sysid import InputError, exact

X = np.array([-0.3, 0.2, 0.6])


@pytest.fixture(scope="module", params=["formula", "equations"])
def pair(request):
    """Sine and the exponential, with formulas behind them or without."""
    if request.param == "formula":
        return exact.from_expression("sin(x)"), exact.from_expression("exp(x)")
    return exact.Representation("s, c", ["c", "-s"], "s", [0, 1]), exact.Representation("s", ["s"], "s", [1])


@pytest.mark.parametrize(
    "operation",
    [
        lambda s, e: s + e,
        lambda s, e: 1 - s * e,
        lambda s, e: s / e - 2,
        lambda s, e: np.float64(0.5) * -s,
        lambda s, e: 1 / (1 + e) ** 1.5,
    ],
)
def test_arithmetic_acts_on_the_functions(pair, operation):
    rep = operation(*pair)
    assert rep.verify().proved
    assert_allclose(rep.to_model()(X), operation(np.sin(X), np.exp(X)), rtol=1e-11)


def test_composition_applies_the_outer_function_last(pair):
    sine, exponential = pair
    assert_allclose(exponential.compose(sine).to_model()(X), np.exp(np.sin(X)), rtol=1e-11)
    assert_allclose(sine.compose("x^2").to_model()(X), np.sin(X**2), rtol=1e-11)


def test_inverses_are_the_known_ones(pair):
    sine, exponential = pair
    assert_allclose(sine.inverse().to_model()(X), np.arcsin(X), rtol=1e-11)
    assert_allclose(exponential.inverse("t").to_model()(1 + X), np.log1p(X), rtol=1e-11)
    assert_allclose(("x" * exponential).inverse().to_model()(X), lambertw(X).real, rtol=1e-11)


def test_stacked_copies_share_their_states(pair):
    sine, exponential = pair
    stacked = exact.stack(sine, exponential, 2 * sine)
    assert stacked.n_states == 3
    assert_allclose(stacked[2].to_model()(X), 2 * np.sin(X))


def test_the_inverse_of_polar_coordinates_is_modulus_and_argument():
    rep = exact.from_expression("r*cos(t), r*sin(t)", centre=[1, 0]).inverse()
    assert rep.verify().proved
    assert_allclose(rep.to_model()([[0.3, 0.4]]), [[0.5, np.arctan2(4, 3)]], rtol=1e-10)


def test_a_runge_kutta_step_is_built_by_composition():
    def step(f, state, h=0.1):
        k1 = f(state)
        k2 = f(state + h / 2 * k1)
        k3 = f(state + h / 2 * k2)
        return state + h / 6 * (k1 + 2 * k2 + 2 * k3 + f(state + h * k3))

    rates = exact.from_expression("w, -9.81*sin(t) - w/5", "t, w")
    rep = step(rates.compose, exact.from_expression("t, w"))
    expected = step(lambda s: np.array([s[1], -9.81 * np.sin(s[0]) - s[1] / 5]), np.array([2.5, -3]))
    assert rep.n_states <= 10
    assert rep.verify().proved
    assert_allclose(rep.to_model()([[2.5, -3]])[0], expected, rtol=1e-11)


def test_variables_are_joined_and_domains_intersected():
    rep = exact.from_expression("sin(x)", domain=(-1, 2)) * exact.from_expression("x + y", domain=(-2, 1))
    assert rep.domain == ((-1, 1), (-2, 1))
    assert_allclose(rep.to_model()([[0.5, 1]]), np.sin(0.5) * 1.5)


def test_impossible_operations_are_refused(pair):
    sine, exponential = pair
    with pytest.raises(InputError, match="singular at the centre"):
        exponential / sine
    with pytest.raises(InputError, match="no inverse"):
        (sine * sine).inverse()
    with pytest.raises(InputError, match="different centres"):
        sine + exact.from_expression("log(x)", centre=[1])
    with pytest.raises(InputError, match="takes 1 arguments"):
        sine.compose(sine, sine)
    with pytest.raises(TypeError):
        sine + None


def test_an_outer_function_without_a_formula_cannot_move_its_centre():
    with pytest.raises(InputError, match=r"centre=\[1\]"):
        exact.Representation("z", ["z"], "z", [1]).compose(exact.from_expression("cos(x)"))


def test_a_flow_that_depends_on_its_path_cannot_be_composed():
    with pytest.raises(InputError, match="depends on the path"):
        exact.gallery.transcendental().compose(exact.from_expression("x, x^2"))
