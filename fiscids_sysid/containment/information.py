"""How many combinations of a model's coefficients its outputs depend on."""

import numpy as np

from fiscids_sysid.containment.measuring import scoring_points
from fiscids_sysid.model import QModel
from fiscids_sysid.model.arrays import Array
from fiscids_sysid.model.flow.taylor import Terms

_STEP = 1e-30
_NEGLIGIBLE = 1e-11


def jacobian(model: QModel, x: Array) -> Array:
    """Return ∂y/∂(coefficients, readout, offset) as (rows·m, parameters), exact to rounding by a complex step.

    z0 is left out, since a shift of the state turns a change of it into a change of the rest.
    """
    xi = (x - model.centre) @ model.scaling.T
    field = model.coefficients.reshape(model.n_regressors, -1).T @ xi.T
    terms, count = Terms.of(np.ones_like(model.coefficients)), len(field)
    integrator = model.refined(x, 1e-13).integrator
    slopes = np.empty((count, model.n_outputs, len(x)))
    for k, bump in enumerate(1j * _STEP * np.eye(count)):
        z = np.repeat(model.z0[:, None], len(x), axis=1).astype(complex)
        for _ in range(integrator.steps):
            z = terms.step((field + bump[:, None]) / integrator.steps, z, integrator.order)
        slopes[k] = model.readout @ z.imag / _STEP
    by_field = np.einsum("rk,tmr->rmkt", xi, slopes)
    by_readout = np.einsum("ml,jr->rmlj", np.eye(model.n_outputs), np.vstack([z.real, np.ones(len(x))]))
    return np.hstack([part.reshape(len(x) * model.n_outputs, -1) for part in (by_field, by_readout)])


def identifiable_count(model: QModel, box: Array) -> int:
    """Return the rank of the Jacobian on `box`, as far as double precision resolves it."""
    matrix = jacobian(model, scoring_points(box, 2 * model.coefficients.size + 40))
    norms = np.linalg.norm(matrix, axis=0)
    live = norms > _NEGLIGIBLE * norms.max()
    return int(np.linalg.matrix_rank(matrix[:, live] / norms[live], rtol=_NEGLIGIBLE))
