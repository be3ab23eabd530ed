import pickle

import numpy as np
import pytest
import sympy as sp
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from fiscids_sysid import InputError, exact


@pytest.mark.parametrize(
    ("F", "h", "kind"),
    [
        ("sin(a)*z^2/a", "2*z + 1", "quadratic"),
        ("z", "z^2", "polynomial"),
        ("(1 + z)^2*z", "z", "polynomial"),
        ("1/(1 + z)", "z", "rational"),
        ("z", "sqrt(z)", "general"),
    ],
)
def test_the_kind_is_that_of_definition_1(F, h, kind):
    assert exact.Representation(["z"], [F], h, [1]).kind == kind


def test_the_trivial_representation_integrates_its_input():
    rep = exact.trivial("sin(x)*log(y)", centre=[0, 1])
    z1, z2 = rep.states
    assert (rep.F, rep.h[0], list(rep.z0), rep.kind) == (sp.eye(2), sp.sin(z1) * sp.log(z2), [0, 1], "general")
    assert rep.verify().proved


def test_the_autonomous_form_ends_at_the_function():
    rep = exact.from_expression("x*exp(y)", centre=[1, -1])
    flow = rep.autonomous()
    start = np.array(flow.start.subs(dict(zip(rep.variables, [2, 0.5], strict=True))), float).ravel()
    field = sp.lambdify(flow.states, list(flow.field))
    end = solve_ivp(lambda _, z: field(*z), (0, 1), start, rtol=1e-11, atol=1e-12).y[:, -1]
    assert_allclose(sp.lambdify(flow.states, flow.h[0])(*end), 2 * np.exp(0.5), rtol=1e-9)
    assert not flow.field.has(*rep.variables)


def test_a_general_representation_becomes_quadratic():
    rep = exact.Representation(["z"], ["cos(z)"], "z", [0]).minimised()
    assert rep.verify().proved
    assert_allclose(rep.to_model()([1.3]), np.arctan(np.sinh(1.3)))


def test_states_that_move_together_are_merged():
    rep = exact.Representation("a, b, c", ["a*b", "b^2", "a^2 + 2*b^2"], "c", [1, 1, 0]).minimised()
    assert rep.n_states == 1
    assert rep.verify().proved
    assert_allclose(rep.to_model()([0.5]), 3)


def test_parameters_stay_symbolic_until_a_model_needs_them():
    rep = exact.from_expression("(a + x)^p", ["x"])
    assert rep.parameters == sp.symbols("a p")
    with pytest.raises(InputError, match="parameters a, p"):
        rep.to_model()
    assert_allclose(rep.to_model({"a": 2, "p": 0.3})([1]), 3**0.3)
    assert rep.subs({"a": 2}).verify().proved
    with pytest.raises(InputError, match="singular at the centre"):
        rep.subs({"a": -1, "p": 0.5})


@pytest.mark.parametrize("a", [0, 1, 2])
def test_special_values_of_a_parameter_still_give_the_function(a):
    model = exact.from_expression("a*exp(x) + exp(a*x) + x*exp(x)", ["x"]).to_model({"a": a})
    assert_allclose(model([0.7]), (a + 0.7) * np.exp(0.7) + np.exp(a * 0.7))


def test_states_avoid_the_users_names():
    rep = exact.from_expression("z2*sin(z1)", ["z1"])
    assert {state.name for state in rep.states}.isdisjoint({"z1", "z2"})
    assert_allclose(rep.to_model({"z2": 3})([1]), 3 * np.sin(1))


def test_text_and_latex_show_the_equations():
    rep = exact.from_expression("tanh(x - 1)", centre=[1])
    assert {"  xi = x - 1", "  z1' = (1 - z1**2)*xi", "  z1(0) = 0", "  y = z1"} <= set(str(rep).splitlines())
    assert r"\dot{z} &= \begin{bmatrix}1 - z_{1}^{2}\end{bmatrix} \xi" in rep.latex()


def test_a_representation_is_a_value():
    rep = exact.from_expression("erf(x)")
    assert pickle.loads(pickle.dumps(rep)) == rep == exact.from_expression("erf(x)")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((["a", "b"], [["a"]], "a", [0, 0]), "F must be 2 × 1"),
        ((["a", "b"], [["a", 1], ["b"]], "a", [0, 0]), "differ in length"),
        ((["z"], ["x*z"], "z", [1]), "only as the input"),
        ((["z"], ["z"], "z", ["z"]), "Give constants"),
        ((["z"], ["1/z"], "z", [0]), "1/z is singular"),
        ((["z"], ["abs(z)"], "z", [1]), "not analytic"),
    ],
)
def test_a_bad_representation_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        exact.Representation(*arguments)
