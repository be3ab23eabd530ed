"""Let a fit with no noise extrapolate.

A smooth function that is matched to many digits on a box is matched to some digits well beyond it. So the guard stands
further out for each digit, and the steps in τ are chosen for all the room that it leaves.
"""

from dataclasses import replace

import numpy as np

from fiscids_sysid.identify.fitting.assembly import settled
from fiscids_sysid.identify.fitting.solving import Fit
from fiscids_sysid.identify.static.samples import Samples
from fiscids_sysid.model import Integrator, QModel
from fiscids_sysid.model.arrays import Array

# Below this residual a fit is trusted beyond its data.
_NEARLY_EXACT = 1e-4
# The trusted box is twice as wide as the data's for every so many digits past three: 16 times at rounding.
_DIGITS_A_DOUBLING = 3
# Where a flow needs finer steps than these, a pole is near and the guard takes over.
_FINEST = Integrator(12, 8)
_SIZES = 16


def _beyond(samples: Samples, fit: Fit, residual: float) -> Array:
    """Return points outside the data, each on a ray along which the flow is tame all the way."""
    reach, mean = 2 ** (np.log10(1e-3 / max(residual, 1e-15)) / _DIGITS_A_DOUBLING), samples.x.mean(axis=0)
    rays = mean + np.geomspace(1, reach, _SIZES)[:, None, None] * (samples.probes - mean)
    model, x = samples.model(fit, guard=False), rays.reshape(-1, len(mean))
    finer = Integrator(_FINEST.order, 2 * _FINEST.steps)
    coarse, fine = (replace(model, integrator=each).runtime.evaluate(x)[0] for each in (_FINEST, finer))
    with np.errstate(all="ignore"):
        gap = np.abs(coarse - fine) / (samples.frame.unit + np.abs(fine - samples.frame.offset))
    return rays[np.logical_and.accumulate((gap < 1e-10).all(axis=1).reshape(rays.shape[:2]))]


def final_model(samples: Samples, fit: Fit) -> tuple[QModel, float]:
    """Return the fit's model with its guard and its steps, and the steps' error on the training rows."""
    guard, residual = samples.options.guard, fit.solution.residual
    x, accuracy = samples.x, residual
    if (limits := samples.options.constraints) is not None and limits.outputs is not None:
        # A bound on the outputs must hold for the model's own steps too.
        x = x if limits.points is None else np.vstack([x, limits.checked_points(x.shape[1])])
        accuracy = min(residual, 1e-3)
    model, error = settled(samples.model(fit, guard), x, accuracy)
    # Rows that hardly outnumber the unknowns can be matched by any function.
    if not guard or residual > _NEARLY_EXACT or samples.y.size < 2 * fit.family.size:
        return model, error
    x = np.vstack([samples.x, _beyond(samples, fit, residual)])
    solution = replace(fit.solution, integrator=_FINEST)
    wide = samples.model(replace(fit, solution=solution), guard=True, around=x)
    needs = model.integrator, settled(wide, x, 0.1 * _NEARLY_EXACT)[0].integrator
    steps = Integrator(max(each.order for each in needs), max(each.steps for each in needs))
    return replace(wide, integrator=steps, fitted_range=model.fitted_range), error
