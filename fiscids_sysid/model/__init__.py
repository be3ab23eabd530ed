"""A member of Q_N: its coefficients, structures, flow, evaluation and file."""

from fiscids_sysid.model.dynamic.lags import Lags
from fiscids_sysid.model.dynamic.narx import Predictor
from fiscids_sysid.model.dynamic.protocol import DynamicModel
from fiscids_sysid.model.flow.guard import Guard
from fiscids_sysid.model.flow.neurons import Layer
from fiscids_sysid.model.flow.qmodel import QModel
from fiscids_sysid.model.flow.structures import Mask
from fiscids_sysid.model.flow.taylor import Integrator, monomials

__all__ = ["DynamicModel", "Guard", "Integrator", "Lags", "Layer", "Mask", "Predictor", "QModel", "monomials"]
