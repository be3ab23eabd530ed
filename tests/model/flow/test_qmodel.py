import pickle
from dataclasses import replace

import casadi as ca
import numpy as np
import pandas as pd
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from fiscids_sysid import EscapeError, GuardWarning, InputError, QModel
from fiscids_sysid.model import Guard, Integrator, monomials
from fiscids_sysid.model.flow.structures import Shape, basis

TANGENT = QModel([[[1, 0, 1]]], [0], [[1]], [0])


def random_model(seed, n=2, N=3, m=2):
    rng = np.random.default_rng(seed)
    field = 0.15 * rng.normal(size=(n, N, len(monomials(N))))
    given = rng.normal(size=n), np.eye(n) + 0.2 * rng.normal(size=(n, n))
    model = QModel(field, 0.3 * rng.normal(size=N), rng.normal(size=(m, N)), rng.normal(size=m), *given)
    return model, model.centre + rng.uniform(-0.5, 0.5, (6, n))


def guarded_tangent():
    return replace(TANGENT, guard=Guard([[-1], [1]], [[-5], [5]], [[-2], [2]], [[0.5]], [0.25]))


@given(st.integers(0, 10_000), st.integers(1, 3), st.integers(1, 4), st.integers(1, 3))
def test_the_flow_matches_dop853(dop853, seed, n, N, m):
    model, x = random_model(seed, n, N, m)
    assert_allclose(model.evaluate(x), dop853(model, x), rtol=0, atol=1e-11)


def test_the_flow_follows_the_tangent_up_to_its_pole():
    x = np.array([-1.57, -1, 1e-9, 0.3, 1.57])
    assert_allclose(TANGENT(x), np.tan(x), rtol=1e-11)


def test_the_whole_flow_is_returned_in_the_order_asked():
    tau, x = np.array([1, 0, 0.25]), np.array([0.4, -1.2])
    assert_allclose(TANGENT.flow(x, tau), np.tan(np.outer(tau, x)), rtol=1e-13)


def test_an_escape_names_its_row():
    with pytest.raises(EscapeError, match="row 2") as caught:
        TANGENT([0, 1, 1.6, 3])
    assert caught.value.row == 2


def test_casadi_and_sympy_give_the_same_function():
    model, x = random_model(1)
    assert_allclose(model.refined(x).to_casadi()(x.T).full().T, model(x), rtol=0, atol=1e-11)
    symbolic, z = model.to_sympy(), np.array([0.2, -0.4, 0.7])
    w = np.append(1, z)
    F = sp.lambdify([symbolic.states], symbolic.F)(z)
    assert_allclose(F, (model.coefficients @ [w[i] * w[j] for i, j in monomials(3)]).T)
    assert_allclose(sp.lambdify([symbolic.states], symbolic.h)(z).ravel(), model.offset + model.readout @ z)


def test_a_guard_changes_nothing_inside_its_bounds():
    x = np.linspace(-1, 1, 11)
    assert_allclose(guarded_tangent()(x), np.tan(x), atol=1e-11)


def test_far_outside_a_guard_leaves_the_linear_model_and_warns():
    x = np.array([0, -1e3, 1e200])
    with pytest.warns(GuardWarning, match="2 of 3 rows, first at row 1"):
        assert_allclose(guarded_tangent()(x)[1:], 0.25 + 0.5 * x[1:])


@pytest.mark.filterwarnings("ignore::fiscids_sysid.GuardWarning")
def test_the_guard_is_the_same_in_casadi_and_twice_differentiable_at_its_edge():
    model, x = guarded_tangent(), ca.SX.sym("x")
    grid = np.linspace(-3, 3, 601)
    assert_allclose(model.to_casadi()(grid[None]).full()[0], model(grid), atol=1e-13)
    second = ca.Function("second", [x], [ca.hessian(model.to_casadi()(x), x)[0]])
    assert float(second(1 + 1e-8)) == pytest.approx(float(second(1 - 1e-8)), rel=1e-5)


def test_columns_are_matched_by_name():
    model, x = random_model(2)
    named = replace(model, regressor_names=("a", "b"))
    assert_array_equal(named(pd.DataFrame({"b": x[:, 1], "other": 0, "a": x[:, 0]})), model(x))
    with pytest.raises(InputError, match="needs the column 'b'"):
        named(pd.DataFrame({"a": x[:, 0], "c": x[:, 1]}))


def test_a_model_is_frozen_and_pickles_after_use():
    model = guarded_tangent()
    before = model(0.5)
    assert pickle.loads(pickle.dumps(model))(0.5) == before
    with pytest.raises(ValueError, match="read-only"):
        model.coefficients[0, 0, 0] = 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: QModel([[[1, 0]]], [0], [[1]], [0]), "coefficients must have the shape any × 1 × 3"),
        (lambda: QModel([[[1, 0, np.nan]]], [0], [[1]], [0]), "not finite"),
        (lambda: Integrator(4, 0), "steps must be a whole number"),
        (lambda: TANGENT([[1, 2]]), "1 column"),
        (lambda: TANGENT([0.1, np.nan]), "nan at row 1"),
        (lambda: TANGENT(["high"]), "real numbers"),
        (lambda: TANGENT([1j]), "real numbers"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize("N", [1, 2, 3, 4])
def test_the_lossless_basis_spans_just_the_fields_that_keep_the_norm(N):
    fields = basis(Shape("lossless", N))
    w = np.append(1, np.random.default_rng(0).normal(size=N))
    quadratic = np.array([w[i] * w[j] * (i > 0) for i, j in monomials(N)])
    assert_allclose(fields @ quadratic @ w[1:], 0, atol=1e-14)
    cubic_monomials = N * (N + 1) * (N + 2) // 6
    assert np.linalg.matrix_rank(fields.reshape(len(fields), -1)) == fields[0].size - cubic_monomials
