"""A model file as a fitted estimator."""

import os
from typing import Any

from fiscids_sysid.identify.estimator import DynamicEstimator
from fiscids_sysid.identify.narx.estimator import QNARX
from fiscids_sysid.model import DynamicModel, Predictor
from fiscids_sysid.model.reading import read_model

_ESTIMATORS: dict[type, type[DynamicEstimator]] = {Predictor: QNARX}


def estimator_of(model: DynamicModel) -> DynamicEstimator:
    """Return the estimator of this model's family, holding it."""
    return _ESTIMATORS.get(type(model), DynamicEstimator).holding(model)


def load(path: str | os.PathLike[str]) -> Any:
    """Return the fitted estimator of a dynamic model's file, or the `QModel` of a static model's."""
    found = read_model(path)
    return estimator_of(found) if isinstance(found, DynamicModel) else found
