import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fiscids_sysid import InputError, control, load
from fiscids_sysid.model import Lags

pytestmark = pytest.mark.filterwarnings("ignore::fiscids_sysid.GuardWarning")
REFERENCE = np.repeat([1.2, -0.8, 0.3], 150)


@pytest.fixture(scope="module")
def law(valve_mpc):
    return control.feedback_law(valve_mpc, n_states=3, starts=30, iterations=10)


def worn(x, u):
    return 0.78 * x + 0.45 * np.tanh(u) + 0.03


def test_the_law_holds_each_set_point_on_a_plant_that_differs_at_about_mpcs_cost(law, valve_mpc):
    ours, theirs = (control.closed_loop(each, worn, [0], REFERENCE, u0=0) for each in (law, valve_mpc))
    assert_allclose(ours.y[149::150, 0], REFERENCE[::150], atol=1e-5)
    assert ours.cost < 1.03 * theirs.cost


def test_a_loaded_law_and_its_c_make_the_same_moves(law, c_controller, tmp_path):
    law.save(tmp_path / "law.json")
    loaded = control.load_law(tmp_path / "law.json")
    run, again = (control.closed_loop(each, worn, [0], REFERENCE[::5], u0=0, noise=0.02) for each in (law, loaded))
    assert_array_equal(again.u, run.u)
    c = c_controller(loaded, [0])
    assert_allclose([c.step(*given)[1] for given in zip(run.measured, run.reference, strict=True)], run.u, atol=1e-8)


def test_a_set_point_out_of_reach_holds_the_last_move_in_python_and_in_c(law, c_controller):
    controller, c = law.controller(), c_controller(law, [0.2])
    controller.reset(u=0.2)
    assert controller.step(0.4, 1e4) == 0.2
    assert "no state at rest" in controller.plan.status
    assert c.step([0.4], [1e4]) == (-1, 0.2)


def test_the_law_feeds_a_measured_disturbance_forward(linear_predictor, c_controller):
    model = linear_predictor([[0.7, 0.3, 0.6]], Lags(((1,),), ((1,), (1,))))
    mpc = control.MPC(model, 8, disturbances=["u1"])
    law, feed = control.feedback_law(mpc, n_states=2, starts=20, iterations=5), np.repeat([0.0, 2.0], 10)
    ours, theirs = (control.closed_loop(each, model, [0], 0, u0=0, disturbance=feed) for each in (law, mpc))
    assert_allclose(ours.u, theirs.u, atol=0.01)
    c = c_controller(law, [0])
    assert_allclose([c.step(y, [0], [d])[1] for y, d in zip(ours.y, feed, strict=True)], ours.u, atol=1e-8)


def test_a_law_for_one_set_point_is_saved_too(valve_law, tmp_path):
    valve_law.save(tmp_path / "law.json")
    states = np.random.default_rng(0).uniform(-3, 3, (20, 2))
    assert_array_equal(control.load_law(tmp_path / "law.json")(states), valve_law(states))


def test_the_wrong_file_or_a_damaged_one_is_named(law, valve, tmp_path):
    law.save(path := tmp_path / "law.json")
    valve.save(tmp_path / "model.json")
    with pytest.raises(InputError, match="load_law"):
        load(path)
    with pytest.raises(InputError, match="holds a model"):
        control.load_law(tmp_path / "model.json")
    whole = json.loads(path.read_text())
    for section in ("law", "problem", "plant"):
        for key in whole[section]:
            path.write_text(json.dumps(whole | {section: whole[section] | {key: "odd"}}))
            with pytest.raises(InputError, match="damaged"):
                control.load_law(path)
