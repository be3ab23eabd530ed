"""The unknowns of a fit: which are free, which are penalised, and how they lie in one vector."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fiscids_sysid.model.arrays import Array
from fiscids_sysid.model.flow.structures import Shape, basis


class Parameters(NamedTuple):
    """A model in the fit's scaled units. `theta[k, q]` multiplies ξ_k and the structure's field q."""

    theta: Array
    z0: Array
    readout: Array
    offset: Array

    def vector(self) -> Array:
        return np.concatenate([np.ravel(part) for part in self])

    def laid_over(self, vector: Array) -> "Parameters":
        """Return parameters of these shapes, as views of a vector that starts with them."""
        (n, Q), (m, N) = self.theta.shape, self.readout.shape
        a, b, c = n * Q, n * Q + N, n * Q + N + m * N
        return Parameters(vector[:a].reshape(n, Q), vector[a:b], vector[b:c].reshape(m, N), vector[c : c + m])


@dataclass(frozen=True, eq=False)
class Family:
    """The models that a fit searches: `start` with its `free` entries changed.

    `free`, `penalty` and `metric` are laid out as `Parameters.vector`. The ridge adds Σ penalty·parameter² to the
    cost, and the solver measures a step by Σ metric·change².
    """

    shape: Shape
    start: Parameters
    free: NDArray[np.bool_]
    penalty: Array
    metric: Array

    @property
    def basis(self) -> Array:
        return basis(self.shape)

    @property
    def linear(self) -> Array:
        """1 for the coefficients that the ridge leaves alone, which are the linear model's, and 0 elsewhere."""
        return 1.0 * ((self.penalty == 0) & (np.arange(len(self.penalty)) < self.start.theta.size))

    @cached_property
    def _vector(self) -> Array:
        return self.start.vector()

    @cached_property
    def size(self) -> int:
        return len(self.places)

    @cached_property
    def sources(self) -> NDArray[np.int64]:
        """Where each output's derivative by each free entry of z0, readout and offset lies in (∂y/∂z0, z(1), 0, 1)."""
        m, N = self.start.readout.shape
        own = np.eye(m, dtype=np.int64)
        by_readout = np.where(np.repeat(own, N, axis=1), N + np.tile(np.arange(N), m), 2 * N)
        every = np.hstack([np.tile(np.arange(N), (m, 1)), by_readout, 2 * N + own])
        return np.ascontiguousarray(every[:, self.free[self.start.theta.size :]], np.int64)

    @cached_property
    def places(self) -> NDArray[np.intp]:
        """Where the unknowns lie in `Parameters.vector`."""
        return np.flatnonzero(self.free)

    def unknowns(self) -> Array:
        return self._vector[self.free]

    def parameters(self, unknowns: Array) -> Parameters:
        """Return the model that a solver's vector stands for. Entries past `size` are not the model's."""
        vector = self._vector.copy()
        vector[self.free] = unknowns[: self.size]
        return self.start.laid_over(vector)
