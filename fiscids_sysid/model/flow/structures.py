"""Which quadratic fields a fit may use.

A structure is a basis of fields g_1, …, g_Q. Column k of F is Σ_q θ_kq·g_q(z), so a structure is linear in θ.
The exception is "neurons", whose outputs' rates hold products of weights and gains.
"""

from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement, cycle, islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fiscids_sysid.errors import InputError
from fiscids_sysid.model.arrays import Array, floats, frozen, set_fields
from fiscids_sysid.model.flow.taylor import monomial_index, monomials

STRUCTURES = ("full", "lossless", "bilinear", "tanh", "neurons")
# The structures that are a `Layer`: the kinds that their neurons take in turn, and how many shapes of each they use.
LAYERS = {"tanh": (("tanh",), 1), "neurons": (("tanh", "power", "tanh"), 2)}


@dataclass(frozen=True, eq=False)
class Mask:
    """A user's structure: the coefficients where `free` is true are fitted, and the others stay at `values`.

    Both are laid out as `QModel.coefficients`, in the data's own units: ξ = x − centre. `values` is 0 unless given,
    and is also where the free coefficients start. The flow starts at `z0`, 0 unless given, and the outputs are the
    first states plus a fitted offset.
    """

    free: NDArray[np.bool_]
    values: Array = None  # type: ignore[assignment]
    z0: Array = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        shape = floats(self.free, "the mask").shape
        N = shape[1] if len(shape) == 3 else 0
        if not N or shape[2] != len(monomials(N)):
            raise InputError(f"a mask must have the shape (regressors, N, (N+1)(N+2)/2), and has the shape {shape}.")
        set_fields(
            self,
            free=np.array(self.free, bool),
            values=frozen(np.zeros(shape) if self.values is None else self.values, "the mask's values", shape),
            z0=frozen(np.zeros(N) if self.z0 is None else self.z0, "the mask's z0", [N]),
        )


def _quadratic_lossless(states: range) -> list[dict[tuple[int, int, int], float]]:
    """Return an orthonormal basis of the quadratic parts with zᵀQ(z, z) = 0.

    The terms that meet in one cubic monomial z_a·z_b·z_c must sum to zero, and there are one, two or three of them.
    """
    fields = []
    for cubic in combinations_with_replacement(states, 3):
        terms = sorted({(cubic[k], *(c + 1 for c in cubic[:k] + cubic[k + 1 :])) for k in range(3)})
        contrasts = [np.array([1, -1]) / np.sqrt(2), np.array([1, 1, -2]) / np.sqrt(6)][: len(terms) - 1]
        fields += [dict(zip(terms, contrast, strict=False)) for contrast in contrasts]
    return fields  # type: ignore[return-value]


class Shape(NamedTuple):
    """`n_linear` states that only integrate ξ, then `n_coupled` states of a structure, which ignore the first.

    In a closed form, each coupled state is a neuron. A fit then holds the neurons' shapes in place of their states, and
    each bias in the entry of z0 that belongs to the neuron's first shape.
    """

    structure: str
    n_coupled: int
    n_linear: int = 0

    @property
    def n_states(self) -> int:
        return self.n_linear + self.n_coupled

    @property
    def closed(self) -> bool:
        return self.structure in LAYERS

    @property
    def kinds(self) -> tuple[str, ...]:
        return tuple(islice(cycle(LAYERS[self.structure][0]), self.n_coupled))

    @property
    def n_values(self) -> int:
        """The length of a fit's z."""
        return self.n_linear + self.n_coupled * (LAYERS[self.structure][1] if self.closed else 1)

    @property
    def biases(self) -> slice:
        return slice(self.n_linear, None, LAYERS[self.structure][1]) if self.closed else slice(0)


def n_fields(shape: Shape) -> int:
    """Return the size of the shape's basis without building it."""
    k = shape.n_coupled
    quadratic = {"full": k * k * (k + 1) // 2, "lossless": k * (k * k - 1) // 3}.get(shape.structure, 0)
    return shape.n_states + (not shape.closed) * k * k + quadratic


@cache
def basis(shape: Shape) -> Array:
    """Return the shape's fields as a (Q, N, K) array. They are orthogonal, and field i < N is state i's own rate."""
    if shape.structure == "neurons":
        raise InputError("the coefficients of structure='neurons' cannot be bounded. Use 'tanh', or bound the outputs.")
    N, first = shape.n_states, shape.n_linear
    coupled = range(first, N)
    fields: list[dict[Any, float]] = [{(i, 0, 0): 1.0} for i in range(N)]
    if shape.structure == "tanh":
        for i in coupled:
            fields[i][i, i + 1, i + 1] = -1.0
    else:
        fields += [{(i, 0, j + 1): 1.0} for i in coupled for j in coupled]
    if shape.structure == "full":
        fields += [{(state, i, j): 1.0} for state in coupled for i, j in monomials(N) if i > first]
    if shape.structure == "lossless":
        fields += _quadratic_lossless(coupled)
    array = np.zeros((len(fields), N, len(monomials(N))))
    for q, terms in enumerate(fields):
        for (state, i, j), value in terms.items():
            array[q, state, monomial_index(N, i, j)] = value
    array.flags.writeable = False
    return array
