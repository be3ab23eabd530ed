import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

from fiscids_sysid import InputError, control
from fiscids_sysid.data.plants import PLANTS
from fiscids_sysid.model import Lags


def test_equilibrium_has_the_closed_form_from_either_side(valve):
    assert_allclose(control.equilibrium(valve, u=0.5).y, 2 * np.tanh(0.5), rtol=1e-11)
    point = control.equilibrium(valve, y={"flow": 1.0})
    assert_allclose(point.u, np.arctanh(0.5), rtol=1e-11)
    assert point.stable
    assert_allclose(np.ravel(control.linearise(valve, point)), [0.8, 0.3, 1, 0], atol=1e-11)


def test_all_three_equilibria_of_a_bistable_map_are_found():
    x = ca.SX.sym("x", 2)
    bistable = ca.Function("f", [x], [1.5 * x[0] - 0.5 * x[0] ** 3 + x[1]])
    system = control.StateSpace.from_lags(bistable, Lags(((1,),), ((1,),)), [[-2, -1], [2, 1]])
    found = sorted(control.equilibria(system, u=0), key=lambda point: point.y[0])
    assert_allclose([point.y[0] for point in found], [-1, 0, 1], atol=1e-12)
    assert [point.stable for point in found] == [True, False, True]


@pytest.mark.parametrize("u_lags", [(0, 2), (1, 3)])
def test_linearisation_has_the_arx_transfer_function(linear_predictor, u_lags):
    predictor = linear_predictor([[1.1, -0.4, 0.7, 0.2]], Lags(((1, 2),), (u_lags,)))
    A, B, C, D = control.linearise(predictor, control.equilibrium(predictor, u=1))
    z = np.exp(0.7j)
    expected = (0.7 * z ** -u_lags[0] + 0.2 * z ** -u_lags[1]) / (1 - 1.1 / z + 0.4 / z**2)
    assert_allclose(C @ np.linalg.solve(z * np.eye(len(A)) - A, B) + D, expected)


def test_a_physical_model_linearises_to_its_matrix_exponential():
    system = control.StateSpace(PLANTS["pendulum"].to_casadi())
    point = control.equilibrium(system, y=np.pi)
    assert not point.stable
    assert_allclose(control.linearise(system, point).A, expm(0.1 * np.array([[0, 1], [9.81, -2]])), atol=1e-6)


def test_an_output_left_free_is_solved_for(linear_predictor):
    predictor = linear_predictor([[0.5, 0, 1], [0.2, 0.6, 0]], Lags(((1,), (1,)), ((1,),)))
    assert_allclose(control.equilibrium(predictor, y=[np.nan, 1]).y, [2, 1])
    with pytest.raises(InputError, match="leave some free"):
        control.equilibrium(predictor, y=[1, 1])


def test_an_equilibrium_outside_the_fit_is_reported(linear_predictor, caplog):
    point = control.equilibrium(linear_predictor([[0.5, 1]], Lags(((1,),), ((1,),))), u=4)
    assert not point.in_fitted_range
    assert "y = 8; fitted on -5 to 5" in caplog.text


@pytest.mark.parametrize(
    ("given", "cause"),
    [({}, "either"), ({"u": 1, "y": 1}, "either"), ({"u": [1, 2]}, "has 2 value"), ({"u": np.nan}, "finite")],
)
def test_a_bad_request_is_named(valve, given, cause):
    with pytest.raises(InputError, match=cause):
        control.equilibrium(valve, **given)
