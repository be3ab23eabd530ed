"""The damped normal equations, and their solution."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from fiscids_sysid.model.arrays import Array

Product = Callable[[Array], Array]
# Past this many unknowns, forming JᵀJ costs more than many products with J, so an older one serves as a preconditioner.
MANY_UNKNOWNS = 1500


@dataclass(frozen=True, eq=False)
class Curvature:
    """JᵀJ; or, if `triangular`, an R with RᵀR = JᵀJ, which keeps singular values that squaring would lose."""

    matrix: Array
    triangular: bool = False
    exact: bool = True

    def diagonal(self) -> Array:
        return np.square(self.matrix).sum(axis=0) if self.triangular else self.matrix.diagonal()

    def least_damping(self, metric: Array) -> float:
        return (1e-32 if self.triangular else 1e-17) * float((self.diagonal() / metric).max())

    def inverse(self, shift: Array) -> Product | None:
        return None if (root := self.factor(shift)) is None else solver(root)

    def factor(self, shift: Array) -> Array | None:
        """Return an upper triangular R with RᵀR = JᵀJ + diag(shift), or None if rounding leaves none."""
        if self.triangular:
            size = len(shift)
            return np.triu(lapack.dtpqrt(size, min(size, 16), self.matrix, np.diag(np.sqrt(shift)))[0])
        shifted = self.matrix.copy()
        shifted.ravel()[:: len(shift) + 1] += shift
        root, fault = lapack.dpotrf(shifted.T, overwrite_a=True)
        return None if fault else root


def triangle(rows: Array) -> Array:
    """Return the R of rows = QR."""
    return np.asarray(np.linalg.qr(rows, "r"))


def solver(root: Array) -> Product:
    return lambda b: lapack.dpotrs(root, b)[0]


def inverse_diagonal(root: Array) -> Array:
    """Return the diagonal of (RᵀR)⁻¹."""
    inverse = lapack.dtrtri(root)[0]
    return np.einsum("ij,ij->i", inverse, inverse)


def conjugate_gradients(times: Product, shift: Array, inverse: Product, target: Array) -> Array:
    """Solve (JᵀJ + shift)·x = target with exact products, preconditioned by an approximate inverse."""
    x, rest = np.zeros_like(target), target.copy()
    direction = inverse(rest)
    size = first = float(rest @ direction)
    for _ in range(3 if len(x) < MANY_UNKNOWNS else 25):
        image = times(direction) + shift * direction
        if not direction @ image > 0:
            break
        length = size / float(direction @ image)
        x, rest = x + length * direction, rest - length * image
        guided = inverse(rest)
        size, previous = float(rest @ guided), size
        if size < 0.02 * first:
            break
        direction = guided + size / previous * direction
    return x
