import pickle
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fiscids_sysid import GuardWarning, InputError, QModel, load
from fiscids_sysid.model import Lags, Layer, Predictor

SHAPES = {
    "tanh": lambda a: [np.tanh(a), np.logaddexp(a, -a) - np.log(2)],
    "power": lambda a: [a**2, a**3],
    "wave": lambda a: [np.sin(a), np.cos(a)],
}
MIXES = [(), ("tanh",), ("wave", "tanh", "power", "tanh"), ("tanh",) * 11 + ("power",) * 9]
X = np.random.default_rng(0).uniform(-1, 1, (37, 3))


def by_numpy(model, x):
    layer, xi = model.layer, (x - model.centre) @ model.scaling.T
    y = layer.intercept + xi @ layer.slope.T
    for j, kind in enumerate(layer.kinds):
        y += (layer.gains[:, j] @ SHAPES[kind](xi @ layer.weights[j] + layer.biases[j])).T
    return y


@pytest.mark.parametrize("kinds", MIXES)
def test_the_closed_form_is_the_layer_and_is_the_end_of_its_flow(layer_model, dop853, kinds):
    model = layer_model(kinds)
    assert_allclose(model(X), by_numpy(model, X), atol=1e-13)
    assert_allclose(dop853(model, X[:5]), model(X[:5]), atol=1e-10)
    assert_allclose(model.to_casadi()(X.T).full().T, model(X), atol=1e-13)


def test_a_neuron_is_exact_where_steps_would_fail(layer_model):
    model = layer_model(("tanh", "wave"))
    assert_allclose(model(1e4 * X), by_numpy(model, 1e4 * X), rtol=1e-9)


@pytest.mark.parametrize("guarded", [False, True])
def test_a_layer_and_another_flow_add_up(layer_model, dop853, guarded):
    model = layer_model(MIXES[2], rest=True, guarded=guarded)
    expected = dop853(model, X[:5] / 3)
    assert_allclose(model(X[:5] / 3), expected, atol=1e-10)
    assert_allclose(model.to_casadi()(X[:5].T / 3).full().T, expected, atol=1e-10)


@pytest.mark.filterwarnings("ignore::fiscids_sysid.GuardWarning")
@pytest.mark.parametrize(("kinds", "rest"), [*((kinds, False) for kinds in MIXES), (MIXES[2], True)])
def test_a_free_run_is_a_loop_over_its_rows(layer_model, kinds, rest):
    model, u = layer_model(kinds, rest, guarded=True), 3 * X[:, :1]
    y = Predictor(model, Lags(((1,), (1,)), ((0,),))).simulate(u, [[0.1, 0.2]])
    assert_allclose(y[1:], model(np.hstack([y[:-1], u[1:]])), atol=1e-12)


def test_far_away_the_guard_leaves_its_linear_model(layer_model):
    model = layer_model(MIXES[2], guarded=True)
    with pytest.warns(GuardWarning):
        y = model(1e4 * X)
    assert_allclose(y, model.guard.intercept + (1e4 * X - model.centre) @ model.scaling.T @ model.guard.slope.T)


@pytest.mark.parametrize(("kinds", "rest"), [((), False), (MIXES[2], False), (MIXES[2], True)])
def test_files_and_pickles_keep_the_layer(layer_model, tmp_path, kinds, rest):
    model = layer_model(kinds, rest, guarded=True)
    model.save(tmp_path / "m.json")
    assert '"version": 2' in (tmp_path / "m.json").read_text()
    for copy in (load(tmp_path / "m.json"), pickle.loads(pickle.dumps(model)), replace(model, output_names=("a", "b"))):
        assert copy.layer.kinds == kinds
        assert_array_equal(copy(X / 3), model(X / 3))


def test_a_copy_with_other_coefficients_follows_them(layer_model):
    model = layer_model(MIXES[2])
    doubled = replace(model, coefficients=2 * model.coefficients)
    assert doubled.layer is None
    assert_allclose(doubled(X), model(2 * X - model.centre), atol=1e-11)


def test_a_wrong_layer_is_named():
    with pytest.raises(InputError, match="tanh, power, wave"):
        Layer(("relu",), [[1]], [0], [[[1, 1]]], [[0]], [0])
    with pytest.raises(InputError, match="gains must have the shape 1 × 1 × 2"):
        Layer(("tanh",), [[1]], [0], [[1]], [[0]], [0])
    with pytest.raises(InputError, match="offset of zero"):
        QModel.from_layer(Layer((), [], [], [], [[1]], [0]), QModel([[[1, 0, 0]]], [0], [[1]], [1]))
