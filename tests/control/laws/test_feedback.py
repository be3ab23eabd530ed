import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_are

from fiscids_sysid import InputError, control
from fiscids_sysid.model import Lags

pytestmark = pytest.mark.filterwarnings("ignore::fiscids_sysid.GuardWarning")


def test_the_law_holds_the_equilibrium_exactly(valve_law):
    point = valve_law.equilibrium
    assert_allclose(point.u, np.arctanh(0.35), rtol=1e-11)
    state = np.append(point.x, point.u)
    assert valve_law.state_names == ("flow[t]", "opening[t-1]")
    assert valve_law(state) == point.u
    assert valve_law.to_casadi()(state) == point.u
    assert np.abs(valve_law.poles).max() < 1


@given(st.floats(-1e3, 1e3) | st.floats(-2, 2), st.floats(-1.5, 1.5))
def test_the_law_keeps_the_limits_anywhere(valve_law, y, last):
    (move,) = valve_law([y, last])
    assert max(-1.5, last - 1) <= move <= min(1.5, last + 1)


def test_the_law_costs_about_what_mpc_does_from_new_starts(valve_law, valve_mpc, valve_plant):
    costs = [
        [
            control.closed_loop(c, valve_plant, [y], 0.7, steps=25, u0=np.arctanh(y / 2)).cost
            for c in (valve_law, valve_mpc)
        ]
        for y in (-1.6, -0.9, 0.1, 1.1, 1.7)
    ]
    assert max(law / mpc for law, mpc in costs) < 1.05
    assert valve_law.cost_ratio < 1.02


def test_refinement_beats_a_short_sighted_teacher_and_finds_the_lqr_gain(linear_predictor):
    A, B = np.array([[0.95, 0.2], [0, 1]]), np.array([[0.2], [1]])
    P = solve_discrete_are(A, B, np.diag([1.0, 0]), 2.0)
    gain = np.linalg.solve(2.0 + B.T @ P @ B, B.T @ P @ A)
    mpc = control.MPC(linear_predictor([[0.95, 0.2]], Lags(((1,),), ((1,),))), 2, control.Cost(1, 2), solver="rti")
    starts = np.random.default_rng(0).uniform(-1, 1, (30, 2))
    law = control.feedback_law(mpc, 0, 3, starts=starts, steps=40, iterations=20)
    assert law.cost_ratio < 0.9
    assert_allclose(law(0.3 * np.eye(2))[:, 0] / 0.3, [0, 1] - gain[0], atol=0.01)


def test_the_laws_c_makes_the_same_moves(valve_law, valve_plant, compiled):
    c, state, move = compiled(control.to_c(valve_law, "law")), np.zeros(2), np.zeros(1)
    run = control.closed_loop(valve_law, valve_plant, [-1.5], steps=12, u0=-1, noise=0.02)
    c.law_reset(state, np.array([-1.0]), run.measured[0])
    for y, expected in zip(run.measured, run.u, strict=True):
        assert c.law_step(state, y, move) >= 0
        assert_allclose(move, expected, atol=1e-10)
    for x in np.random.default_rng(0).uniform(-9, 9, (50, 2)):
        c.law_move(x, move)
        assert_allclose(move, valve_law(x), atol=1e-10)
    assert (c.law_move(np.array([np.nan, 0.25]), move), move[0]) == (-1, 0.25)


def test_c_keeps_the_history_of_a_deeper_state_with_two_inputs(linear_predictor, compiled):
    model = linear_predictor([[0.9, -0.2, 0.3, 0.2, 0.1]], Lags(((1, 2),), ((0, 2), (1,))))
    law = control.feedback_law(control.MPC(model, 4, solver="rti"), 1, 3, starts=10, iterations=0)
    c, state, move = compiled(control.to_c(law)), np.zeros(5), np.zeros(2)
    controller, measurements = law.controller(), np.random.default_rng(0).normal(1, 0.5, (8, 1))
    controller.reset(u=[0.1, 0.2])
    c.model_reset(state, np.array([0.1, 0.2]), measurements[0])
    for y in measurements:
        c.model_step(state, y, move)
        assert_allclose(move, controller.step(y), atol=1e-10)


def test_a_bad_request_is_named(valve_mpc, valve_law):
    with pytest.raises(InputError, match=r"needs opening = 1\.8.* not inside the limits"):
        control.feedback_law(valve_mpc, 1.9, 3)
    with pytest.raises(InputError, match="needs 1 value"):
        control.feedback_law(valve_mpc, [1, 1], 3)
    with pytest.raises(InputError, match=r"rows of flow\[t\], opening\[t-1\]"):
        control.feedback_law(valve_mpc, 1, 3, starts=np.zeros((9, 3)))
    with pytest.raises(InputError, match="holds y"):
        valve_law.controller().step(0, 1.2)
