"""A law's file as a law."""

import os

import numpy as np

from fiscids_sysid.control.analysis.equilibria import Equilibrium, matrices_at
from fiscids_sysid.control.laws import law_file
from fiscids_sysid.control.laws.law import FeedbackLaw
from fiscids_sysid.control.laws.tracking import TrackingLaw
from fiscids_sysid.control.mpc.observer import Observer
from fiscids_sysid.errors import InputError
from fiscids_sysid.model import document
from fiscids_sysid.model.arguments import finite


def load_law(path: str | os.PathLike[str]) -> FeedbackLaw | TrackingLaw:
    """Return what a law's `save` wrote."""
    content = document.read(path)
    if "law" not in content:
        raise InputError(f"{path} holds a model, not a feedback law. Open it with fiscids_sysid.load.")
    try:
        fields = law_file.parts(content)
        if "equilibrium" not in fields:
            return TrackingLaw(observer=Observer(**fields.pop("observer")), **fields)
        stage, point = fields["_problem"].stage, fields.pop("equilibrium")
        system, names = stage.system, (stage.system.input_names, stage.system.output_names, stage.system.state_names)
        if fields["model"].n_regressors != len(stage.entries):
            raise InputError(f"its law must have {len(stage.entries)} regressors.")
        u, y, x = (finite(point[key], own, key) for key, own in zip("uyx", names, strict=True))
        poles = np.linalg.eigvals(matrices_at(system, x, u).A)
        return FeedbackLaw(equilibrium=Equilibrium(u, y, x, poles, not system.outside(u, y)), **fields)
    except InputError as error:
        raise InputError(f"{path} is damaged: {error} Restore it, or fit again.") from None
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        raise InputError(
            f"{path} is damaged: an entry is missing or odd ({error}). Restore it, or fit again."
        ) from None
