"""The linear ARX model that another family's scores are set beside."""

from dataclasses import replace

from fiscids_sysid.identify.narx.lag_choice import LagSpace
from fiscids_sysid.identify.narx.plans import Fitted, Recipe, predictors
from fiscids_sysid.identify.narx.rows import Aim, design
from fiscids_sysid.identify.options import Options
from fiscids_sysid.identify.records import FREE_RUN, Records, Spans
from fiscids_sysid.identify.selection import constants, folds
from fiscids_sysid.model import Integrator, Lags, Predictor


def arx(records: Records, lags: Lags, spans: Spans | None = None) -> Predictor:
    """Return the least-squares linear model of these lags, with no guard."""
    # A copy of the records has nothing kept, and what it keeps of these lags goes with it.
    rows = design(records := replace(records), lags)
    found = predictors([Fitted(rows.arx(spans), Recipe(lags, Aim(1)), rows.frame)], records, spans, guard=False)[0]
    return Predictor(replace(found.model, integrator=Integrator(1, 1)), lags)


def arx_baseline(records: Records, input_names: tuple[str, ...], output_names: tuple[str, ...]) -> Predictor | None:
    """Return the ARX model whose lags do best on the last fold, or None if the rows are uneven or too few."""
    records = replace(records, options=Options(), stretches=folds.thinned(records.stretches, constants.BASELINE_ROWS))
    space, fold = LagSpace(records, None, None), folds.folds(records)[-1]
    ladder = [lags for lags in space.ladder() if records.count(lags.max_lag) > 2 * len(lags.pairs)]
    if records.durations is not None or not ladder:
        return None
    spans, horizon = folds.thinned(fold.training, 4 * constants.RACE_ROWS), 1 if records.controlled else FREE_RUN
    lags = min(
        ladder, key=lambda each: folds.error(arx(records, each, spans), records, fold.held_out, space.reach, horizon)
    )
    return replace(
        arx(records, lags), input_names=input_names, output_names=output_names, sample_time=records.sample_time
    )
