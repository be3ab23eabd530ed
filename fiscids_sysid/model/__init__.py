"""A member of Q_N: its coefficients, structures, flow, evaluation and file."""

from fiscids_sysid.model.field import Integrator, monomials
from fiscids_sysid.model.guard import Guard
from fiscids_sysid.model.lags import Lags
from fiscids_sysid.model.predictor import Predictor
from fiscids_sysid.model.qmodel import QModel
from fiscids_sysid.model.structure import Mask

__all__ = ["Guard", "Integrator", "Lags", "Mask", "Predictor", "QModel", "monomials"]
