"""Lags, scaling, starts, selection and the estimators.

Names are imported on first use, so that a worker process starts without scikit-learn and pandas.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fiscids_sysid.identify.auto import QAuto
    from fiscids_sysid.identify.loading import load
    from fiscids_sysid.identify.narx.estimator import QNARX
    from fiscids_sysid.identify.options import Constraints
    from fiscids_sysid.identify.state_space.estimator import QStateSpace
    from fiscids_sysid.identify.static.estimator import QRegressor

__all__ = ["QNARX", "Constraints", "QAuto", "QRegressor", "QStateSpace", "load"]

_HOMES = {
    "Constraints": "options",
    "QAuto": "auto",
    "QStateSpace": "state_space.estimator",
    "QNARX": "narx.estimator",
    "QRegressor": "static.estimator",
    "load": "loading",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
