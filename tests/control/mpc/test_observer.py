import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

from fiscids_sysid import InputError, control
from fiscids_sysid.data.plants import PLANTS
from fiscids_sysid.model.dynamic.system import Noise


def test_the_observer_alone_finds_the_tanks_that_are_not_measured():
    plant = PLANTS["four_tanks"]
    record = plant.simulate(plant.excitation(250), x0=np.multiply(plant.x_rest, [1, 1, 3, 0.3]))
    estimator = control.StateEstimator(control.StateSpace(plant.to_casadi(), plant.x_rest, plant.u_rest))
    states = [estimator.step(y, u) for y, u in zip(record.y, [None, *record.u], strict=False)]
    assert np.abs(states[0] - record.x[0]).max() > 1
    assert_allclose(states[-1], record.x[-1], atol=1e-3)
    assert_allclose(estimator.predict(record.u[-1]), plant.step(record.x[-1], record.u[-1])[:2], atol=1e-3)


def test_a_constant_load_becomes_the_offset(valve, valve_plant):
    estimator, y = control.StateEstimator(valve, control.Observer(0.5, 0.2)), 0.0
    with pytest.raises(InputError, match="no measurement yet"):
        estimator.predict(0)
    for _ in range(120):
        estimator.step(y, 0.3)
        y = valve_plant(y, 0.3) + 0.05
    assert_allclose([estimator.offset, estimator.y], [[0.05], [y]], atol=1e-8)


@pytest.mark.parametrize("D", [0.0, 0.7])
def test_with_a_noise_model_the_predictions_are_its_own_filters(D):
    A, B, C, K = np.array([[0.9, 0.2], [-0.1, 0.7]]), np.array([0.0, 1]), np.array([1.0, 0.5]), np.array([0.4, -0.2])
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
    step = ca.Function("f", [x, u], [ca.DM(A) @ x + ca.DM(B) * u, ca.dot(C, x) + D * u])
    system = control.StateSpace(step, noise=Noise(K[:, None], np.eye(1)))
    estimator, state = control.StateEstimator(system, control.Observer(None, offset_gain=0)), np.zeros(2)
    rows = np.random.default_rng(0).normal(size=(30, 2))
    estimator.reset(state)
    if D:
        estimator.step(0, 0)
    for t, (u, y) in enumerate(rows):
        if D or t:
            assert_allclose(estimator.predict(u if D else rows[t - 1, 0]), C @ state + D * u, atol=1e-8)
        estimator.step(y, u if D else rows[t - 1, 0])
        state = A @ state + B * u + K * (y - C @ state - D * u)
