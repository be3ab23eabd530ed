"""Removing the states of a rational system that are affine in the others along every flow.

The flow stays in the smallest affine subspace that holds z0 and to which every column of F is tangent. Its directions
are gathered by evaluating F at random rational points of the subspace so far. Only a proof then accepts the result.
"""

import random

import sympy as sp
from sympy.polys.matrices import DomainMatrix

from fiscids_sysid.errors import InputError
from fiscids_sysid.exact.algebra import proof
from fiscids_sysid.exact.algebra.rational import Fractions
from fiscids_sysid.exact.expressions import substitute
from fiscids_sysid.exact.system import Origin, System, column

_MAX_STATES = 40
# With symbolic or irrational constants the elimination runs over rational functions, which is far slower.
_MAX_STATES_WITH_CONSTANTS = 10


def restricted(system: System) -> Origin | None:
    """Return a smaller system on some of the states, and every state as an affine function of those. Or None."""
    N = system.n_states
    if system.is_graph or N > _MAX_STATES or system.kind == "general":
        return None
    try:
        found = _directions(system)
    except InputError:
        return None
    if found is None or not 0 < len(found) < N:
        return None
    embedding = [
        start + sp.Add(*(direction[i] * (system.states[j] - system.z0[j]) for j, direction in found.items()))
        for i, start in enumerate(system.z0)
    ]
    kept = list(found)
    values = dict(zip(system.states, embedding, strict=True))
    smaller = System(
        tuple(system.states[j] for j in kept),
        sp.ImmutableMatrix([substitute(system.F.row(j), values) for j in kept]),
        column(substitute(system.h, values)),
        column(system.z0[j] for j in kept),
        system.variables,
        system.centre,
    )
    origin = Origin(smaller, tuple(embedding))
    return origin if proof.follows(system, origin) else None


def _directions(system: System) -> dict[int, list[sp.Expr]] | None:
    """Return a basis of the subspace's directions in reduced echelon form, each by its pivot."""
    draw = random.Random(0)
    found: dict[int, list[sp.Expr]] = {}
    misses = 0
    while misses < 2 and len(found) < system.n_states:
        point = system.z0
        for direction in found.values():
            point += sp.Rational(draw.randint(1, 999), 1009) * column(direction)
        columns = substitute(system.F.T, dict(zip(system.states, point, strict=True)))
        entries = [*(entry for direction in found.values() for entry in direction), *columns]
        fractions = Fractions(entries, [sp.Dummy()])
        if len(fractions.meanings) > 1 and (
            len(fractions.meanings) > 4 or system.n_states > _MAX_STATES_WITH_CONSTANTS
        ):
            return None
        shape = (len(entries) // system.n_states, system.n_states)
        echelon, pivots = DomainMatrix.from_list_flat(fractions.elements, shape, fractions.field.to_domain()).rref()
        misses = misses + 1 if len(pivots) == len(found) else 0
        rows = [[entry.as_expr(*fractions.meanings) for entry in row] for row in echelon.to_list()]
        found = dict(zip(pivots, rows, strict=False))
    return found
