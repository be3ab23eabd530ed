from dataclasses import replace
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from fiscids_sysid.identify import signals
from fiscids_sysid.identify.narx import estimator, plans
from fiscids_sysid.identify.narx.rows import Aim
from fiscids_sysid.identify.options import Options
from fiscids_sysid.identify.selection import folds, team
from fiscids_sysid.identify.selection.candidates import Candidate
from fiscids_sysid.identify.selection.race import Race
from fiscids_sysid.identify.state_space import plans as state_space
from fiscids_sysid.identify.state_space.starts import Layout
from fiscids_sysid.model import Lags
from fiscids_sysid.model.dynamic.bands import ErrorBands

U = np.random.default_rng(0).uniform(-1, 1, 400)
U -= U.mean()


def records_of(gain, pole=0.6):
    y = lfilter([0, gain * (1 - pole)], [1, -pole], np.tile(U, 2))[400:]
    return signals.training(U, y, None).records(Options())


RECORDS = records_of(1.0)
FOLD = folds.Fold(((0, 300),), ((300, 400),))
RACE = SimpleNamespace(records=RECORDS, reach=1, horizon=np.inf, workers=SimpleNamespace(stopped=None))


def candidate(gain, price=1.0, pole=0.6):
    """The exact linear model of a plant with another gain, scored on the true plant's rows."""
    plan = plans.Plan(plans.Recipe(Lags([[1]], [[1]]), Aim(1)), (), 400, 1)
    fit = next(plan.fits(records_of(gain, pole), FOLD.training, None))
    score = folds.error(fit.models(RECORDS, FOLD.training)[0], RECORDS, FOLD.held_out, 1, np.inf)
    return Candidate(plan, (fit,), (FOLD,), score, 0, fit.row(), price)


def kept(candidates, most):
    return [candidates.index(each) for each in team.central(candidates, lambda each: each.fits[0], RACE, most)]


def test_the_model_kept_is_the_one_in_the_middle_and_not_the_first():
    candidates = [candidate(gain) for gain in (1.3, 1.1, 0.9, 1.01, 0.8)]
    assert kept(candidates, 1) == [3] and kept(candidates, 3) == [1, 2, 3]


def test_among_models_that_agree_within_their_error_the_simplest_is_kept():
    assert kept([candidate(1.2, 1.1), candidate(1.205, 1.0), candidate(1.195, 1.1)], 1) == [1]


def test_a_model_with_a_noise_filter_is_kept_before_a_narx_model_that_is_a_little_nearer_the_mean():
    plan = state_space.Linear(Layout(1, (0,), False, False, False, ()), (1,), (1,), 400)
    fit = next(plan.fits(records_of(1.12), FOLD.training, None))
    filtered = Candidate(plan, (fit,), (FOLD,), 0.01, 0, fit.row())
    assert kept([replace(candidate(0.9), score=0.01), replace(candidate(1.0), score=0.5), filtered], 1) == [2]


def test_one_run_that_throws_every_member_off_does_not_decide(monkeypatch):
    """The plant's pole is 0.6. A wrong gain shows in every run, and a wrong pole in one start from very far away."""
    calm, far = (U[:50, None], np.zeros((1, 1))), (np.zeros((50, 1)), np.full((1, 1), 1e4))
    monkeypatch.setattr(team, "_imagined", lambda *_: [calm] * 9 + [far])
    members = [replace(each, score=0.01) for each in (candidate(0.8), candidate(1.2), candidate(1.0, pole=0.59))]
    assert kept(members, 1) == [2]


@pytest.mark.parametrize("step", ["_imagined", "leaders"])
def test_ctrl_c_while_the_team_is_chosen_ends_the_fit_with_a_model(step, monkeypatch):
    original = getattr(team, step)

    def interrupt(*_):
        monkeypatch.setattr(team, step, original)
        raise KeyboardInterrupt

    monkeypatch.setattr(team, step, interrupt)
    y = np.tanh(RECORDS.y[:, 0]) + 0.02 * np.random.default_rng(2).normal(size=400)
    narx = estimator.QNARX(y_lags=1, u_lags=1, random_state=0, n_jobs=1).fit(U, y)
    assert narx.result_.status == "interrupted" and np.std(narx.simulate(U, y[:5]) - y) < 0.05


def test_a_narx_model_joins_the_mean_only_if_it_cancels_an_error():
    high, higher, low = (candidate(gain) for gain in (1.1, 1.12, 0.87))
    assert estimator._averaged([high, higher, low], RACE) == [high, low]


def test_a_narx_model_that_halves_the_error_does_not_join_at_three_times_the_price():
    high, low = candidate(1.1), candidate(0.8)
    assert estimator._averaged([high, low], RACE) == [high, low]
    assert estimator._averaged([high, replace(low, price=3.0)], RACE) == [high]


def test_nothing_joins_a_narx_model_that_is_exact():
    assert len(estimator._averaged([candidate(1.0), candidate(1.0)], RACE)) == 1


def test_a_narx_mean_does_not_start_from_a_stray_that_validates_best():
    stray, others = replace(candidate(2.0), score=0.01), [candidate(gain) for gain in (1.1, 1.12, 1.08)]
    assert stray not in estimator._averaged([stray, *others], RACE)


def test_freshness_is_one_less_the_correlation_of_an_autoregression():
    errors = lfilter([1], [1, -0.9], np.random.default_rng(1).normal(size=(2, 20_000)))
    assert_allclose(folds.freshness([own[:, None] for own in errors], 0), 0.1, rtol=0.1)


def test_one_stray_does_not_widen_an_interval_and_a_scatter_does():
    bands = ErrorBands([1], [0.95], np.ones((2, 1, 1)), agreement=[0.1])
    members = np.array([[0, 0, 0, 0, 50], [-0.2, -0.1, 0, 0.1, 0.2]]).T[:, :, None]
    assert_allclose(bands.widening(2, list(members))[:, 0], [1, np.sqrt(2)])


@pytest.mark.parametrize(
    ("pole", "score", "stays"), [(-1.1, 0.09, False), (-1.1, 0.05, True), (1.1, 0.09, True), (-0.3, 0.09, True)]
)
def test_under_feedback_only_a_model_that_swings_away_needs_proof(pole, score, stays):
    y = np.random.default_rng(3).normal(size=400)
    plan = plans.Plan(plans.Recipe(Lags([[1]], [[1]]), Aim(1)), (), 400, 1)
    looped = replace(signals.training(np.roll(y, -1) - pole * y, y, None).records(Options()), feedback=True)
    fit = next(plan.fits(looped, FOLD.training, None))
    doubtful, calm = Candidate(plan, (fit,), (FOLD,), score, 0, fit.row()), replace(candidate(1.0), score=0.1)
    found = Race(replace(RECORDS, feedback=True), 1, 1, None, None)
    found.candidates = {Mock(): [each] for each in (calm, doubtful)}
    assert (doubtful in team.near_equals(found)) == stays


def test_models_that_err_alike_give_way_to_one_that_errs_otherwise():
    copies = [replace(candidate(1.1 + k / 2000), score=0.1 + k / 1000) for k in range(12)]
    other, poor = replace(candidate(0.88), score=0.12), replace(candidate(0.5), score=0.5)
    found = Race(RECORDS, 1, np.inf, None, None)
    # A family for each, since a family keeps only its best of a kind.
    found.candidates = {Mock(): [each] for each in (poor, other, *copies)}
    assert team.near_equals(found) == [*copies[:2], other, *copies[2:10]]
