"""A system as text and as LaTeX."""

from collections.abc import Sequence

import sympy as sp

from fiscids_sysid.exact.expressions import written_size
from fiscids_sysid.exact.system import System

# A state's closed form is left out when it would fill a screen.
_MAX_SHOWN = 150


def _inputs(system: System, prefix: str) -> list[sp.Symbol]:
    n = len(system.variables)
    return [sp.Symbol(prefix if n == 1 else f"{prefix}{k + 1}") for k in range(n)]


def _rate(row: Sequence[sp.Expr], inputs: Sequence[sp.Symbol]) -> str:
    terms = [
        str(xi) if entry == 1 else f"({entry})*{xi}" if entry.is_Add else f"{entry}*{xi}"
        for entry, xi in zip(row, inputs, strict=True)
        if entry != 0
    ]
    return " ".join([*terms[:1], *(f"- {t[1:]}" if t[0] == "-" else f"+ {t}" for t in terms[1:])]) or "0"


def as_text(system: System, solution: Sequence[sp.Expr] | None) -> str:
    inputs = _inputs(system, "xi")
    lines = [f"{system.kind.capitalize()} representation, N = {system.n_states}", "Input:"]
    lines += [f"  {xi} = {x - c}" for xi, x, c in zip(inputs, system.variables, system.centre, strict=True)]
    lines.append("Flow, for tau from 0 to 1:")
    lines += [f"  {z}' = {_rate(row, inputs)}" for z, row in zip(system.states, system.F.tolist(), strict=True)]
    lines.append("Start:")
    lines += [f"  {z}(0) = {start}" for z, start in zip(system.states, system.z0, strict=True)]
    lines.append("Output, at tau = 1:")
    lines += [f"  y{j + 1 if len(system.h) > 1 else ''} = {output}" for j, output in enumerate(system.h)]
    if solution is not None and all(written_size([form]) <= _MAX_SHOWN for form in solution):
        lines.append("The states end at:")
        lines += [f"  {z}(1) = {form}" for z, form in zip(system.states, solution, strict=True)]
    return "\n".join(lines)


def as_latex(system: System) -> str:
    def matrix(entries: sp.ImmutableMatrix) -> str:
        return sp.latex(entries[0] if entries.shape == (1, 1) else entries, mat_str="bmatrix", mat_delim="")

    xi = sp.ImmutableMatrix([x - c for x, c in zip(system.variables, system.centre, strict=True)])
    lines = [
        rf"z &= {matrix(sp.ImmutableMatrix(system.states))}, \quad \xi = {matrix(xi)}",
        rf"\dot{{z}} &= {sp.latex(system.F, mat_str='bmatrix', mat_delim='')} \xi, \quad z(0) = {matrix(system.z0)}",
        rf"y &= {matrix(system.h)} \quad \text{{at }} \tau = 1",
    ]
    return "\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}"
