import numpy as np
import pytest
from scipy.signal import butter, lfilter

from fiscids_sysid import DataWarning
from fiscids_sysid.assess.experiment import diagnose
from fiscids_sysid.assess.experiment.regression import filtered
from fiscids_sysid.data.plants import PLANTS


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def steps(rng, rows, hold=8):
    return np.repeat(rng.uniform(-1, 1, rows // hold + 1), hold)[:rows]


def lag(rng, u, noise=0.01, delay=0, pole=0.8):
    return lfilter([0] * (delay + 1) + [1 - pole], [1, -pole], u) + noise * rng.normal(size=len(u))


def kinds(*pair):
    return [finding.kind for finding in diagnose([pair]).findings]


def loop(rng, wanted, pole=0.9, kp=1.0, ki=0.0, kd=0.0, late=0, sign=1):
    u, y, x, total, before = np.zeros(len(wanted)), np.zeros(len(wanted)), 0.0, 0.0, 0.0
    for t in range(len(wanted)):
        y[t] = x + 0.005 * rng.normal()
        error = wanted[t] - y[t - late]
        total += error
        u[t], before = sign * (kp * error + ki * total + kd * (error - before)), error
        x = pole * x + sign * 0.2 * u[t] + 0.01 * rng.normal()
    return u, y


LAWS = [{"ki": 0.1}, {"kd": 1.0}, {}, {"ki": 0.1, "late": 1}, {"ki": 0.1, "sign": -1}, {"pole": 1.1, "kp": 2, "kd": 1}]


@pytest.mark.parametrize("name", PLANTS)
def test_good_experiments_raise_nothing(name):
    for rows, noise in ((400, 0.0), (1500, 0.03)):
        record = PLANTS[name].record(rows, noise)
        found = diagnose([(record.u, record.y)])
        assert found.findings == ()
        assert abs(max(found.dead_times) - PLANTS[name].delay) <= (noise > 0)


@pytest.mark.parametrize("law", LAWS, ids=str)
def test_a_loop_at_one_set_point_cannot_be_identified(rng, law):
    found = diagnose([loop(rng, np.zeros(800), **law)], ["valve"])
    assert (found.feedback, found.identifiable) == ((0,), False)
    with pytest.warns(DataWarning, match="'valve' follows the output.*cannot identify the plant"):
        found.warn()


@pytest.mark.parametrize("law", LAWS, ids=str)
@pytest.mark.parametrize("hold", [30, 270])
def test_set_point_moves_make_a_loop_identifiable(rng, law, hold):
    found = diagnose([loop(rng, steps(rng, 800, hold), **law)])
    assert (found.feedback, found.identifiable) == ((0,), True)


def rounded(signal, share):
    return np.round(signal / (share * signal.std())) * share * signal.std()


LOGS = {
    "rounded input": lambda u, y, rng: (rounded(u, 0.03), y),
    "rounded output": lambda u, y, rng: (u, rounded(y, 0.02)),
    "another sensor": lambda u, y, rng: (u, y + 0.004 * rng.normal(size=len(y))),
    "slower logger": lambda u, y, rng: (u[::3], y[::3]),
    "faster logger": lambda u, y, rng: (np.repeat(u, 5), np.repeat(y, 5) + 0.005 * rng.normal(size=5 * len(y))),
}


@pytest.mark.parametrize("log", LOGS)
@pytest.mark.parametrize("moves", [False, True])
def test_feedback_is_found_in_a_log_that_keeps_no_exact_law(rng, log, moves):
    u, y = loop(rng, moves * 0.3 * steps(rng, 3000, 150), ki=0.1)
    found = diagnose([LOGS[log](u, y, rng)])
    assert (found.feedback, found.identifiable) == ((0,), moves)


def test_a_plant_that_passes_only_changes_is_no_controller(rng):
    for u in (rng.normal(size=1500), steps(rng, 1500, 8), steps(rng, 1500, 100)):
        y = lfilter([1, -2, 1], [1, -1.6, 0.85], u)
        assert kinds(u + 0.01 * rng.normal(size=1500), y + 0.01 * rng.normal(size=1500)) == []


def test_a_thermostat_is_feedback_and_a_timer_is_not(rng):
    u, y = np.zeros(1500), np.zeros(1500)
    for t in range(1, 1500):
        y[t] = 0.95 * y[t - 1] + 0.05 * u[t - 1] + 0.005 * rng.normal()
        u[t] = 1 if y[t] < 0.4 else 0 if y[t] > 0.6 else u[t - 1]
    assert diagnose([(u, y)]).feedback == (0,)
    for holds in (np.full(60, 10), np.full(20, 100), rng.integers(60, 120, 20), rng.integers(3, 20, 100)):
        timer = np.repeat(np.arange(len(holds)) % 2, holds)
        assert kinds(timer, lag(rng, timer, 0.002)) == ["two levels"]


def test_feed_through_and_a_noisy_input_are_not_feedback(rng):
    white = rng.normal(size=1500)
    smooth = lfilter(*butter(4, 0.1), white)
    for u in (white, lfilter([1], [1, -0.8], white), smooth):
        for shaped in (u, np.tanh(u), np.clip(u, -1.5 * u.std(), 1.5 * u.std())):
            assert kinds(u, lfilter([1, 0.3], [1, -0.7], shaped)) == []
    assert kinds(smooth + 0.01 * rng.normal(size=1500), lag(rng, smooth, 0)) == []


def test_two_levels_are_found_under_noise_and_three_are_not_two(rng):
    binary = 20 + 30.0 * (steps(rng, 600) > 0)
    assert "20 and 50" in diagnose([(binary, lag(rng, binary))]).warnings[0]
    assert diagnose([(binary + 0.3 * rng.normal(size=600), lag(rng, binary))]).two_level == (0,)
    binary[100:110] = 35
    assert kinds(binary, lag(rng, binary)) == []
    spiked = rng.normal(size=600) + 100 * (np.arange(600) == 77)
    assert diagnose([(spiked, lag(rng, spiked))]).two_level == ()


def test_a_slow_actuator_or_a_noisy_log_does_not_hide_a_single_step(rng):
    step = np.repeat([0.0, 1.0], [40, 360])
    slewed, filtered = np.clip((np.arange(400) - 40) / 12, 0, 1), lfilter([0.1], [1, -0.9], step)
    for u in (slewed, filtered, step + 0.05 * rng.normal(size=400), slewed + 0.01 * rng.normal(size=400)):
        found = diagnose([(u, lag(rng, u))])
        assert found.two_level == found.few_changes == (0,)
    twice = slewed + np.clip((np.arange(400) - 200) / 12, 0, 1)
    assert kinds(twice, lag(rng, twice)) == ["few changes"]


def test_levels_and_changes_are_counted_over_all_experiments(rng):
    tests = [np.repeat([0, height], [20, 200]) for height in (1.0, 2.0, -1.0, 3.0)]
    pairs = [(u, lag(rng, u)) for u in tests]
    assert diagnose(pairs[:1]).two_level == diagnose(pairs[:2]).few_changes == (0,)
    assert diagnose(pairs).findings == ()


@pytest.mark.parametrize("u", [np.sin(np.arange(600) / 7), np.arange(600) / 600, np.repeat([0.0, 1, 2], 200)])
def test_one_sine_one_ramp_and_two_steps_are_too_few_changes(rng, u):
    assert kinds(u, lag(rng, u)) == ["few changes"]


def test_inputs_that_move_together_are_named(rng):
    a, b = steps(rng, 600), steps(rng, 600)
    found = diagnose([(np.c_[a, b, 3 - 2 * a + 0.01 * rng.normal(size=600)], lag(rng, a + b))], "pqr")
    assert found.together == ((0, 2),)
    assert "'p' and 'r' move together" in found.warnings[0]


@pytest.mark.parametrize("trend", [np.linspace(0, 1, 1500), np.sin(np.linspace(0, 4, 1500))])
def test_drift_is_found_but_not_in_an_integrator(rng, trend):
    u = steps(rng, 1500)
    assert kinds(u, lag(rng, u) + trend) == ["drift"]
    assert kinds(u, np.cumsum(lag(rng, u + 0.2))) == []


def test_oversampling_is_judged_by_the_plant_and_not_by_long_holds(rng):
    u = steps(rng, 20_000, 800)
    assert kinds(u, lag(rng, u, pole=0.998)) == ["oversampling"]
    assert kinds(u, lag(rng, u)) == []


@pytest.mark.parametrize("delay", [0, 3, 40, 150, 400])
def test_dead_time_is_estimated_and_warned_of_beyond_the_reach(rng, delay):
    u = steps(rng, 2000)
    found = diagnose([(u, lag(rng, u, delay=delay))])
    assert found.dead_times == (delay,)
    assert found.within([delay + 1]).findings == ()
    assert [finding.kind for finding in found.within([2]).findings] == ["dead time"] * (delay > 0)


def test_gaps_short_records_constants_and_no_input_are_taken(rng):
    u = steps(rng, 600)
    y = np.where(np.arange(600) % 50 == 7, np.nan, lag(rng, u))
    assert kinds(u, y) == kinds(u[:5], y[:5]) == kinds(np.empty((600, 0)), y) == kinds(1e200 * u, 1e-200 * y) == []
    assert kinds(np.ones(600), y) == ["few changes"]


@pytest.mark.parametrize("shape", [(4,), (50,), (50, 2), (1, 3), (50, 0)])
def test_the_recursive_filter_is_scipys(rng, shape):
    feedback, signal = np.array([1.2, -0.5, 0.1, 0.05]), rng.normal(size=shape)
    np.testing.assert_allclose(filtered(feedback, signal), lfilter([1], [1, *-feedback], signal, axis=0), atol=1e-13)
