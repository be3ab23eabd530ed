import numpy as np
import pytest
import sympy as sp
from numpy.testing import assert_allclose

from fiscids_sysid import InputError, exact
from fiscids_sysid.exact import fewest

AT_MOST = {
    1: ["exp(x)", "tanh(x)", "1/(1+x)", "tan(x)", "1/(1+exp(-x))", "tanh(x+2*y)", "exp(x)/(exp(x)+exp(y))", "3*x+1"],
    2: [
        *[
            "sin(x)",
            "x^3",
            "log(1+x)",
            "sqrt(1+x)",
            "exp(-x^2)",
            "1/(1+x^2)",
            "log(1+exp(x))",
            "x*exp(x)",
            "exp(exp(x))",
        ],
        *["exp(x)*sin(x)", "sin(x)*cos(x)", "log(cosh(x))", "1/(2+cos(x))", "x*y", "exp(x*y)", "log(x^2+2*x+1)"],
    ],
    3: [
        *["atan(x)", "erf(x)", "exp(sin(x))", "exp(-(x^2+x*y+y^2)/2+x+y/2)", "log(2+x+x^2)", "asin(x)", "airyai(x)"],
        *["sin(x)+sin(2*x)", "besselj(3,1+x)", "x^7", "x*y*w", "(1-x)^2+100*(y-x^2)^2"],
    ],
}


@pytest.mark.parametrize(("text", "most"), [(text, most) for most, texts in AT_MOST.items() for text in texts])
def test_known_formulas_take_few_states(text, most):
    rep = exact.from_expression(text)
    assert rep.n_states <= most
    assert rep.search.finished
    assert rep.verify().proved
    points = np.random.default_rng(0).uniform(-0.6, 0.6, (5, len(rep.variables)))
    reference = sp.lambdify(rep.variables, sp.sympify(text), "mpmath")
    assert_allclose(rep.to_model()(points), [float(reference(*point)) for point in points], rtol=1e-10)


def test_the_logarithm_of_a_symbolic_quadratic_takes_three_states():
    rep = exact.from_expression("log(a0 + a1*x + a2*x^2)", ["x"])
    assert rep.n_states == 3
    assert rep.verify().proved
    # SymPy's own differentiation is the independent check.
    ends = dict(zip(rep.states, rep.solution, strict=True))
    assert (sp.Matrix(rep.solution).diff(rep.variables[0]) - rep.F.subs(ends)).applyfunc(sp.cancel).is_zero_matrix


def test_many_irrational_constants_do_not_stall_the_exact_solve():
    text = "(1 + pi*x + E*x^2 + sqrt(2)*x^3 + log(3)*x^4)/(sqrt(3) + sin(1)*x + sqrt(5)*x^2 + x^4)"
    rep = exact.from_expression(text, time_budget=0.3)
    assert rep.verify().proved
    assert_allclose(rep.to_model()([1.5]), float(sp.sympify(text).subs("x", 1.5)), rtol=1e-9)


def test_outputs_share_states_and_redundant_ones_are_dropped():
    rep = exact.from_expression("[sin(x), cos(x), 2*sin(x) - cos(x) + 1, 7]")
    assert rep.n_states == 2
    assert_allclose(rep.to_model()([0.4]), [[np.sin(0.4), np.cos(0.4), 2 * np.sin(0.4) - np.cos(0.4) + 1, 7]])


def test_a_constant_takes_one_idle_state():
    assert_allclose(exact.from_expression("pi").to_model()([-1, 5]), np.pi)


def test_a_search_with_no_time_is_still_exact_and_says_that_it_stopped():
    rep = exact.from_expression("sin(sin(sin(x)))*log(2 + x)", time_budget=0)
    assert not rep.search.finished
    assert rep.verify().proved
    assert_allclose(rep.to_model()([0.7]), np.sin(np.sin(np.sin(0.7))) * np.log(2.7))


def test_a_formula_that_needs_too_many_states_is_refused(monkeypatch):
    monkeypatch.setattr(fewest, "_PATIENCE", 0.3)
    with pytest.raises(InputError, match="limit of 200 states"):
        exact.from_expression("+".join(f"sin({k}*x)" for k in range(1, 120)), time_budget=0)


@pytest.mark.parametrize(
    "arguments",
    [
        {"expression": "exp(a*log(2) + x)", "parameters": {"a": 1e12}},
        {"expression": "exp(-x*log(2))", "centre": [1e12]},
        {"expression": "2^(x - 1e15)", "centre": [1e15]},
        {"expression": "1/(1 + 1/(1 + 1/(1 + 1/(1 + x^100)^100)^100)^100)^100", "centre": [0.123456789]},
    ],
)
def test_a_huge_exact_power_is_refused_wherever_it_arises(arguments):
    with pytest.raises(InputError, match="too large"):
        exact.from_expression(**arguments, time_budget=0)


@pytest.mark.parametrize("budget", [-1, float("nan"), float("inf"), "1", None])
def test_a_budget_is_a_finite_number(budget):
    with pytest.raises(InputError, match="time_budget"):
        exact.from_expression("x", time_budget=budget)


def test_a_runge_kutta_step_of_two_tanks_matches_the_step():
    def step(levels, inflow, sqrt):
        def f(a, b):
            return np.array([inflow - sqrt(a) / 2, sqrt(a) / 2 - sqrt(b) / 3])

        k1 = f(*levels)
        k2 = f(*(levels + k1 / 20))
        k3 = f(*(levels + k2 / 20))
        return levels + (k1 + 2 * k2 + 2 * k3 + f(*(levels + k3 / 10))) / 60

    a, b, u = sp.symbols("a b u")
    rep = exact.from_expression(step(np.array([a, b]), u, sp.sqrt), [a, b, u], [1, 1, 0.5], time_budget=0.1)
    assert rep.verify().proved
    assert_allclose(rep.to_model()([[0.4, 2.5, 1]])[0], step(np.array([0.4, 2.5]), 1, np.sqrt), rtol=1e-11)
