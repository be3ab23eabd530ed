"""How many combinations of a model's coefficients its outputs depend on."""

import numpy as np

from fiscids_sysid.containment.measuring import scoring_points
from fiscids_sysid.model import QModel
from fiscids_sysid.model.arrays import Array
from fiscids_sysid.model.flow.structures import Shape, basis
from fiscids_sysid.shooting.flow.family import Parameters
from fiscids_sysid.shooting.flow.kernel import kernel

_NEGLIGIBLE = 1e-11


def jacobian(model: QModel, x: Array) -> Array:
    """Return ∂y/∂(coefficients, readout, offset) as (rows·m, parameters), exact to rounding.

    z0 is left out, since a shift of the state turns a change of it into a change of the rest.
    """
    xi = (x - model.centre) @ model.scaling.T
    shape, integrator = Shape("full", model.n_states), model.refined(x, 1e-13).integrator
    fields = basis(shape).reshape(len(basis(shape)), -1)
    p = Parameters(model.coefficients.reshape(model.n_regressors, -1) @ fields.T, model.z0, model.readout, model.offset)
    z, by_a, _ = kernel(shape, integrator.order).gradients(p, xi, integrator.steps)
    by_field = np.einsum("rk,rmt->rmkt", xi, by_a @ fields)
    by_readout = np.einsum("ml,rj->rmlj", np.eye(model.n_outputs), np.column_stack([z, np.ones(len(x))]))
    return np.hstack([part.reshape(len(x) * model.n_outputs, -1) for part in (by_field, by_readout)])


def identifiable_count(model: QModel, box: Array) -> int:
    """Return the rank of the Jacobian on `box`, as far as double precision resolves it."""
    matrix = jacobian(model, scoring_points(box, 2 * model.coefficients.size + 40))
    norms = np.linalg.norm(matrix, axis=0)
    live = norms > _NEGLIGIBLE * norms.max()
    return int(np.linalg.matrix_rank(matrix[:, live] / norms[live], rtol=_NEGLIGIBLE))
