from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

from fiscids_sysid import EscapeError, GuardWarning, InputError, QModel
from fiscids_sysid.model import Guard, Integrator, Lags, Predictor
from fiscids_sysid.model.dynamic.bands import ErrorBands

U = np.random.default_rng(0).normal(size=300)
Y = lfilter([0, 0.5], [1, -1.5, 0.7], U)
LINEAR = Predictor(QModel([[[g, 0, 0]] for g in (1.5, -0.7, 0.5)], [0], [[1]], [0]), Lags([[1, 2]], [[1]]))
# y[t] = tan(0.5·y[t−1] + u[t])
TANGENT = Predictor(QModel([[[0.5, 0, 0.5]], [[1, 0, 1]]], [0], [[1]], [0]), Lags([[1]], [[0]]))
GUARD = Guard([[-1, -0.6], [1, 0.6]], [[-5], [5]], [[-1], [1]], [[0.5, 1]], [0])


def test_a_linear_simulation_is_scipys_filter():
    fresh = replace(LINEAR, model=replace(LINEAR.model))
    assert_allclose(fresh.simulate(np.tile(U, 3), Y[:2])[:, 0], lfilter([0, 0.5], [1, -1.5, 0.7], np.tile(U, 3)))


@pytest.mark.parametrize("horizon", [1, 2, 5, 1000])
def test_a_prediction_is_the_simulation_from_that_many_rows_before(horizon):
    noisy = Y + np.random.default_rng(1).normal(size=300)
    predicted = LINEAR.predict(U, noisy, horizon)[:, 0]
    for t in (2, 3, 17, 299):
        known = max(2, t - horizon + 1)
        assert predicted[t] == pytest.approx(LINEAR.simulate(U[: t + 1], noisy[:known])[t, 0])


def test_a_gap_splits_a_prediction():
    y = np.where(np.arange(300) == 100, np.nan, Y + 1)
    predicted = LINEAR.predict(U, y)[:, 0]
    assert_array_equal(predicted[100:103], y[100:103])
    assert_allclose(predicted[103:], Y[103:] + 0.8)


def test_the_start_is_estimated_from_the_whole_warm_up():
    ratios = []
    for seed in range(10):
        warm_up = Y[:60] + 0.5 * np.random.default_rng(seed).normal(size=60)
        raw, smoothed = (replace(LINEAR, disturbance_ratio=q).simulate(U, warm_up)[:, 0] for q in (None, 0.01))
        assert_array_equal(smoothed[:60], warm_up)
        ratios.append(np.linalg.norm((smoothed - Y)[60:]) / np.linalg.norm((raw - Y)[60:]))
    assert np.median(ratios) < 0.02


def test_an_unguarded_simulation_follows_the_true_flow_whatever_its_integrator():
    coarse = replace(TANGENT, model=replace(TANGENT.model, integrator=Integrator(2, 1)))
    u, y = 0.15 * U[:50], [0.1]
    for value in u[1:]:
        y.append(np.tan(0.5 * y[-1] + value))
    assert_allclose(coarse.simulate(u, y[:1])[:, 0], y, atol=1e-9)


def test_a_runaway_names_where_it_left_the_range_and_where_it_escaped():
    ranged = replace(TANGENT, model=replace(TANGENT.model, fitted_range=[[-1, -1], [1, 1]]))
    with pytest.raises(EscapeError, match=r"left the fitted range at row 3 \(y = 1.56.*escaped at row 4"):
        ranged.simulate([0, 0, 0, 1, 1, 0], [0])


def test_a_guarded_simulation_recovers():
    guarded = replace(TANGENT, model=replace(TANGENT.model, guard=GUARD))
    calm = 0.1 * U
    with pytest.warns(GuardWarning, match="first at row 100"):
        kicked = guarded.simulate(np.where(np.arange(300) == 100, 1e4, calm), [0])
    assert_allclose(kicked[200:], TANGENT.simulate(calm, [0])[200:], atol=1e-9)


def test_bands_scale_like_normal_quantiles():
    bands = ErrorBands([1], [0.5, 0.95], np.array([[0.67449, 1.95996], [2 * 0.67449, 2 * 1.95996]])[..., None])
    assert bands.width(0.99, 1) == pytest.approx(2.57583, rel=1e-4)
    assert bands.width(0.8) == pytest.approx(2 * 1.28155, rel=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Lags([[0]]), "from 1 to"),
        (lambda: Lags([[1, 1]]), "twice"),
        (lambda: Lags([range(1, 10**9)]), "more output lags"),
        (lambda: LINEAR.predict(U, Y, 0), "horizon"),
        (lambda: LINEAR.predict(U[:5], Y), "u has 5 rows"),
        (lambda: LINEAR.simulate(np.append(U, np.nan), Y[:5]), "row 300.*gap"),
        (lambda: LINEAR.simulate(U[:3], Y), "y_init must have 1 to 3 rows"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
