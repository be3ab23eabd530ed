"""Experiments that invite a confident, wrong model. Every dynamic estimator must find the plant, or warn."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from fiscids_sysid import QNARX, DataWarning, QAuto, QStateSpace, control

ESTIMATORS = {
    "NARX": lambda: QNARX(1, y_lags=2, n_jobs=1),
    "state space": lambda: QStateSpace(2, structure="linear", n_jobs=1),
}


@pytest.fixture
def case(root):
    return lambda name: pd.read_csv(root / "tests" / "cases" / f"{name}.csv")


@pytest.fixture(params=ESTIMATORS)
def estimator(request):
    return ESTIMATORS[request.param]()


def test_a_loop_at_one_set_point_is_warned_of_and_its_controller_is_not_learnt(estimator, case):
    table = case("closed_loop_one_set_point")
    with pytest.warns(DataWarning, match="follows the output.*cannot identify the plant"):
        estimator.fit(table.valve, table.level)
    assert not control.state_space(estimator).feedthrough


def test_two_moves_of_the_set_point_give_the_plants_gain(estimator, case):
    table = case("closed_loop_two_moves")
    with pytest.warns(DataWarning, match="follows the output"):
        estimator.fit(table.valve, table.level)
    low, high = (control.equilibrium(estimator, u=u).y[0] for u in (50.0, 50.1))
    assert (high - low) / 0.1 == pytest.approx(2, rel=0.2)


def test_the_default_search_does_not_invert_the_controller(case):
    table = case("closed_loop_two_moves")[:640]
    with pytest.warns(DataWarning, match="follows the output"):
        found = control.step_response(QNARX(n_jobs=1).fit(table.valve, table.level))
    assert found.gain.item() == pytest.approx(2, rel=0.1)
    assert 0.9 < np.abs(found.points[0].poles).max() < 0.97


def test_in_a_quiet_loop_the_free_run_judges_a_plant_that_no_linear_model_follows():
    def step(y, u):
        return 0.8 * y + 0.3 * np.tanh(2 * u)

    rng, u, y = np.random.default_rng(0), np.zeros(500), np.zeros(501)
    noise = 1e-3 * rng.normal(size=500)
    for t, wanted in enumerate(np.repeat(rng.uniform(-1, 1, 25), 20)):
        u[t] = wanted - 0.5 * (y[t] + noise[t])
        y[t + 1] = step(y[t], u[t])
    with pytest.warns(DataWarning, match="follows the output"):
        fit = QNARX(n_jobs=1).fit(u, y[:-1] + noise)
    assert fit.candidates_.table.horizon.max() > 1
    assert_allclose(fit.simulate(np.full(90, 0.3), np.zeros(20))[-1], 1.5 * np.tanh(0.6), atol=0.005)


def levitated():
    """Return the current and the gap of a magnetically held ball, whose poles are 1.248 and 0.801."""
    rng, x, u, y = np.random.default_rng(0), np.array([0.01, 0.0]), [], [0.01]
    for wanted in 0.01 + np.repeat(rng.uniform(-0.003, 0.003, 16), 50):
        y.append(x[0] + 2e-6 * rng.normal())
        u.append(100 * y[-1] * (1 + 150 * (y[-1] - wanted) + 800 * (y[-1] - y[-2])) + 0.03 * rng.normal())
        for _ in range(20):
            x = x + 2.5e-4 * np.array([x[1], 9.81 - 9.81 * (0.01 * u[-1] / x[0]) ** 2])
    return np.array(u), np.array(y[1:])


def test_an_unstable_plant_keeps_its_poles_by_default():
    with pytest.warns(DataWarning, match="follows the output"):
        fit = QNARX(2, y_lags=2, u_lags=2, n_jobs=1).fit(*levitated())
    assert_allclose(np.sort(np.abs(control.equilibrium(fit, y=0.01).poles))[-2:], [0.801, 1.248], atol=0.02)


def test_an_instability_that_swings_is_kept_where_the_data_demand_it():
    rng, u, y = np.random.default_rng(0), np.zeros(600), np.zeros(601)
    for t, wanted in enumerate(np.repeat(rng.uniform(-1, 1, 30), 20)):
        u[t] = wanted + 1.5 * y[t]
        y[t + 1] = -1.2 * y[t] + u[t] + 0.01 * rng.normal()
    with pytest.warns(DataWarning, match="follows the output"):
        fit = QStateSpace(structure="linear", n_jobs=1).fit(u, y[:-1])
    assert control.equilibrium(fit, y=0.0).poles.real.min() == pytest.approx(-1.2, abs=0.02)


@pytest.mark.parametrize("by_law", [True, False])
def test_an_input_that_follows_the_output_stops_the_free_run_from_judging_only_if_it_obeys_a_law(by_law):
    """The plant has a measured input d and a slow load. The other input is a PI law's, or a noisy meter's reading."""
    rng, a, b, law = np.random.default_rng(0), [1, -0.9], [0, 0.2], ([1.0, -0.9], [1, -1])
    d, load = np.repeat(rng.uniform(-1, 1, 40), 15), lfilter([0.1], [1, -0.9], rng.normal(size=600))
    y = lfilter(np.convolve(b, law[1]), np.convolve(a, law[1]) + by_law * np.convolve(b, law[0]), d + load)
    y += 0.03 * rng.normal(size=600)
    other = lfilter(*law, -y) if by_law else lfilter([0, -1], [1, -0.5], y) + 0.05 * rng.normal(size=600)
    with pytest.warns(DataWarning, match="cannot identify the plant"):
        fit = QNARX(1, y_lags=2, u_lags=2, n_jobs=1).fit(np.column_stack([other, d]), y)
    assert fit.diagnosis_.loose == (() if by_law else (0,))
    assert (fit.candidates_.table.horizon.max() == 1) == by_law


def test_a_point_of_rest_that_only_the_guard_makes_is_outside_the_fitted_range(root, monkeypatch):
    monkeypatch.syspath_prepend(root)
    from studies.accuracy.closed_loop import record

    u, y = record(2, 20)
    with pytest.warns(DataWarning, match="follows the output"):
        fit = QNARX(1, y_lags=7, u_lags=7, n_jobs=1).fit(u, y)
    (inside,) = (point for point in control.equilibria(fit, y=np.median(y)) if point.in_fitted_range)
    assert np.abs(inside.poles).max() == pytest.approx(1.067, abs=0.005)


@pytest.mark.parametrize("make", [lambda: QNARX(2, 2, 2), QStateSpace, QAuto], ids=["NARX", "state space", "any"])
@pytest.mark.parametrize("name", ["one_step", "step_at_row_1"])
def test_after_one_step_half_the_input_has_half_the_effect(make, name, case):
    table = case(name)
    with pytest.warns(DataWarning, match="only two values"):
        fit = make().set_params(n_jobs=1).fit(table.Q1, table.T1)
    heat = np.repeat([0.0, 25.0], [50, 900])
    assert fit.simulate(heat, np.full(50, 21.0))[-1] == pytest.approx(38.5, abs=1.5)


@pytest.mark.parametrize(("rows", "noise"), [(6, 0), (1, 0.03)], ids=["slow actuator", "noisy log"])
def test_so_it_has_after_a_step_that_is_not_clean(rows, noise):
    rng, u = np.random.default_rng(0), np.clip((np.arange(300) - 40) / rows, 0, 1)
    y = lfilter([0, 0.04], [1, -0.96], u) + 0.02 * rng.normal(size=300)
    with pytest.warns(DataWarning, match="only two values"):
        fit = QNARX(2, 2, 2, n_jobs=1).fit(u + noise * rng.normal(size=300), y)
    assert control.equilibrium(fit, u=0.5).y[0] == pytest.approx(0.5, abs=0.03)


def test_many_steps_between_two_levels_leave_the_model_straight_between_them():
    rng = np.random.default_rng(0)
    u = np.repeat(rng.integers(0, 2, 60), 8).astype(float)
    with pytest.warns(DataWarning, match="only two values"):
        fit = QNARX(2, 1, 1, n_jobs=1).fit(u, lfilter([0, 0.2], [1, -0.8], u) + 0.02 * rng.normal(size=len(u)))
    assert control.equilibrium(fit, u=0.5).y[0] == pytest.approx(0.5, abs=0.03)


def test_a_refit_sizes_the_intervals_for_its_own_noise(estimator):
    rng = np.random.default_rng(0)
    u = np.repeat(rng.uniform(-1, 1, 200), 5)
    quiet, noisy = (lfilter([0, 0, 0.2], [1, -0.8], u) + size * rng.normal(size=1000) for size in (0.003, 0.1))
    refitted = estimator.fit(u[:400], quiet[:400]).refit(u[:600], noisy[:600])
    assert 0.9 < refitted.evaluate(u[600:], noisy[600:]).free_run.coverage[0] < 0.995
