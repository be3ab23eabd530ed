"""Arithmetic, composition and inversion of systems, by stacking states and by the chain rule."""

import itertools
from collections.abc import Callable, Sequence

import sympy as sp

from fiscids_sysid.errors import InputError
from fiscids_sysid.exact.algebra import proof
from fiscids_sysid.exact.expressions import fresh_symbols, substitute
from fiscids_sysid.exact.numeric import to_floats
from fiscids_sysid.exact.regularity import check_regular_start, propose, show_point
from fiscids_sysid.exact.system import System, column, graph
from fiscids_sysid.exact.verification import of_invariants


def _apart(systems: Sequence[System], taken: Sequence[sp.Symbol] = ()) -> list[System]:
    """Return the systems with no state in common."""
    reserved = [*taken, *(symbol for system in systems for symbol in (*system.variables, *system.parameters))]
    states = iter(fresh_symbols(sum(system.n_states for system in systems), reserved))
    return [system.renamed(list(itertools.islice(states, system.n_states))) for system in systems]


def combine(systems: Sequence[System], outputs: Callable[..., Sequence[sp.Expr]]) -> System:
    """Run the systems side by side on the union of their variables. `outputs` takes each one's h as a list."""
    centre: dict[sp.Symbol, sp.Expr] = {}
    for system in systems:
        for variable, value in zip(system.variables, system.centre, strict=True):
            if centre.setdefault(variable, value) != value:
                raise InputError(
                    f"the representations have different centres, {variable} = {centre[variable]} and {value}. "
                    "Build them with the same centre."
                )
    variables = tuple(centre)
    if clash := {parameter for system in systems for parameter in system.parameters} & set(variables):
        raise InputError(f"{clash.pop()} is a variable of one representation and a parameter of another. Rename one.")
    if all(system.is_graph for system in systems):
        return graph(outputs(*(list(system.h) for system in systems)), variables, list(centre.values()))
    systems = _apart(systems)
    rows = [
        [dict(zip(system.variables, row, strict=True)).get(variable, 0) for variable in variables]
        for system in systems
        for row in system.F.tolist()
    ]
    return System(
        tuple(state for system in systems for state in system.states),
        sp.ImmutableMatrix(rows),
        column(outputs(*(list(system.h) for system in systems))),
        column(start for system in systems for start in system.z0),
        variables,
        tuple(centre.values()),
    )


def _jacobian(system: System) -> sp.Matrix:
    return sp.Matrix([[system.derivative(output, k) for k in range(len(system.variables))] for output in system.h])


def _require_any_path(system: System, action: str) -> None:
    """A flow is defined along rays. Along a curve it ends at the same state only if the D_k commute."""
    brackets = system.brackets()
    if not (proof.vanish(system, brackets) or of_invariants(system, brackets, None)):
        raise InputError(
            f"cannot {action} this representation: its state depends on the path that the input takes, so it holds "
            "along rays from its centre only. Build it from a formula or a certificate."
        )


def compose(outer: System, inner: System) -> System:
    """Return x ↦ outer(inner(x)). The outer states move with ξ = d(inner)/dτ in place of a constant input."""
    if len(inner.h) != len(outer.variables):
        raise InputError(
            f"the outer function takes {len(outer.variables)} arguments ({', '.join(map(str, outer.variables))}), "
            f"and got {len(inner.h)}. Give one for each."
        )
    if outer.is_graph:
        if not inner.is_graph:
            (inner,) = _apart([inner], outer.parameters)
        values = dict(zip(outer.variables, inner.h, strict=True))
        h = column(substitute(outer.h, values))
        return System(inner.states, inner.F, h, inner.z0, inner.variables, inner.centre)
    _require_any_path(outer, "compose")
    start = inner.at_start(inner.h)
    if not proof.vanish(inner, (a - b for a, b in zip(start, outer.centre, strict=True))):
        raise InputError(
            f"the inner function starts at {show_point(outer.variables, start)}, but the outer one has its centre at "
            f"{show_point(outer.variables, outer.centre)} and no formula by which to move it. "
            f"Build the outer one with {propose(start)}."
        )
    inner, outer = _apart([inner, outer])
    F = inner.F.col_join(outer.F * _jacobian(inner))
    return System(inner.states + outer.states, F, outer.h, inner.z0.col_join(outer.z0), inner.variables, inner.centre)


def invert(system: System, variables: Sequence[sp.Symbol]) -> System:
    """Return y ↦ x near y = φ(centre), in the new `variables`. With J = ∂φ/∂x, x moves as J⁻¹ξ and z as F·J⁻¹ξ."""
    n = len(system.variables)
    if not len(system.h) == n == len(variables):
        raise InputError(
            f"an inverse needs as many outputs and new variables as variables, and there are {len(system.h)}, "
            f"{len(variables)} and {n}."
        )
    if clash := set(variables) & set(system.parameters):
        raise InputError(f"{clash.pop()} is a parameter. Give the inverse's variable another name.")
    _require_any_path(system, "invert")
    if not system.is_graph:
        system = combine([graph(system.variables, system.variables, system.centre), system], lambda _, h: h)
    (system,) = _apart([system], variables)
    jacobian = _jacobian(system)
    determinant = jacobian.det(method="laplace")
    (start,) = system.at_start([determinant])
    if proof.vanish(system, [start]) or (start.is_number and abs(to_floats([start])[0]) < 1e-60):
        raise InputError(
            f"the function has no inverse near its centre {show_point(system.variables, system.centre)}: its Jacobian "
            "is singular there. Choose another centre."
        )
    adjugate = jacobian.adjugate(method="laplace") if n > 1 else sp.eye(1)
    F = sp.ImmutableMatrix((system.F * adjugate).applyfunc(lambda entry: entry / determinant))
    centre = tuple(system.at_start(system.h))
    inverse = System(system.states, F, column(system.states[:n]), system.z0, tuple(variables), centre)
    check_regular_start(list(F), inverse.states, list(inverse.z0))
    return inverse
