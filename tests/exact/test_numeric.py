import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

from fiscids_sysid import InputError, QModel, exact, load


def test_the_model_is_a_qmodel_that_survives_its_file(tmp_path):
    model = exact.from_expression("log(x)*y", centre=[2, -1]).to_model()
    assert isinstance(model, QModel)
    model.save(tmp_path / "model.json")
    assert_allclose(load(tmp_path / "model.json")([[0.5, 3]]), 3 * np.log(0.5))


def test_the_casadi_function_is_accurate_on_the_domain():
    function = (
        exact.from_expression("log(1 + x)*sin(3*y)", domain=[(-0.95, 4), (-3, 3)], time_budget=0.1)
        .to_model()
        .to_casadi()
    )
    for x, y in [(-0.95, 3), (4, -3), (-0.9, 0.5)]:
        assert_allclose(float(function([x, y])), np.log(1 + x) * np.sin(3 * y), rtol=1e-9)


def test_a_start_next_to_an_equilibrium_keeps_its_distance():
    points = np.array([-1, 1.9, 2.05, 3])
    assert_allclose(
        exact.from_expression("tanh(10*(x - 2))").to_model()(points), np.tanh(10 * (points - 2)), rtol=1e-11
    )


@pytest.mark.parametrize("power", [19, 40])
def test_high_powers_are_not_lost(power):
    assert_allclose(exact.from_expression(f"x^{power}", time_budget=0.05).to_model()([1.5]), 1.5**power, rtol=1e-11)


def test_a_huge_angle_is_reduced_exactly():
    with mpmath.workdps(400):
        expected = float(mpmath.sin(mpmath.mpf(10) ** 300 + 1))
    assert_allclose(exact.from_expression("sin(1e300 + x)").to_model()([1]), expected, rtol=1e-12)


def test_a_coefficient_that_would_underflow_is_refused():
    with pytest.raises(InputError, match="range of floating point"):
        exact.from_expression("exp(x - 1000)").to_model()


def test_a_flow_that_floating_point_cannot_follow_warns(caplog):
    # The decaying solution is swamped by the growing one that rounding excites.
    exact.from_expression("airyai(x)", domain=(-1, 13)).to_model()
    assert "misses the formula" in caplog.text


def test_a_blow_up_inside_the_domain_is_reported():
    with pytest.raises(InputError, match="blows up"):
        exact.Representation(["z"], ["z^2"], "z", [1], domain=(-2, 2)).to_model()
