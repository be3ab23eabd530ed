"""A model file as a fitted estimator."""

import os
from typing import Any

from fiscids_sysid.assess.experiment import Diagnosis, Finding
from fiscids_sysid.identify.auto import QAuto
from fiscids_sysid.identify.estimator import DynamicEstimator
from fiscids_sysid.identify.narx.estimator import QNARX
from fiscids_sysid.identify.state_space.estimator import QStateSpace
from fiscids_sysid.model import DynamicModel, Predictor
from fiscids_sysid.model.dynamic.mean import MeanModel
from fiscids_sysid.model.dynamic.state_space import StateSpaceModel
from fiscids_sysid.model.reading import read_with_warnings

_ESTIMATORS: dict[type, type[DynamicEstimator]] = {Predictor: QNARX, StateSpaceModel: QStateSpace, MeanModel: QAuto}


def estimator_of(model: DynamicModel) -> DynamicEstimator:
    """Return the estimator of this model's family, holding it."""
    return _ESTIMATORS.get(type(model), DynamicEstimator).holding(model)


def load(path: str | os.PathLike[str]) -> Any:
    """Return the fitted estimator of a dynamic model's file, or the `QModel` of a static model's."""
    found, warnings = read_with_warnings(path)
    if not isinstance(found, DynamicModel):
        return found
    estimator = estimator_of(found)
    estimator.diagnosis_ = Diagnosis(findings=tuple(Finding(*each) for each in warnings))
    return estimator
