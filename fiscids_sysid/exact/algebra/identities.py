"""Exact arithmetic modulo a tower's relations: the zero test behind every proof, and linear solves."""

import functools
from collections.abc import Sequence
from typing import Any

import sympy as sp
from flint import ctx, fmpq, fmpq_mpoly_ctx

from fiscids_sysid.exact.algebra.laurent import ONE, ZERO, Laurent, exponents, generator
from fiscids_sysid.exact.algebra.tower import Tower
from fiscids_sysid.exact.expressions import parts, symbols_in
from fiscids_sysid.exact.functions import enclose
from fiscids_sysid.exact.limits import PRECISION, TooLargeError

_MAX_PRODUCTS = 1_000_000
_MAX_COEFFICIENT_TERMS = 100
_MAX_DEGREE = 2_000


def reduce(tower: Tower, elements: Sequence[Laurent], *, constants: bool = True) -> list[Laurent]:
    """Return the elements times one common nonzero factor, with every relation applied.

    The relations are triangular, so one pass from the last generator to the first leaves each with an exponent
    below its degree. With `constants` false, constant roots stay as they are, like unknown parameters.
    """
    elements = list(elements)
    work = 0
    for index in reversed(range(len(tower.generators))):
        found = tower.generators[index]
        if found.relation is None or (found.constant and found.degree > 1 and not constants):
            continue
        levels: list[dict[int, dict[int, fmpq]]] = [{} for _ in elements]
        for by_level, element in zip(levels, elements, strict=True):
            for monomial, coefficient in element.terms.items():
                level = dict(exponents(monomial)).get(index, 0) // found.degree
                by_level.setdefault(level, {})[monomial - level * found.degree * generator(index)] = coefficient
        present = {level for by_level in levels for level in by_level}
        if present <= {0}:
            continue
        least = min(present)
        powers = [ONE]
        while len(powers) <= max(present) - least and work <= _MAX_PRODUCTS:
            work += len(powers[-1]) * len(found.relation)
            powers.append(powers[-1] * found.relation)
        if work <= _MAX_PRODUCTS:
            work += sum(len(terms) * len(powers[k - least]) for by_level in levels for k, terms in by_level.items())
        if work > _MAX_PRODUCTS:
            raise TooLargeError("the identity has too many terms to expand.")
        elements = [
            Laurent.sum(Laurent(terms) * powers[level - least] for level, terms in by_level.items())
            for by_level in levels
        ]
    return elements


def is_zero(tower: Tower, element: Laurent) -> bool:
    """Whether the relations prove the element zero. False proves nothing: the tower may not know a relation."""
    return not element or not reduce(tower, [element])[0]


def solve(tower: Tower, columns: Sequence[Laurent], target: Laurent) -> list[sp.Expr] | None:
    """Return constants c with target = Σ c_j·column_j, or None if there are none."""
    rows = _equations(tower, [*columns, target])
    solution = _solve_rows(tower, rows, len(columns))
    if solution is None:
        rows = _equations(tower, reduce(tower, [*columns, target], constants=False))
        solution = _solve_rows(tower, rows, len(columns))
    return solution


def _equations(tower: Tower, elements: Sequence[Laurent]) -> list[list[Laurent]]:
    collected = [tower.collect(element) for element in elements]
    monomials = dict.fromkeys(monomial for groups in collected for monomial in groups)
    return [[groups.get(monomial, ZERO) for groups in collected] for monomial in monomials]


def _solve_rows(tower: Tower, rows: list[list[Laurent]], unknowns: int) -> list[sp.Expr] | None:
    """Solve over the rational functions of the constants. Unknowns that stay free are zero."""
    used = sorted({index for row in rows for entry in row for index in entry.generators()})
    ring = fmpq_mpoly_ctx.get(("c", max(len(used), 1)), "lex")
    matrix = []
    for row in rows:
        powers = {m: [dict(exponents(m)).get(i, 0) for i in used] or [0] for entry in row for m in entry.terms}
        least = [min(column) for column in zip(*powers.values(), strict=True)]
        shifted = {m: tuple(a - b for a, b in zip(power, least, strict=True)) for m, power in powers.items()}
        matrix.append(
            {j: ring.from_dict({shifted[m]: c for m, c in entry.terms.items()}) for j, entry in enumerate(row) if entry}
        )
    pivots = _eliminate(matrix, unknowns)
    if pivots is None:
        return None

    def expression(polynomial: Any) -> sp.Expr:
        if len(polynomial) > _MAX_COEFFICIENT_TERMS:
            raise TooLargeError("a coefficient has too many terms.")
        terms = {
            sum(int(e) * generator(i) for i, e in zip(used, power, strict=False)): c for power, c in polynomial.terms()
        }
        return tower.expression(Laurent(terms))

    solution = [sp.S.Zero] * unknowns
    for j, pivot in pivots.items():
        if unknowns in pivot:
            common = _common(pivot[j], pivot[unknowns]) * pivot[j].leading_coefficient()
            solution[j] = expression(pivot[unknowns] / common) / expression(pivot[j] / common)
    return solution


def _common(a: Any, b: Any) -> Any:
    """Return a common factor: the greatest, unless the degrees are so high that FLINT would run out of memory.

    That happens to exp(1/3) beside exp(0.123456789), which are powers of one constant.
    """
    if max(*a.degrees(), *b.degrees()) > _MAX_DEGREE:
        a, b = a.term_content(), b.term_content()
    return a.gcd(b)


def _eliminate(rows: list[dict[int, Any]], unknowns: int) -> dict[int, dict[int, Any]] | None:
    """Return each pivot's row after Gauss-Jordan elimination without fractions, or None if there is no solution."""
    pivots: dict[int, dict[int, Any]] = {}
    work = 0
    for j in range(unknowns):
        holders = [i for i, row in enumerate(rows) if j in row]
        if not holders:
            continue
        pivot = rows.pop(min(holders, key=lambda i: (len(rows[i][j]), sum(map(len, rows[i].values())))))
        for row in (*rows, *pivots.values()):
            if j not in row:
                continue
            work += len(pivot[j]) * sum(map(len, row.values())) + len(row[j]) * sum(map(len, pivot.values()))
            if work > _MAX_PRODUCTS:
                raise TooLargeError("the coefficients have too many terms to solve for.")
            combined = {k: pivot[j] * row.get(k, 0) - row[j] * pivot.get(k, 0) for k in row.keys() | pivot.keys()}
            row.clear()
            if entries := sorted((entry for entry in combined.values() if entry), key=len):
                common = functools.reduce(_common, entries)
                common *= (entries[0] / common).leading_coefficient()
                row.update({k: entry / common for k, entry in combined.items() if entry})
        pivots[j] = pivot
    return None if any(rows) else pivots


def exact_weights(tower: Tower, columns: Sequence[Laurent], target: Laurent) -> list[sp.Expr] | None:
    """Return what `solve` does, if its weights are proved to be finite."""
    if (weights := solve(tower, columns, target)) is None or any(each.has(sp.zoo, sp.nan) for each in weights):
        return None
    # The solve took constants such as √2 for unknowns, so a denominator may be a zero in disguise.
    divisors = [part.base for part in parts(weights) if part.is_Pow and part.exp.is_negative]
    with ctx.workprec(PRECISION):
        values = enclose([divisor for divisor in divisors if not symbols_in([divisor])], {})
        return weights if all(value > 0 or value < 0 for value in values) else None
