"""A quadratic vector field, and the Taylor step that integrates it.

With w = (1, z_1, …, z_N), each term of the field adds a·w_i·w_j to one state's rate. Writing z(τ) = Σ z⁽ᵏ⁾τᵏ,
that term adds a·Σ_l w_i⁽ˡ⁾w_j⁽ᵏ⁻ˡ⁾/(k + 1) to z⁽ᵏ⁺¹⁾, so any order costs only products and sums.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from fiscids_sysid.errors import InputError
from fiscids_sysid.model.arrays import is_integer

MAX_ORDER = 30
MAX_STEPS = 4096


def monomials(n_states: int) -> list[tuple[int, int]]:
    """Return the pairs (i, j) of the monomials w_i·w_j in stored order: 1, z_1, …, z_N, z_1², z_1·z_2, …, z_N²."""
    return [(i, j) for i in range(n_states + 1) for j in range(i, n_states + 1)]


def monomial_index(n_states: int, i: Any, j: Any) -> Any:
    """Return where w_i·w_j stands in `monomials`, for i ≤ j."""
    return i * (n_states + 1) - i * (i - 1) // 2 + j - i


@dataclass(frozen=True)
class Integrator:
    """`steps` equal Taylor steps of degree `order`, over τ in [0, 1]."""

    order: int = 12
    steps: int = 8

    def __post_init__(self) -> None:
        for name, limit in [("order", MAX_ORDER), ("steps", MAX_STEPS)]:
            value = getattr(self, name)
            if not is_integer(value) or not 1 <= value <= limit:
                raise InputError(f"the integrator's {name} must be a whole number from 1 to {limit}, not {value!r}.")


@dataclass(frozen=True, eq=False)
class Terms:
    """The terms that a field really has: term t adds to state `state[t]`, with the monomial `monomial[t]`."""

    n_states: int
    state: NDArray[np.intp]
    monomial: NDArray[np.intp]

    @classmethod
    def of(cls, coefficients: NDArray[Any]) -> "Terms":
        """Return the terms that are nonzero somewhere along the first axis of an (any, N, K) array."""
        used = np.any(coefficients != 0, axis=0)
        used[0, 0] |= not used.any()
        return cls(coefficients.shape[1], *np.nonzero(used))

    @cached_property
    def pairs(self) -> tuple[NDArray[np.intp], NDArray[np.intp], NDArray[np.intp]]:
        """The two factors of each distinct monomial, and which of those monomials each term uses."""
        distinct, which = np.unique(self.monomial, return_inverse=True)
        left, right = np.triu_indices(self.n_states + 1)
        return left[distinct], right[distinct], which

    @cached_property
    def _gather(self) -> NDArray[np.float64]:
        return np.eye(self.n_states)[:, self.state]

    def series(self, a: Any, z: Any, order: int) -> list[Any]:
        """Return z⁽⁰⁾, …, z⁽ᵒʳᵈᵉʳ⁾. `a` has a row a term and `z` a row a state: NumPy columns, or CasADi symbols."""
        left, right, which = (index.tolist() for index in self.pairs)
        symbolic = not isinstance(z, np.ndarray)
        stack = ca.vcat if symbolic else np.vstack
        gather = ca.sparsify(ca.DM(self._gather)) if symbolic else self._gather
        lefts, rights, series = [], [], [z]
        for k in range(order):
            w = stack([np.full((1, z.shape[1]), float(k == 0)), series[k]])
            lefts.append(w[left, :])
            rights.append(w[right, :])
            products: Any = sum(lefts[i] * rights[k - i] for i in range(k + 1))
            series.append(gather @ (a * products[which, :]) * (1 / (k + 1)))
        return series

    def step(self, a: Any, z: Any, order: int) -> Any:
        """Return the state one unit of time on. For a step of length δ, pass δ·a."""
        return sum(reversed(self.series(a, z, order)))
